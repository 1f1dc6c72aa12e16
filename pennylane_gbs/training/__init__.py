"""The training loop, checkpoints and parametrizations."""

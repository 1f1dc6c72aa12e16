"""The training loop, checkpoints, parametrizations, and learning from data."""

"""States, moments, probabilities, scaling and projection."""

"""The state, what gates do to it, its moments and its probabilities."""

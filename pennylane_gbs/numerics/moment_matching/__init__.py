"""The compiled parts of the approximate sampler. Start at `filtering.py`."""

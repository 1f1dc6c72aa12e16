"""The Fock entries of a Gaussian function. `entries.py` picks the method."""

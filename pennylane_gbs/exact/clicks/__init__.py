"""Sums over subsets of modes, which give the probabilities of clicks."""

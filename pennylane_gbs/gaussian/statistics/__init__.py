"""Moments, probabilities and density matrices of Gaussian light."""

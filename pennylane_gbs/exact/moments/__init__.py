"""Means, covariances and higher moments of what the detectors report."""

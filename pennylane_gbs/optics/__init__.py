"""The gates and the detectors."""

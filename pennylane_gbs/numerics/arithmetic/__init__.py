"""Arithmetic with more digits than a double has."""

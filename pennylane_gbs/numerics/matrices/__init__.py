"""Decompositions of matrices, and products with structure."""

"""Exact samplers, one algorithm a file, and the choice between them."""

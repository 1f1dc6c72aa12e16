"""Exact samplers, one algorithm per file, and the choice between them."""

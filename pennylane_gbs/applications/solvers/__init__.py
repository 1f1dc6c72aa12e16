"""Ising models and cliques, their search rules and their polish."""

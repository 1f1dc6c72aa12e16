"""The bridge between autograd, torch and jax."""

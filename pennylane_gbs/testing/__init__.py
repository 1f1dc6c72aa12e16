"""A stand-in for a photonic cloud, for tests and demos."""

from .cloud import LocalCloud

__all__ = ["LocalCloud"]

"""Closed forms, with a file for each family of kernels."""

from kedict_jax.embeddings.registry import load_package

__all__ = load_package(__name__, __path__)

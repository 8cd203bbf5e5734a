"""Embeddings of kernels and measures that are built from others."""

from kedict_jax.embeddings.registry import load_package

__all__ = load_package(__name__, __path__)

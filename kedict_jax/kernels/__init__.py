"""Kernels: their parameters, and their value at one pair of points."""

from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.radial import ExpQuad

__all__ = ["ExpQuad", "Kernel"]

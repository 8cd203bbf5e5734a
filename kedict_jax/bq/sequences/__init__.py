"""Quadrature on many nodes, whose Gram matrix a fast transform diagonalises."""

from kedict_jax.bq.sequences.groups import Lattice, Net

__all__ = ["Lattice", "Net"]  # pickles name them here

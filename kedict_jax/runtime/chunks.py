"""Rows in chunks of one size, for a loop or for several devices.

New rows repeat the last real one, where every formula is as finite as on the data. Weights get
`zeros` instead, so that those rows add nothing to a sum.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def to_multiple(rows: T, size: int, *, zeros: bool = False) -> T:
    """Each leaf with its first axis lengthened to a multiple of `size`."""

    def lengthened(leaf: Array) -> Array:
        widths = [(0, -len(leaf) % size)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, widths, "constant" if zeros else "edge")

    return jax.tree.map(lengthened, rows)


def in_chunks(rows: T, size: int, *, zeros: bool = False) -> T:
    """Each leaf with the shape (chunks, size, ...)."""
    return jax.tree.map(
        lambda leaf: leaf.reshape(len(leaf) // size, size, *leaf.shape[1:]),
        to_multiple(rows, size, zeros=zeros),
    )


def joined(chunks: T, count: int) -> T:
    """The first `count` rows again, from results for each chunk."""
    return jax.tree.map(
        lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])[:count], chunks
    )


def even_size(count: int, largest: int) -> int:
    """The size of the fewest equal chunks of at most `largest` rows that hold `count`."""
    return -(-count // -(-count // largest))

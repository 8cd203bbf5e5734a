"""Loops over the points and the coordinates of a large batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

CHUNK_SIZE = 32_768


def map_in_chunks(function: Callable[[Array], Array], points: Array) -> Array:
    """`function(points)` for a function of each row, with temporaries that stay in the cache."""
    n = len(points)
    if n <= 2 * CHUNK_SIZE:
        return function(points)
    least = -(-n // CHUNK_SIZE)
    # A count that divides n spares the copy that padding makes.
    count = next((c for c in range(least, 4 * least) if n % c == 0), least)
    size = -(-n // count)
    padded = jnp.pad(points, [(0, count * size - n)] + [(0, 0)] * (points.ndim - 1), "edge")
    values = jax.lax.map(jax.checkpoint(function), padded.reshape(count, size, *points.shape[1:]))
    return values.reshape(count * size, *values.shape[2:])[:n]


def product_over_coordinates(
    factor: Callable[..., Array], points: Array, *parameters: Any
) -> Array:
    """Π_i factor(points[..., i], *parameters at i); the leaves of `parameters` have length d.

    A loop compiles once for any d, lets each coordinate take its own branch of a `cond`, and
    never divides by a factor when differentiated.
    """

    def product(chunk: Array) -> Array:
        def at(i: Any) -> Array:
            return factor(chunk[..., i], *jax.tree.map(lambda leaf: leaf[i], parameters))

        if chunk.shape[-1] == 1:
            return at(0)
        ones = jnp.ones_like(chunk, shape=chunk.shape[:-1])
        return jax.lax.scan(lambda p, i: (p * at(i), None), ones, jnp.arange(chunk.shape[-1]))[0]

    return map_in_chunks(product, points) if points.ndim > 1 else product(points)

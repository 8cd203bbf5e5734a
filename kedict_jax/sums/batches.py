"""Loops over the points and the coordinates of a large batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.runtime import trees
from kedict_jax.runtime.derivatives import partial_jvp
from kedict_jax.runtime.jit import count_operations
from kedict_jax.runtime.mesh import current_ring
from kedict_jax.runtime.placement import platform
from kedict_jax.special.fusion import stored

CHUNK_SIZE = 32_768  # 256 kB for each float64 temporary, which a core's cache holds
_ACCELERATOR_FACTOR = 16  # an accelerator wants few large launches

NEEDS_NO_CHUNKS = "needs_no_chunks"  # names the scope of a formula whose derivative stores little
_FEW_OPERATIONS = 16  # for each row, as in a sum or a multiple of such formulas


def map_in_chunks(
    function: Callable[[Array], Array], points: Array, chunk: int = CHUNK_SIZE
) -> Array:
    """`function(points)` for a function of each row, with temporaries that stay in the cache."""
    n, chunk = len(points), chunk if platform() == "cpu" else _ACCELERATOR_FACTOR * chunk
    if n <= 2 * chunk:
        return function(points)
    min_count = -(-n // chunk)
    # A count that divides n spares the copy that padding makes.
    counts = (c for c in range(min_count, 4 * min_count) if n % c == 0)
    count = next(counts, min_count)
    size = -(-n // count)
    padded = jnp.pad(points, [(0, count * size - n)] + [(0, 0)] * (points.ndim - 1), "edge")
    values = jax.lax.map(jax.checkpoint(function), padded.reshape(count, size, *points.shape[1:]))
    return values.reshape(count * size, *values.shape[2:])[:n]


def map_rows(function: Callable[[Any, Array], Array], shared: Any, points: Array) -> Array:
    """`function(shared, points)` for a function of each row, on the devices that hold the rows."""

    def local(shared: Any, rows: Array) -> Array:
        if len(rows) <= 4 * CHUNK_SIZE:
            return function(shared.unpack(), rows)
        return _differentiated_in_chunks(function, shared, rows)

    if (ring := current_ring()) is None:
        return local(trees.shared(shared), points)
    return ring.map(local, trees.shared(shared), ring.pad(points))[: len(points)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiated_in_chunks(function: Callable[..., Array], shared: Any, rows: Array) -> Array:
    """The value is one fused pass, but a derivative would store several arrays of full size."""
    return function(shared.unpack(), rows)


@functools.partial(_differentiated_in_chunks.defjvp, symbolic_zeros=True)
def _chunked_jvp(
    function: Callable[..., Array], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    def whole(shared: Any, rows: Array) -> Array:
        return function(shared.unpack(), rows)

    def chunked(shared: Any, rows: Array) -> Array:
        return map_in_chunks(functools.partial(whole, shared), rows)

    others = count_operations(whole, *primals, without=NEEDS_NO_CHUNKS)
    if others <= _FEW_OPERATIONS * len(primals[1]):
        value, slope = partial_jvp(whole, primals, tangents)
    else:
        value = _differentiated_in_chunks(function, *primals)
        slope = partial_jvp(chunked, primals, tangents)[1]
    return stored(value), slope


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


def map_points(function: Callable[[Array], Array], points: Array) -> Array:
    """For a function of one point with hundreds of terms, in batches that bound its memory."""
    if len(points) <= 1024:
        return jax.vmap(function)(points)
    return map_in_chunks(jax.vmap(function), points, 256)


def weighted_sum(term: Callable[[Any], Array], rows: Any, weights: Array, in_turn: bool) -> Array:
    """Σ w_j term(row j), vectorised, or `in_turn` in a loop that holds one term at a time."""

    @jax.jit
    def weighted(row: Any, weight: Array) -> Array:
        return weight * term(row)

    first = jax.tree.map(lambda leaf: leaf[0], (rows, weights))
    if len(weights) == 1:
        return weighted(*first)
    if not in_turn:
        return jnp.sum(jax.vmap(weighted)(rows, weights), axis=0)
    like = jax.eval_shape(weighted, *first)
    add = jax.checkpoint(lambda total, item: (total + weighted(*item), None))
    return jax.lax.scan(add, jnp.zeros(like.shape, like.dtype), (rows, weights))[0]

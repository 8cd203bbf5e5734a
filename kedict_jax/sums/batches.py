"""Loops over the points and the coordinates of a large batch."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.runtime import trees
from kedict_jax.runtime.chunks import in_chunks, joined, to_multiple
from kedict_jax.runtime.derivatives import partial_jvp
from kedict_jax.runtime.inspection import count_operations
from kedict_jax.runtime.mesh import current_ring
from kedict_jax.runtime.placement import platform
from kedict_jax.runtime.trees import Packed
from kedict_jax.runtime.types import Tree
from kedict_jax.special.fusion import stored

T = TypeVar("T")


class _Tuning(NamedTuple):
    chunk: int = 32_768  # 256 kB for each float64 temporary, which a core's cache holds
    accelerator_factor: int = 16  # an accelerator wants few large launches
    whole_chunks: int = 4  # so many gain too little from a loop in their derivative
    few_operations: int = 16  # for each row, as in a sum or a multiple of formulas that need none
    heavy_chunk: int = 256  # points that have hundreds of terms each
    most_heavy: int = 1024  # such points without a loop


_TUNING = _Tuning()
CHUNK_SIZE = _TUNING.chunk

NEEDS_NO_CHUNKS = "needs_no_chunks"  # names the scope of a formula whose derivative stores little


def map_in_chunks(
    function: Callable[[Array], Array], points: Array, chunk: int = CHUNK_SIZE
) -> Array:
    """`function(points)` for a function of each row, with temporaries that stay in the cache."""
    n, chunk = len(points), chunk if platform() == "cpu" else _TUNING.accelerator_factor * chunk
    if n <= 2 * chunk:
        return function(points)
    min_count = -(-n // chunk)
    # A count that divides n spares the copy that padding makes.
    counts = (c for c in range(min_count, 4 * min_count) if n % c == 0)
    size = -(-n // next(counts, min_count))
    return joined(jax.lax.map(jax.checkpoint(function), in_chunks(points, size)), n)


def map_rows(function: Callable[[T, Array], Array], shared: T, points: Array) -> Array:
    """`function(shared, points)` for a function of each row, on the devices that hold the rows."""

    def local(shared: Packed[T], rows: Array) -> Array:
        if len(rows) <= _TUNING.whole_chunks * CHUNK_SIZE:
            return function(shared.unpack(), rows)
        return _differentiated_in_chunks(function, shared, rows)

    if (ring := current_ring()) is None:
        return local(trees.shared(shared), points)
    return ring.map(local, trees.shared(shared), to_multiple(points, ring.size))[: len(points)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiated_in_chunks(
    function: Callable[[T, Array], Array], shared: Packed[T], rows: Array
) -> Array:
    """The value is one fused pass, but a derivative would store several arrays of full size."""
    return function(shared.unpack(), rows)


@functools.partial(_differentiated_in_chunks.defjvp, symbolic_zeros=True)
def _chunked_jvp(
    function: Callable[[T, Array], Array],
    primals: tuple[Packed[T], Array],
    tangents: tuple[Packed[T], Array],
) -> tuple[Array, Array]:
    def whole(shared: Packed[T], rows: Array) -> Array:
        return function(shared.unpack(), rows)

    def chunked(shared: Packed[T], rows: Array) -> Array:
        return map_in_chunks(functools.partial(whole, shared), rows)

    others = count_operations(whole, *primals, without=NEEDS_NO_CHUNKS)
    if others <= _TUNING.few_operations * len(primals[1]):
        value, slope = partial_jvp(whole, primals, tangents)
    else:
        value = _differentiated_in_chunks(function, *primals)
        slope = partial_jvp(chunked, primals, tangents)[1]
    return stored(value), slope


def product_over_coordinates(
    factor: Callable[..., Array], points: Array, *parameters: Tree
) -> Array:
    """Π_i factor(points[..., i], *parameters at i); the leaves of `parameters` have length d.

    A loop compiles once for any d, lets each coordinate take its own branch of a `cond`, and
    never divides by a factor when differentiated.
    """

    def product(chunk: Array) -> Array:
        def at(i: Array | int) -> Array:
            return factor(chunk[..., i], *jax.tree.map(lambda leaf: leaf[i], parameters))

        if chunk.shape[-1] == 1:
            return at(0)
        ones = jnp.ones_like(chunk, shape=chunk.shape[:-1])
        return jax.lax.scan(lambda p, i: (p * at(i), None), ones, jnp.arange(chunk.shape[-1]))[0]

    return map_in_chunks(product, points) if points.ndim > 1 else product(points)


def map_points(function: Callable[[Array], Array], points: Array) -> Array:
    """For a function of one point with hundreds of terms, in batches that bound its memory."""
    if len(points) <= _TUNING.most_heavy:
        return jax.vmap(function)(points)
    return map_in_chunks(jax.vmap(function), points, _TUNING.heavy_chunk)


def weighted_sum(term: Callable[[T], Array], rows: T, weights: Array, *, in_turn: bool) -> Array:
    """Σ w_j term(row j), vectorised, or `in_turn` in a loop that holds one term at a time."""

    @jax.jit
    def weighted(row: T, weight: Array) -> Array:
        return weight * term(row)

    first = jax.tree.map(lambda leaf: leaf[0], (rows, weights))
    if len(weights) == 1:
        return weighted(*first)
    if not in_turn:
        return jnp.sum(jax.vmap(weighted)(rows, weights), axis=0)
    like = jax.eval_shape(weighted, *first)
    add = jax.checkpoint(lambda total, item: (total + weighted(*item), None))
    return jax.lax.scan(add, jnp.zeros(like.shape, like.dtype), (rows, weights))[0]

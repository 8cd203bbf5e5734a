"""The squared MMD between two samples under many relabellings, a tile of pairs at a time."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.linalg.dense import matmul
from kedict_jax.runtime.padding import pad, pad_rows, padded_size
from kedict_jax.runtime.staging import namespace
from kedict_jax.runtime.types import Num, Tree

T = TypeVar("T")

_TILE = 128  # rows: a pair of tiles under all kernels stays in the cache
_ROUNDING_EPS = 2


class Pool(NamedTuple):
    """Two samples as one, in (n, d) points. The rows that are in neither come last."""

    points: Array
    is_first: Num
    is_member: Num

    @property
    def sizes(self) -> tuple[Array, Array]:
        first = jnp.sum(self.is_first, dtype=jnp.int32)
        return first, jnp.sum(self.is_member, dtype=jnp.int32) - first


def pooled(points: Num, first_count: int) -> Pool:
    """The pool of these points, of which the leading `first_count` are one sample."""
    # In their given order the true labels would round differently from all their permutations.
    order = np.random.default_rng(0).permutation(len(points))
    rows = namespace(points).take(points, order, axis=0)
    return Pool(rows, order < first_count, np.ones(len(points), bool))


@pad.register
def _(pool: Pool, limit: int) -> Pool:
    """A pool of any size becomes a whole number of tiles."""
    size = -(-(padded_size(pool.points, limit) or len(pool.points)) // _TILE) * _TILE
    index = pad_rows(np.arange(len(pool.points)), size)  # the points may be traced
    is_first, is_member = (pad_rows(x, size, zeros=True) for x in (pool.is_first, pool.is_member))
    return Pool(namespace(pool.points).take(pool.points, index, axis=0), is_first, is_member)


def in_tiles(tree: T) -> T:
    return jax.tree.map(lambda rows: rows.reshape(-1, _TILE, *rows.shape[1:]), tree)


def relabelled_weights(pool: Pool, key: Array, replicates: int) -> Array:
    """1 / n on one sample and −1 / m on the other: a column as observed, then one a replicate.

    Each row joins the first sample with chance (places open) / (rows left), so nothing is sorted.
    """
    n, m = pool.sizes

    def label(places: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        rows_left, bits = row
        joins = jax.lax.rem(bits, rows_left).astype(jnp.int32) < places
        return places - joins, joins

    index = jnp.arange(len(pool.points), dtype=jnp.int32)
    rows_left = jnp.maximum(n + m - index, 1).astype(jnp.uint32)
    bits = jax.random.bits(key, (len(index), replicates), jnp.uint32)
    labels = jax.lax.scan(label, jnp.full(replicates, n), (rows_left, bits))[1]
    dtype = pool.points.dtype
    is_first = jnp.hstack([pool.is_first[:, None], labels])
    weights = jnp.where(is_first, 1 / n.astype(dtype), -1 / m.astype(dtype))
    return jnp.where(pool.is_member[:, None], weights, 0)


class _Tile(NamedTuple):
    start: Array
    features: Tree
    weights: Array


def quadratic_forms(
    blocks: Callable[[T, T], Array], kernel_count: int, features: T, weights: Array, pool: Pool
) -> Array:
    """wᵀ K w for each kernel K and each column w.

    `blocks` maps the features of two tiles to the stack of their Gram matrices.
    """
    starts, count = jnp.arange(0, len(weights), _TILE, dtype=jnp.int32), sum(pool.sizes)
    tiles = _Tile(starts, in_tiles(features), in_tiles(weights))
    zero = jnp.zeros((kernel_count, weights.shape[1]), weights.dtype)

    def add_row(total: Array, row: _Tile) -> tuple[Array, None]:
        def add_tile(part: Array, column: _Tile) -> tuple[Array, None]:
            def term() -> Array:
                products = matmul(blocks(row.features, column.features), column.weights)
                forms = jnp.sum(products * row.weights[None], axis=1)
                return jnp.where(column.start < row.start, 2 * forms, forms)

            is_needed = (column.start <= row.start) & (row.start < count)
            return part + jax.lax.cond(is_needed, term, lambda: zero), None

        return total + jax.lax.scan(add_tile, zero, tiles)[0], None

    return jax.lax.scan(add_row, zero, tiles)[0]


def rounding_error(pool: Pool) -> Array:
    """About the most by which two equal forms differ, for a kernel of size 1."""
    n, m = (size.astype(pool.points.dtype) for size in pool.sizes)
    return _ROUNDING_EPS * float(jnp.finfo(n.dtype).eps) * jnp.sqrt(1 / n + 1 / m)

"""The squared MMD between two samples under many relabellings, a tile of pairs at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.linalg.dense import matmul
from kedict_jax.runtime.padding import QUADRATIC, pad_rows, padded_size
from kedict_jax.runtime.staging import namespace

_TILE = 128
_ROUNDING_EPS = 2


class Pool(NamedTuple):
    """Two samples as one. The rows from `count` on are padding, up to a whole number of tiles."""

    points: Any
    is_first: Any
    count: Any

    @property
    def is_real(self) -> Array:
        return jnp.arange(len(self.points), dtype=jnp.int32) < self.count

    @property
    def sizes(self) -> tuple[Array, Array]:
        first = jnp.sum(self.is_first, dtype=jnp.int32)
        return first, self.count - first


def pooled(points: Any, first_count: int) -> Pool:
    """The pool of (n, d) points, of which the leading `first_count` are one sample."""
    count = len(points)
    size = -(-(padded_size(points, QUADRATIC) or count) // _TILE) * _TILE
    # In their given order the true labels would round differently from all their permutations.
    order = np.random.default_rng(0).permutation(count)
    is_first = pad_rows(order < first_count, size, zeros=True)
    rows = namespace(points).take(points, pad_rows(order, size), axis=0)
    return Pool(rows, is_first, np.int32(count))


def in_tiles(tree: Any) -> Any:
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
    rows_left = jnp.maximum(pool.count - index, 1).astype(jnp.uint32)
    bits = jax.random.bits(key, (len(index), replicates), jnp.uint32)
    labels = jax.lax.scan(label, jnp.full(replicates, n), (rows_left, bits))[1]
    dtype = pool.points.dtype
    is_first = jnp.hstack([pool.is_first[:, None], labels])
    weights = jnp.where(is_first, 1 / n.astype(dtype), -1 / m.astype(dtype))
    return jnp.where(pool.is_real[:, None], weights, 0)


def quadratic_forms(
    blocks: Callable[[Any, Any], Array],
    kernel_count: int,
    features: Any,
    weights: Array,
    count: Any,
) -> Array:
    """wᵀ K w for each kernel K and each column w, over the first `count` rows.

    `blocks` maps the features of two tiles to the stack of their Gram matrices.
    """
    tiles = (jnp.arange(0, len(weights), _TILE, dtype=jnp.int32), *in_tiles((features, weights)))
    zero = jnp.zeros((kernel_count, weights.shape[1]), weights.dtype)

    def add_row(total: Array, row: Any) -> tuple[Array, None]:
        def add_tile(part: Array, column: Any) -> tuple[Array, None]:
            def term() -> Array:
                products = matmul(blocks(row[1], column[1]), column[2])
                forms = jnp.sum(products * row[2][None], axis=1)
                return jnp.where(column[0] < row[0], 2 * forms, forms)

            is_needed = (column[0] <= row[0]) & (row[0] < count)
            return part + jax.lax.cond(is_needed, term, lambda: zero), None

        return total + jax.lax.scan(add_tile, zero, tiles)[0], None

    return jax.lax.scan(add_row, zero, tiles)[0]


def rounding_error(pool: Pool) -> Array:
    """About the most by which two equal forms differ, for a kernel of size 1."""
    n, m = (size.astype(pool.points.dtype) for size in pool.sizes)
    return _ROUNDING_EPS * float(jnp.finfo(n.dtype).eps) * jnp.sqrt(1 / n + 1 / m)

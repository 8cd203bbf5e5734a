"""Sums over all pairs of two point sets in O(n + m) memory, derivatives included.

`block(shared, rows, columns)` gives one tile of the matrix. It must close over no traced value:
those go in `shared`. Rows and columns are pytrees whose leaves have the points on the first axis.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

Block = Callable[[Any, Any, Any], Array]

TILE_SIZE = 512


class Weighted(NamedTuple):
    items: Any
    weights: Array


def _length(tree: Any) -> int:
    return len(jax.tree.leaves(tree)[0])


def _split(tree: Any, mode: str = "edge") -> Any:
    """Leaves of shape (tiles, size, ...). Padding repeats a real point, where K is finite."""
    n = _length(tree)
    count = max(1, -(-n // TILE_SIZE))
    size = -(-n // count)

    def split(leaf: Array) -> Array:
        padding = [(0, count * size - n)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode).reshape(count, size, *leaf.shape[1:])

    return jax.tree.map(split, tree)


def _split_weighted(points: Weighted) -> Weighted:
    return Weighted(_split(points.items), _split(points.weights, "constant"))


def _tile_rows(block: Block, shared: Any, rows: Any, columns: Weighted) -> Array:
    return jnp.sum(block(shared, rows, columns.items) * columns.weights[None, :], axis=1)


def _tile_sum(block: Block, shared: Any, rows: Weighted, columns: Weighted) -> Array:
    return jnp.sum(rows.weights * _tile_rows(block, shared, rows.items, columns))


def row_sums(block: Block, shared: Any, rows: Any, columns: Weighted) -> Array:
    """Σ_j w_j K_ij for each row i."""
    if _length(rows) * _length(columns) <= TILE_SIZE**2:
        return _tile_rows(block, shared, rows, columns)
    column_tiles = _split_weighted(columns)

    @jax.checkpoint
    def strip(row_tile: Any) -> Array:
        tile = jax.checkpoint(lambda column_tile: _tile_rows(block, shared, row_tile, column_tile))
        return jnp.sum(jax.lax.map(tile, column_tiles), axis=0)

    return jax.lax.map(strip, _split(rows)).reshape(-1)[: _length(rows)]


def pair_sum(block: Block, shared: Any, rows: Weighted, columns: Weighted | None = None) -> Array:
    """Σ_ij v_i w_j K_ij. Without `columns` K is symmetric, and half of it is computed."""
    symmetric = columns is None
    columns = rows if columns is None else columns
    if _length(rows) * _length(columns) <= TILE_SIZE**2:
        return _tile_sum(block, shared, rows, columns)
    return _tiled_sum(block, symmetric, (shared, _split_weighted(rows), _split_weighted(columns)))


def _schedule(symmetric: bool, operands: Any) -> tuple[Array, Array, Array]:
    """Each tile's row, its column, and how often it counts."""
    _, rows, columns = operands
    n, m = _length(rows), _length(columns)
    # In the symmetric case row i takes the next n/2 columns, cyclically.
    width = n // 2 + 1 if symmetric else m
    i, step = jnp.divmod(jnp.arange(n * width), width)
    if not symmetric:
        return i, step, jnp.ones(n * width, rows.weights.dtype)
    once = (step == 0) | (2 * step == n)
    return i, (i + step) % n, jnp.where(once, 1, 2).astype(rows.weights.dtype)


def _tile_at(operands: Any, i: Array, j: Array) -> Any:
    shared, rows, columns = operands
    return shared, jax.tree.map(lambda a: a[i], rows), jax.tree.map(lambda a: a[j], columns)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _tiled_sum(block: Block, symmetric: bool, operands: Any) -> Array:
    def tile(place: tuple[Array, Array, Array]) -> Array:
        i, j, count = place
        return count * _tile_sum(block, *_tile_at(operands, i, j))

    return jnp.sum(jax.lax.map(jax.checkpoint(tile), _schedule(symmetric, operands)))


def _tiled_sum_jvp(
    block: Block, symmetric: bool, primals: Sequence[Any], tangents: Sequence[Any]
) -> tuple[Array, Array]:
    """One pass gives the sum and its gradient, where plain reverse mode would take two."""
    (operands,) = primals
    leaves, structure = jax.tree.flatten(operands)
    steps = jax.tree.leaves(tangents[0])
    moving = [k for k, step in enumerate(steps) if not isinstance(step, SymbolicZero)]
    side = np.repeat([0, 1, 2], [len(jax.tree.leaves(part)) for part in operands])

    @jax.checkpoint
    def tile(i: Array, j: Array, count: Array) -> tuple[Array, list[Array]]:
        inputs = dict(enumerate(jax.tree.leaves(_tile_at(operands, i, j))))

        def value(varied: list[Array]) -> Array:
            merged = inputs | dict(zip(moving, varied, strict=True))
            return count * _tile_sum(block, *jax.tree.unflatten(structure, merged.values()))

        return jax.value_and_grad(value)([inputs[k] for k in moving])

    def accumulate(totals: list[Array], place: Any) -> tuple[list[Array], Array]:
        value, gradients = tile(*place)
        return [
            total.at[place[side[k] - 1]].add(gradient) if side[k] else total + gradient
            for k, total, gradient in zip(moving, totals, gradients, strict=True)
        ], value

    zeros = [jnp.zeros_like(leaves[k]) for k in moving]
    totals, values = jax.lax.scan(accumulate, zeros, _schedule(symmetric, operands))
    slopes = [jnp.sum(total * steps[k]) for k, total in zip(moving, totals, strict=True)]
    return jnp.sum(values), sum(slopes[1:], slopes[0])


_tiled_sum.defjvp(_tiled_sum_jvp, symbolic_zeros=True)

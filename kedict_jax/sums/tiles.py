"""Sums over all pairs of two point sets in O(n + m) memory, derivatives included.

Rows and columns are pytrees whose leaves have the points on the first axis. On several devices
each keeps its rows, and the blocks of columns travel around a ring.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from kedict_jax.linalg.dense import matmul
from kedict_jax.runtime.mesh import Ring, current_ring
from kedict_jax.runtime.placement import platform

# As a user context the setting is part of every jit's cache key.
chosen_tile_size = jax.make_user_context(default_value=None)

_REGISTER = 8  # numbers in a vector register
_FOLDS = 4  # column blocks that `_fold_columns` adds together


class TileFormulas(NamedTuple):
    """Functions of (shared, rows, columns) that close over no traced value.

    `block` gives one tile. `total` takes `Weighted` rows and columns, and gives the tile's sum in a
    form with a cheaper gradient. It is used where `is_safe`, or everywhere if that is None.
    """

    block: Callable[[Any, Any, Any], Array]
    total: Callable[[Any, Any, Any], Array] | None = None
    is_safe: Callable[[Any, Any, Any], Array] | None = None


class Weighted(NamedTuple):
    """Rows or columns, with one weight for each."""

    items: Any
    weights: Array


class Plan(NamedTuple):
    """The static arguments of a tiled sum."""

    formulas: TileFormulas
    symmetric: bool
    ring: Ring | None


def tile_size() -> int:
    """A CPU wants tiles that stay in its cache, and an accelerator few large launches.

    Rows of 512 would all fall in the same cache sets.
    """
    return chosen_tile_size.value or (480 if platform() == "cpu" else 4096)


def _length(tree: Any) -> int:
    return len(jax.tree.leaves(tree)[0])


def _tile_size_for(n: int) -> int:
    """A size near `tile_size` that fills whole registers and leaves little padding."""
    limit, step = tile_size(), _FOLDS * _REGISTER
    if n <= limit:
        return min(n + -n % _REGISTER, limit)
    sizes = range(limit - limit % step, limit // 2, -step)
    # A tile's own overhead counts as one more step of padding.
    return min(sizes, key=lambda size: -(-n // size) * (size + step), default=limit)


def _split(tree: Any, mode: str = "edge") -> Any:
    """Leaves of shape (tiles, size, ...). Padding repeats a real point, where K is finite."""
    n = _length(tree)
    size = _tile_size_for(n)
    count = -(-n // size)

    def split(leaf: Array) -> Array:
        padding = [(0, count * size - n)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode).reshape(count, size, *leaf.shape[1:])

    return jax.tree.map(split, tree)


def _split_weighted(points: Weighted) -> Weighted:
    return Weighted(_split(points.items), _split(points.weights, "constant"))


def _padded(ring: Ring, points: Weighted) -> Weighted:
    return Weighted(ring.pad(points.items), ring.pad(points.weights, "constant"))


def _take(tiles: Any, i: Array | int) -> Any:
    return jax.tree.map(lambda leaf: leaf[i], tiles)


def _weighted_block(formulas: TileFormulas, shared: Any, rows: Any, columns: Weighted) -> Array:
    return formulas.block(shared, rows, columns.items) * columns.weights[None, :]


def _fold_columns(tile: Array) -> Array:
    """The same row sums in fewer columns. A CPU overlaps the work on the entries that are added."""
    if platform() != "cpu":
        return jnp.sum(tile, axis=1, keepdims=True)
    parts = 1 if tile.shape[1] % (_FOLDS * _REGISTER) else _FOLDS
    return functools.reduce(jnp.add, jnp.split(tile, parts, axis=1))


def _strip(formulas: TileFormulas, shared: Any, rows: Any, tiles: Weighted, schedule: Any) -> Array:
    """Row sums over the column tiles that `schedule` lists with their counts.

    On a CPU tiles are added entry by entry and reduced once, since XLA runs a fused reduction at
    a quarter of the speed of a plain loop. That loop vectorises only if each coordinate is
    contiguous and the tile was fetched in the step before.
    """
    by_coordinate = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 1, -1), tiles)

    def fetch(j: Array, count: Array) -> Weighted:
        items, weights = _take(by_coordinate, j)
        return Weighted(items, count * weights)

    @jax.checkpoint
    def tile(fetched: Weighted) -> Array:
        columns = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), fetched)
        return _fold_columns(_weighted_block(formulas, shared, rows, columns))

    def step(state: tuple[Array, Weighted], following: Any) -> tuple[Any, None]:
        return (state[0] + tile(state[1]), fetch(*following)), None

    zeros = _fold_columns(jnp.zeros((_length(rows), tiles.weights.shape[1]), tiles.weights.dtype))
    ahead = tuple(jnp.roll(part, -1) for part in schedule)
    return jnp.sum(jax.lax.scan(step, (zeros, fetch(*_take(schedule, 0))), ahead)[0][0], axis=1)


def _multiplicities(n: int, symmetric: bool) -> np.ndarray:
    """How often each cyclic offset counts. A symmetric matrix needs only half of them."""
    offsets = np.arange(n // 2 + 1 if symmetric else n)
    return np.where(symmetric & (offsets > 0) & (2 * offsets < n), 2, 1)


def _schedule(symmetric: bool, tiles: Weighted, i: Array | int) -> tuple[Array, Array]:
    """The column tiles that row tile i visits, and how often each one counts."""
    counts = jnp.asarray(_multiplicities(n := _length(tiles), symmetric), tiles.weights.dtype)
    return (i + jnp.arange(len(counts))) % n, counts


def _local_row_sums(formulas: TileFormulas, shared: Any, rows: Any, columns: Weighted) -> Array:
    if _length(rows) * _length(columns) <= tile_size() ** 2:
        return jnp.sum(_weighted_block(formulas, shared, rows, columns), axis=1)
    tiles = _split_weighted(columns)
    strip = jax.checkpoint(
        lambda tile: _strip(formulas, shared, tile, tiles, _schedule(False, tiles, 0))
    )
    return jax.lax.map(strip, _split(rows)).reshape(-1)[: _length(rows)]


def row_sums(formulas: TileFormulas, shared: Any, rows: Any, columns: Weighted) -> Array:
    """Σ_j w_j K_ij for each row i."""
    if (ring := current_ring()) is None:
        return _local_row_sums(formulas, shared, rows, columns)

    def around(shared: Any, local: tuple[Any, Weighted]) -> Array:
        def step(state: tuple[Array, Weighted], _: None) -> tuple[Any, None]:
            total, visiting = state
            total += _local_row_sums(formulas, shared, local[0], visiting)
            return (total, ring.shift(visiting)), None

        zeros = jnp.zeros(_length(local[0]), columns.weights.dtype)
        return jax.lax.scan(step, (zeros, local[1]), length=ring.size)[0][0]

    return ring.map(around, shared, (ring.pad(rows), _padded(ring, columns)))[: _length(rows)]


def pair_sum(
    formulas: TileFormulas, shared: Any, rows: Weighted, columns: Weighted | None = None
) -> Array:
    """Σ_ij v_i w_j K_ij. Without `columns` K is symmetric, and half of it is computed."""
    plan = Plan(formulas, columns is None, current_ring())
    sides = rows, rows if columns is None else columns

    def local(shared: Any, sides: tuple[Weighted, ...]) -> Array:
        return _tiled_sum(plan, (shared, *map(_split_weighted, sides)))

    if (ring := plan.ring) is not None:
        padded = tuple(_padded(ring, side) for side in sides)
        return jnp.sum(ring.map(lambda *parts: local(*parts)[None], shared, padded))
    if _length(sides[0]) * _length(sides[1]) <= tile_size() ** 2:
        return jnp.sum(rows.weights * _local_row_sums(formulas, shared, rows.items, sides[1]))
    return local(shared, sides)


def _sweep(
    plan: Plan, visit: Callable[..., Any], columns: Weighted, totals: Any
) -> tuple[Array, Any]:
    """Sums `visit(columns, symmetric, count, totals)` over the blocks of columns on all devices.

    `totals` has an entry for the shared, the row and the column leaves. The last one travels with
    its columns, and is brought home at the end.
    """
    if (ring := plan.ring) is None:
        return visit(columns, plan.symmetric, 1, totals)

    def step(state: Any, count: Array) -> tuple[Any, Array]:
        value, (*staying, moving) = visit(state[0], False, count, state[1])
        return (ring.shift(state[0]), (*staying, ring.shift(moving))), value

    counts = jnp.asarray(_multiplicities(ring.size, plan.symmetric), columns.weights.dtype)
    (_, (*staying, moving)), values = jax.lax.scan(step, (columns, totals), counts)
    return jnp.sum(values), (*staying, ring.shift(moving, -len(counts)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tiled_sum(plan: Plan, operands: Any) -> Array:
    """This device's share of the sum, for operands (shared, row tiles, column tiles)."""
    shared, rows, columns = operands

    def visit(columns: Weighted, symmetric: bool, count: Array, totals: Any) -> tuple[Array, Any]:
        @jax.checkpoint
        def strip(i: Array) -> Array:
            items, weights = _take(rows, i)
            schedule = _schedule(symmetric, columns, i)
            return jnp.sum(weights * _strip(plan.formulas, shared, items, columns, schedule))

        return count * jnp.sum(jax.lax.map(strip, jnp.arange(_length(rows)))), totals

    return _sweep(plan, visit, columns, ((), (), ()))[0]


def _tile_grad(formulas: TileFormulas, tile: Any, moving: Any, count: Array) -> tuple[Array, Any]:
    """A tile's sum, and its gradient in the leaves of each operand that `moving` lists."""
    leaves, structures = zip(*map(jax.tree.flatten, tile), strict=True)

    def of_block(shared: Any, rows: Weighted, columns: Weighted) -> Array:
        values = formulas.block(shared, rows.items, columns.items)
        return jnp.sum(rows.weights * matmul(values, columns.weights))

    def counted(total: Any, varied: Any) -> Array:
        shared, rows, columns = (
            structure.unflatten([new.get(k, leaf) for k, leaf in enumerate(old)])
            for structure, old, new in zip(structures, leaves, varied, strict=True)
        )
        return total(shared, rows, Weighted(columns.items, count * columns.weights))

    def through(total: Any) -> Callable[[], Any]:
        varied = tuple({k: old[k] for k in ks} for old, ks in zip(leaves, moving, strict=True))
        return lambda: jax.value_and_grad(functools.partial(counted, total))(varied)

    if formulas.is_safe is None:
        return through(formulas.total or of_block)()
    safe = formulas.is_safe(tile[0], tile[1].items, tile[2].items)
    return jax.lax.cond(safe, through(formulas.total), through(of_block))


def _tiled_sum_jvp(
    plan: Plan, primals: Sequence[Any], tangents: Sequence[Any]
) -> tuple[Array, Array]:
    """One pass gives the sum and its gradient, where plain reverse mode would take two."""
    shared, rows, columns = primals[0]
    nonzero = tuple(
        {k: v for k, v in enumerate(jax.tree.leaves(part)) if not isinstance(v, SymbolicZero)}
        for part in tangents[0]
    )
    moving = tuple(map(tuple, nonzero))

    def visit(columns: Weighted, symmetric: bool, count: Array, totals: Any) -> tuple[Array, Any]:
        def strip(totals: Any, i: Array) -> tuple[Any, Array]:
            @jax.checkpoint
            def tile(j: Array, times: Array) -> tuple[Array, Any]:
                operands = shared, _take(rows, i), _take(columns, j)
                return _tile_grad(plan.formulas, operands, moving, count * times)

            def step(sums: Any, place: tuple[Array, Array]) -> tuple[Any, Array]:
                value, (*own, d_column) = tile(*place)
                d_column = jax.tree.map(lambda a, b: a.at[place[0]].add(b), sums[1], d_column)
                return (jax.tree.map(jnp.add, sums[0], own), d_column), value

            zeros = jax.tree.map(jnp.zeros_like, [totals[0], _take(totals[1], i)])
            schedule = _schedule(symmetric, columns, i)
            ((d_shared, d_row), d_column), values = jax.lax.scan(step, (zeros, totals[2]), schedule)
            d_row = jax.tree.map(lambda a, b: a.at[i].add(b), totals[1], d_row)
            return (jax.tree.map(jnp.add, totals[0], d_shared), d_row, d_column), jnp.sum(values)

        totals, values = jax.lax.scan(strip, totals, jnp.arange(_length(rows)))
        return jnp.sum(values), totals

    value, totals = _sweep(plan, visit, columns, jax.tree.map(jnp.zeros_like, nonzero))
    slopes = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), totals, nonzero))
    return value, functools.reduce(jnp.add, slopes)


_tiled_sum.defjvp(_tiled_sum_jvp, symbolic_zeros=True)

"""Sums over all pairs of two point sets in O(n + m) memory, derivatives included.

Rows and columns are pytrees whose leaves have the points on the first axis. On several devices
each keeps its rows, and the blocks of columns travel around a ring.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from kedict_jax.linalg.dense import matmul
from kedict_jax.runtime.chunks import in_chunks, joined, to_multiple
from kedict_jax.runtime.mesh import Ring, current_ring
from kedict_jax.runtime.placement import platform
from kedict_jax.runtime.types import Tree

# As a user context the setting is part of every jit's cache key.
chosen_tile_size = jax.make_user_context(default_value=None)

T = TypeVar("T")


class _Tuning(NamedTuple):
    cpu_tile: int = 480  # it stays in the cache; rows of 512 would all fall in the same sets
    accelerator_tile: int = 4096  # few large launches
    register_bytes: int = 64  # what is left over of a row runs several times as slowly
    folds: int = 4  # column blocks that `_fold_columns` adds together


_TUNING = _Tuning()


class Weighted(NamedTuple):
    """Rows or columns, with one weight for each."""

    items: Tree
    weights: Array


class TileFormulas(NamedTuple):
    """Functions of (shared, rows, columns) that close over no traced value.

    `block` gives one tile. `total` takes `Weighted` rows and columns, and gives the tile's sum in a
    form with a cheaper gradient. It is used where `is_safe`, or everywhere if that is None.
    """

    block: Callable[[Tree, Tree, Tree], Array]
    total: Callable[[Tree, Weighted, Weighted], Array] | None = None
    is_safe: Callable[[Tree, Tree, Tree], Array] | None = None


class Plan(NamedTuple):
    """The static arguments of a tiled sum."""

    formulas: TileFormulas
    symmetric: bool
    ring: Ring | None


class _Operands(NamedTuple):
    """Of a whole sum, with its rows and columns in tiles, or of one tile."""

    shared: Tree
    rows: Weighted
    columns: Weighted


Leaves = dict[int, Array]  # some leaves of a tree, by their places


class _Slopes(NamedTuple):
    """An array for each leaf of the `_Operands` that moves."""

    shared: Leaves
    rows: Leaves
    columns: Leaves


Schedule = tuple[Array, Array]  # the column tiles to visit, and how often each one counts


def tile_size() -> int:
    default = _TUNING.cpu_tile if platform() == "cpu" else _TUNING.accelerator_tile
    return chosen_tile_size.value or default


def _length(tree: Tree) -> int:
    return len(jax.tree.leaves(tree)[0])


def _register(dtype: np.dtype) -> int:
    return _TUNING.register_bytes // dtype.itemsize


def _tile_size_for(n: int, dtype: np.dtype) -> int:
    """A size near `tile_size` that fills whole registers and leaves little padding."""
    limit, step = tile_size(), _TUNING.folds * _register(dtype)
    if n <= limit:
        return min(n + -n % _register(dtype), limit)
    sizes = range(limit - limit % step, limit // 2, -step)
    # A tile's own overhead counts as one more step of padding.
    return min(sizes, key=lambda size: -(-n // size) * (size + step), default=limit)


def _split_weighted(points: Weighted) -> Weighted:
    size = _tile_size_for(len(points.weights), points.weights.dtype)
    return Weighted(in_chunks(points.items, size), in_chunks(points.weights, size, zeros=True))


def _shared_out(ring: Ring, points: Weighted) -> Weighted:
    items, weights = points
    return Weighted(to_multiple(items, ring.size), to_multiple(weights, ring.size, zeros=True))


def _take(tiles: T, i: Array | int) -> T:
    return jax.tree.map(lambda leaf: leaf[i], tiles)


def _weighted_block(formulas: TileFormulas, shared: Tree, rows: Tree, columns: Weighted) -> Array:
    return formulas.block(shared, rows, columns.items) * columns.weights[None, :]


def _fold_columns(tile: Array) -> Array:
    """The same row sums in fewer columns. A CPU overlaps the work on the entries that are added."""
    if platform() != "cpu":
        return jnp.sum(tile, axis=1, keepdims=True)
    parts = 1 if tile.shape[1] % (_TUNING.folds * _register(tile.dtype)) else _TUNING.folds
    return functools.reduce(jnp.add, jnp.split(tile, parts, axis=1))


def _strip(
    formulas: TileFormulas, shared: Tree, rows: Tree, tiles: Weighted, schedule: Schedule
) -> Array:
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

    def step(
        state: tuple[Array, Weighted], following: Schedule
    ) -> tuple[tuple[Array, Weighted], None]:
        total, fetched = state
        return (total + tile(fetched), fetch(*following)), None

    zeros = _fold_columns(jnp.zeros((_length(rows), tiles.weights.shape[1]), tiles.weights.dtype))
    ahead = jax.tree.map(lambda part: jnp.roll(part, -1), schedule)
    (total, _), _ = jax.lax.scan(step, (zeros, fetch(*_take(schedule, 0))), ahead)
    return jnp.sum(total, axis=1)


def _multiplicities(n: int, symmetric: bool) -> np.ndarray:
    """How often each cyclic offset counts. A symmetric matrix needs only half of them."""
    offsets = np.arange(n // 2 + 1 if symmetric else n)
    return np.where(symmetric & (offsets > 0) & (2 * offsets < n), 2, 1)


def _schedule(tiles: Weighted, i: Array | int, *, symmetric: bool) -> Schedule:
    """That of the row tile i."""
    counts = jnp.asarray(_multiplicities(n := _length(tiles), symmetric), tiles.weights.dtype)
    return (i + jnp.arange(len(counts))) % n, counts


def _local_row_sums(formulas: TileFormulas, shared: Tree, rows: Tree, columns: Weighted) -> Array:
    if _length(rows) * _length(columns) <= tile_size() ** 2:
        return jnp.sum(_weighted_block(formulas, shared, rows, columns), axis=1)
    tiles = _split_weighted(columns)
    strip = jax.checkpoint(
        lambda tile: _strip(formulas, shared, tile, tiles, _schedule(tiles, 0, symmetric=False))
    )
    strips = in_chunks(rows, _tile_size_for(_length(rows), columns.weights.dtype))
    return joined(jax.lax.map(strip, strips), _length(rows))


def row_sums(formulas: TileFormulas, shared: Tree, rows: Tree, columns: Weighted) -> Array:
    """Σ_j w_j K_ij for each row i."""
    if (ring := current_ring()) is None:
        return _local_row_sums(formulas, shared, rows, columns)

    def around(shared: Tree, local: tuple[Tree, Weighted]) -> Array:
        def step(state: tuple[Array, Weighted], _: None) -> tuple[tuple[Array, Weighted], None]:
            total, visiting = state
            total += _local_row_sums(formulas, shared, local[0], visiting)
            return (total, ring.shift(visiting)), None

        zeros = jnp.zeros(_length(local[0]), columns.weights.dtype)
        return jax.lax.scan(step, (zeros, local[1]), length=ring.size)[0][0]

    return ring.map(around, shared, (to_multiple(rows, ring.size), _shared_out(ring, columns)))[
        : _length(rows)
    ]


def pair_sum(
    formulas: TileFormulas, shared: Tree, rows: Weighted, columns: Weighted | None = None
) -> Array:
    """Σ_ij v_i w_j K_ij. Without `columns` K is symmetric, and half of it is computed."""
    plan = Plan(formulas, columns is None, current_ring())
    sides = rows, rows if columns is None else columns

    def local(shared: Tree, sides: tuple[Weighted, ...]) -> Array:
        return _tiled_sum(plan, _Operands(shared, *map(_split_weighted, sides)))

    if (ring := plan.ring) is not None:
        parts = tuple(_shared_out(ring, side) for side in sides)
        return jnp.sum(ring.map(lambda *own: local(*own)[None], shared, parts))
    if _length(sides[0]) * _length(sides[1]) <= tile_size() ** 2:
        return jnp.sum(rows.weights * _local_row_sums(formulas, shared, rows.items, sides[1]))
    return local(shared, sides)


def _sweep(
    plan: Plan, visit: Callable[..., tuple[Array, _Slopes]], columns: Weighted, totals: _Slopes
) -> tuple[Array, _Slopes]:
    """Sums `visit(columns, count, totals, symmetric=)` over the blocks of columns on all devices.

    The columns' `totals` travel with them, and are brought home at the end.
    """
    if (ring := plan.ring) is None:
        return visit(columns, 1, totals, symmetric=plan.symmetric)

    def step(
        state: tuple[Weighted, _Slopes], count: Array
    ) -> tuple[tuple[Weighted, _Slopes], Array]:
        visiting, totals = state
        value, totals = visit(visiting, count, totals, symmetric=False)
        return (ring.shift(visiting), totals._replace(columns=ring.shift(totals.columns))), value

    counts = jnp.asarray(_multiplicities(ring.size, plan.symmetric), columns.weights.dtype)
    (_, totals), values = jax.lax.scan(step, (columns, totals), counts)
    return jnp.sum(values), totals._replace(columns=ring.shift(totals.columns, -len(counts)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tiled_sum(plan: Plan, operands: _Operands) -> Array:
    """This device's share of the sum."""
    shared, rows, columns = operands

    def visit(
        columns: Weighted, count: Array, totals: _Slopes, symmetric: bool
    ) -> tuple[Array, _Slopes]:
        @jax.checkpoint
        def strip(i: Array) -> Array:
            items, weights = _take(rows, i)
            schedule = _schedule(columns, i, symmetric=symmetric)
            return jnp.sum(weights * _strip(plan.formulas, shared, items, columns, schedule))

        return count * jnp.sum(jax.lax.map(strip, jnp.arange(_length(rows)))), totals

    return _sweep(plan, visit, columns, _Slopes({}, {}, {}))[0]


def _tile_grad(
    formulas: TileFormulas, tile: _Operands, moving: _Slopes, count: Array
) -> tuple[Array, _Slopes]:
    """A tile's sum, and its gradient in the leaves of each operand that `moving` lists."""
    leaves, structures = zip(*map(jax.tree.flatten, tile), strict=True)

    def of_block(shared: Tree, rows: Weighted, columns: Weighted) -> Array:
        values = formulas.block(shared, rows.items, columns.items)
        return jnp.sum(rows.weights * matmul(values, columns.weights))

    def counted(total: Callable[..., Array], varied: _Slopes) -> Array:
        shared, rows, columns = (
            structure.unflatten([new.get(k, leaf) for k, leaf in enumerate(old)])
            for structure, old, new in zip(structures, leaves, varied, strict=True)
        )
        return total(shared, rows, Weighted(columns.items, count * columns.weights))

    def through(total: Callable[..., Array]) -> Callable[[], tuple[Array, _Slopes]]:
        varied = _Slopes(*({k: old[k] for k in ks} for old, ks in zip(leaves, moving, strict=True)))
        return lambda: jax.value_and_grad(functools.partial(counted, total))(varied)

    if formulas.is_safe is None:
        return through(formulas.total or of_block)()
    safe = formulas.is_safe(tile.shared, tile.rows.items, tile.columns.items)
    return jax.lax.cond(safe, through(formulas.total or of_block), through(of_block))


def _nonzero(tangents: Tree) -> Leaves:
    leaves = enumerate(jax.tree.leaves(tangents))
    return {k: leaf for k, leaf in leaves if not isinstance(leaf, SymbolicZero)}


def _added(first: T, second: T, at: Array | None = None) -> T:
    return jax.tree.map(jnp.add if at is None else lambda a, b: a.at[at].add(b), first, second)


def _tiled_sum_jvp(
    plan: Plan, primals: Sequence[_Operands], tangents: Sequence[_Operands]
) -> tuple[Array, Array]:
    """One pass gives the sum and its gradient, where plain reverse mode would take two."""
    shared, rows, columns = primals[0]
    steps = _Slopes(*map(_nonzero, tangents[0]))

    def visit(
        columns: Weighted, count: Array, totals: _Slopes, symmetric: bool
    ) -> tuple[Array, _Slopes]:
        def strip(totals: _Slopes, i: Array) -> tuple[_Slopes, Array]:
            @jax.checkpoint
            def tile(j: Array, times: Array) -> tuple[Array, _Slopes]:
                operands = _Operands(shared, _take(rows, i), _take(columns, j))
                return _tile_grad(plan.formulas, operands, steps, count * times)

            def step(sums: _Slopes, place: Schedule) -> tuple[_Slopes, Array]:
                value, new = tile(*place)
                by_columns = _added(sums.columns, new.columns, at=place[0])
                by_shared, by_rows = _added(sums.shared, new.shared), _added(sums.rows, new.rows)
                return _Slopes(by_shared, by_rows, by_columns), value

            own, row = jax.tree.map(jnp.zeros_like, (totals.shared, _take(totals.rows, i)))
            schedule = _schedule(columns, i, symmetric=symmetric)
            sums, values = jax.lax.scan(step, _Slopes(own, row, totals.columns), schedule)
            by_rows = _added(totals.rows, sums.rows, at=i)
            totals = _Slopes(_added(totals.shared, sums.shared), by_rows, sums.columns)
            return totals, jnp.sum(values)

        totals, values = jax.lax.scan(strip, totals, jnp.arange(_length(rows)))
        return jnp.sum(values), totals

    value, totals = _sweep(plan, visit, columns, jax.tree.map(jnp.zeros_like, steps))
    slopes = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), totals, steps))
    return value, functools.reduce(jnp.add, slopes)


_tiled_sum.defjvp(_tiled_sum_jvp, symbolic_zeros=True)

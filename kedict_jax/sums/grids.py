"""Sums of a stationary kernel over pairs, to a stated error, by a convolution on a uniform grid.

Pairs with a point outside the grid's box are summed exactly. Shapes are static, so a call compiles
up to two grids and the dense sum, and the numbers choose the cheapest.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.runtime.mesh import current_ring
from kedict_jax.sums.boxes import Box, Gaussians, largest_step, locate, placed
from kedict_jax.sums.skipping import largest_in_batch, sum_below
from kedict_jax.sums.spreading import Grid, interpolate, spread

_BLOCK = 32  # outside points that are summed at once


@jax.tree_util.register_static
@dataclass(frozen=True)
class Design:
    """Which grids are compiled, and what they are taken to cost."""

    sizes: tuple[int, ...] = (2**18, 2048, 128)  # the most nodes along an axis, by dimension
    ratios: tuple[int, ...] = (16, 4, 2)  # how many times fewer the small grid has
    small_order: int = 8  # enough for a loose tolerance
    large_order: int = 12  # reaches rounding
    entry_cost: float = 3  # of a window's entry, in dense pairs
    node_cost: float = 60  # of a node of the FFT, likewise
    fewest_pairs: int = 2**23  # below it a grid would save less than a few milliseconds
    fewest_for_two: int = 2**28  # pairs, from which the small grid repays its compilation
    fewest_nodes: int = 64  # along an axis of the small grid, or its windows leave no box
    most_outside: float = 1 / 4  # of the points; the dense sum is as quick from there on

    def cost(self, grid: Grid, dim: int, count: int) -> float:
        windows, nodes = count * grid.order**dim, (2 * grid.size) ** dim
        return float(self.entry_cost * windows + self.node_cost * nodes)

    def capacity(self, count: int) -> int:
        """The most points outside the box, in whole blocks."""
        return _BLOCK * math.ceil(self.most_outside * count / _BLOCK)


class Tolerance(NamedTuple):
    """An absolute error, and the grids that may meet it."""

    error: Array | float
    design: Design = Design()

    def over(self, divisor: Array | float) -> "Tolerance":
        return self._replace(error=self.error / divisor)


class Summand(NamedTuple):
    """A stationary kernel, as a grid needs it."""

    of_offset: Callable[[Array], Array]  # K(x − y), for one x − y of shape (d,)
    row_sums: Callable[[Array, Array, Array], Array]  # exact, from rows, columns and weights
    terms: Gaussians


def grids_for(dim: int, count: int, pairs: int, design: Design) -> list[Grid]:
    """The grids worth compiling for so many points, where the dense sum has so many pairs."""
    if dim > len(design.sizes) or pairs < design.fewest_pairs or current_ring() is not None:
        return []
    most, ratio = min(design.sizes[dim - 1], 3 * count), design.ratios[dim - 1]
    sizes = sorted(size for j in range(4, 19) for size in (2 << j, 3 << j) if size <= most)
    grids = (Grid(size, design.large_order) for size in reversed(sizes))
    if (large := next((g for g in grids if design.cost(g, dim, count) < pairs / 2), None)) is None:
        return []
    small = Grid(large.size // ratio, design.small_order)
    has_small = small.size >= design.fewest_nodes and pairs > design.fewest_for_two
    return [small, large] if has_small else [large]


def _spectra(summand: Summand, step: Array, weights: Array) -> tuple[Array, Array]:
    """The transforms of the kernel and the weights, on a grid twice as long: nothing wraps."""
    size = len(weights)
    lags = jnp.roll(jnp.arange(-size, size, dtype=step.dtype), size)
    offsets = jnp.stack(jnp.meshgrid(*(lags * h for h in step), indexing="ij"), axis=-1)
    kernel = jnp.vectorize(summand.of_offset, signature="(d)->()")(offsets)
    return jnp.fft.rfftn(kernel), jnp.fft.rfftn(weights, kernel.shape)


def _convolved(summand: Summand, step: Array, weights: Array) -> Array:
    """Σ_j w_j K(x_i − x_j) at each node."""
    size, dim = len(weights), weights.ndim
    spectrum = jnp.multiply(*_spectra(summand, step, weights))
    return jnp.fft.irfftn(spectrum, (2 * size,) * dim)[(slice(size),) * dim]


def _quadratic_form(summand: Summand, step: Array, weights: Array) -> Array:
    """Σ_ij w_i w_j K(x_i − x_j) over the nodes, by Parseval's identity."""
    kernel, waves = _spectra(summand, step, weights)
    terms = kernel.real * (waves.real**2 + waves.imag**2) / (2 * len(weights)) ** weights.ndim
    return 2 * jnp.sum(terms) - jnp.sum(terms[..., :: len(weights)])  # two have no mirror image


def _over_outside(
    term: Callable[[Array, Array], Array], is_inside: Array, zero: Array, design: Design
) -> Array:
    """Σ term(indices, is_real) over the blocks of points outside the box."""
    count, capacity = jnp.sum(~is_inside, dtype=jnp.int32), design.capacity(len(is_inside))
    blocks = largest_in_batch(-(-count // _BLOCK))

    def total() -> Array:
        ranks = jnp.cumsum(~is_inside, dtype=jnp.int32)

        def of_block(i: Array) -> Array:
            wanted = i * _BLOCK + jnp.arange(1, _BLOCK + 1, dtype=jnp.int32)
            return term(jnp.searchsorted(ranks, jnp.minimum(wanted, count)), wanted <= count)

        return sum_below(of_block, blocks, capacity // _BLOCK, zero)

    return jax.lax.cond(blocks > 0, total, lambda: zero)


def _cheapest(
    on_grid: Callable[[Grid, Box, Array], Array],
    dense: Callable[[], Array],
    terms: Gaussians,
    error: Array,
    sides: Sequence[Array],
    design: Design,
) -> Array:
    """One of the two sums, for an `error` at each pair. One side alone is paired with itself.

    `on_grid` also gets the error that is left to rounding, as a share of K(x, x).
    """
    counts, dim = [len(side) for side in sides], sides[0].shape[1]
    pairs = counts[0] * counts[-1] * len(sides) // 2
    if not (grids := grids_for(dim, sum(counts), pairs, design)):
        return dense()
    terms, error, sides = jax.lax.stop_gradient((terms, error, sides))
    relative = error / jnp.maximum(jnp.sum(terms.amplitudes), jnp.finfo(error.dtype).tiny)
    costs, branches = [jnp.asarray(float(pairs), jnp.float32)], [dense]
    for grid in grids:
        step, is_fine = largest_step(terms, error, grid.order)
        box = placed(grid, step, jnp.concatenate(sides))
        inside = [jnp.sum(locate(grid, box, side)[1] & is_fine, dtype=jnp.int32) for side in sides]
        outside = largest_in_batch(np.array(counts, np.int32) - jnp.stack(inside))
        exact_pairs = jnp.sum(outside.astype(jnp.float32) * np.array(counts[::-1], np.float32))
        limits = np.array([min(design.capacity(count), count - 1) for count in counts], np.int32)
        cost = design.cost(grid, dim, sum(counts)) + exact_pairs
        costs.append(jnp.where(jnp.all(outside <= limits), cost, np.inf))
        branches.append(functools.partial(on_grid, grid, box, relative))
    # Without the checkpoint a gradient would fill the residuals of every branch with zeros.
    return jax.lax.switch(jnp.argmin(jnp.stack(costs)), list(map(jax.checkpoint, branches)))


def _unfolded(*arrays: Array) -> list[Array]:
    """XLA would take many seconds to fold the work on data that a user's `jit` closes over."""
    return [jax.lax.optimization_barrier(array) for array in arrays]


def _error_per_pair(tol: Tolerance, mass: Array) -> Array:
    """Half of the tolerance is left to rounding."""
    return tol.error / (2 * jnp.maximum(mass, jnp.finfo(mass.dtype).tiny))


def grid_row_sums(
    summand: Summand, rows: Array, columns: Array, weights: Array, tol: Tolerance
) -> Array:
    """Σ_j w_j K(x_i − y_j) for each row i, each within `tol`."""
    rows, columns, weights = _unfolded(rows, columns, weights)

    def on_grid(grid: Grid, box: Box, rounding: Array) -> Array:
        (targets, has_row), (sources, has_column) = (locate(grid, box, x) for x in (rows, columns))
        inner, zeros = jnp.where(has_column, weights, 0), jnp.zeros(len(rows), weights.dtype)
        field = _convolved(summand, box.step, spread(grid, sources, inner, rounding))

        def of_rows(i: Array, is_real: Array) -> Array:
            return zeros.at[i].add(jnp.where(is_real, summand.row_sums(rows[i], columns, inner), 0))

        def of_columns(j: Array, is_real: Array) -> Array:
            return summand.row_sums(rows, columns[j], jnp.where(is_real, weights[j], 0))

        near = jnp.where(has_row, interpolate(grid, targets, field), 0)
        far_rows = _over_outside(of_rows, has_row, zeros, tol.design)
        return near + far_rows + _over_outside(of_columns, has_column, zeros, tol.design)

    dense = functools.partial(summand.row_sums, rows, columns, weights)
    error = _error_per_pair(tol, jnp.sum(jnp.abs(weights)))
    return _cheapest(on_grid, dense, summand.terms, error, (rows, columns), tol.design)


def grid_pair_sum(
    summand: Summand, dense: Callable[[], Array], points: Array, weights: Array, tol: Tolerance
) -> Array:
    """Σ_ij w_i w_j K(x_i − x_j) within `tol`, which `dense` gives exactly."""
    points, weights = _unfolded(points, weights)

    def on_grid(grid: Grid, box: Box, rounding: Array) -> Array:
        places, is_inside = locate(grid, box, points)
        inner = jnp.where(is_inside, weights, 0)
        near = _quadratic_form(summand, box.step, spread(grid, places, inner, rounding))

        def of_block(i: Array, is_real: Array) -> Array:
            sums = summand.row_sums(points[i], points, weights + inner)  # inner points count twice
            return jnp.sum(jnp.where(is_real, weights[i] * sums, 0))

        return near + _over_outside(of_block, is_inside, jnp.zeros_like(near), tol.design)

    error = _error_per_pair(tol, jnp.sum(jnp.abs(weights)) ** 2)
    return _cheapest(on_grid, dense, summand.terms, error, (points,), tol.design)

"""Moving weights from points to a uniform grid, and values back, by local Lagrange interpolation.

A point meets the `order` nearest nodes along each axis, and lies in their central interval.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import polynomial

from kedict_jax.linalg.dense import matmul
from kedict_jax.runtime.chunks import in_chunks, joined
from kedict_jax.sums.skipping import largest_in_batch


class _Tuning(NamedTuple):
    entries: int = 2**16  # of the windows that exist at once, which then stay in the cache
    # The points in a plain sum, on a small and on a large grid. Its rounding grows with them.
    runs_in_float32: tuple[int, int] = (4096, 16_384)
    runs_in_float64: tuple[int, int] = (16_384, 49_152)
    large_grid: int = 2**18  # nodes, beyond which a pass over them is so dear that runs are longer


_TUNING = _Tuning()


class Grid(NamedTuple):
    """The nodes along each axis, and the even number of them that a point meets."""

    size: int
    order: int


class Places(NamedTuple):
    """Each point's first node, and its offset in [−½, ½] steps from the middle of its window."""

    corners: Array
    offsets: Array


def wave_error(order: int) -> float:
    """The c for which interpolation at the step h misses exp(iωx) by at most c (ωh)^order."""
    return math.prod((j + 0.5) ** 2 for j in range(order // 2)) / math.factorial(order)


@functools.cache
def _coefficients(order: int) -> np.ndarray:
    """Column j holds the Lagrange polynomial of node j, by rising powers of the offset."""
    nodes = np.arange(order) - (order - 1) / 2
    others = [np.delete(nodes, j) for j in range(order)]
    pairs = zip(nodes, others, strict=True)
    return np.transpose([polynomial.polyfromroots(r) / np.prod(node - r) for node, r in pairs])


def lagrange_weights(offsets: Array, order: int) -> Array:
    """The weight of each node, on a new last axis."""
    powers = jnp.stack([offsets**j for j in range(order)], axis=-1)
    return matmul(powers, _coefficients(order).astype(offsets.dtype))


def _windows(offsets: Array, weights: Array, order: int) -> Array:
    """The weights times the products of their Lagrange weights, of shape (n, order, ...)."""
    for axis in range(offsets.shape[1]):
        factor = lagrange_weights(offsets[:, axis], order)
        weights = weights[..., None] * jnp.expand_dims(factor, range(1, axis + 1))
    return weights


def _block_size(grid: Grid, dim: int) -> int:
    return 2 ** int(math.log2(_TUNING.entries / grid.order ** max(dim, 2)))


def _with_exact_part(windows: Array, mass: Array) -> Array:
    """Two parts on a new axis: multiples of one power of two, which add exactly, and the rest."""
    kind = jnp.finfo(windows.dtype)
    exponent = jnp.frexp(jax.lax.stop_gradient(mass))[1] - (kind.nmant - 1)
    unit = jnp.ldexp(jnp.ones_like(mass), jnp.maximum(exponent, kind.minexp))
    coarse = jnp.round(jax.lax.stop_gradient(windows) / unit) * unit
    return jnp.stack([coarse, windows - coarse], axis=1)


def spread(grid: Grid, places: Places, weights: Array, rounding: Array) -> Array:
    """The weights on the nodes that give each interpolant the same sum as the points do.

    Tied points would round the same way at every addition. So runs of points are joined by Kahan's
    sum, and if a run could exceed the relative `rounding`, its leading digits are added exactly.
    """
    dim = places.offsets.shape[1]
    block, shape = _block_size(grid, dim), (grid.size,) * dim
    lengths = _TUNING.runs_in_float32 if weights.dtype.itemsize < 8 else _TUNING.runs_in_float64
    length = lengths[grid.size**dim > _TUNING.large_grid]
    is_tight = largest_in_batch(jnp.int32(rounding < length * jnp.finfo(weights.dtype).eps)) > 0
    axes = tuple(range(1, dim + 1))
    layout = jax.lax.ScatterDimensionNumbers((*axes, dim + 1), (), axes)

    def of_run(is_split: bool, run: tuple[Places, Array]) -> Array:
        mass = jnp.sum(jnp.abs(run[1]))

        @jax.checkpoint
        def updates(offsets: Array, weights: Array) -> Array:
            windows = _windows(offsets, weights, grid.order)
            return _with_exact_part(windows, mass) if is_split else windows[:, None]

        def add(total: Array, part: tuple[Places, Array]) -> tuple[Array, None]:
            (corners, offsets), weights = part
            new = updates(offsets, weights)
            return jax.lax.scatter_add(total, corners, new, layout, mode="promise_in_bounds"), None

        parts = jax.lax.scan(add, jnp.zeros((1 + is_split, *shape), weights.dtype), run)[0]
        return functools.reduce(jnp.add, parts)

    def of_runs(is_split: bool) -> Array:
        def join(state: tuple[Array, Array], run: tuple[Places, Array]) -> tuple[tuple, None]:
            term = of_run(is_split, run) - state[1]
            total = state[0] + term
            return (total, jax.lax.stop_gradient((total - state[0]) - term)), None

        return jax.lax.scan(join, (jnp.zeros(shape, weights.dtype),) * 2, runs)[0][0]

    blocks = math.ceil(len(weights) / math.ceil(len(weights) / length) / block)
    runs = in_chunks(in_chunks((places, weights), block, zeros=True), blocks, zeros=True)
    if weights.dtype.itemsize < 8:  # nearly always tight, so the other way is not worth compiling
        return of_runs(is_split=True)
    return jax.lax.cond(is_tight, lambda: of_runs(is_split=True), lambda: of_runs(is_split=False))


def interpolate(grid: Grid, places: Places, values: Array) -> Array:
    """The interpolant of the values on the nodes, at each point."""
    count, dim = places.offsets.shape
    layout = jax.lax.GatherDimensionNumbers(tuple(range(1, dim + 1)), (), tuple(range(dim)))

    @jax.checkpoint
    def of_block(part: Places) -> Array:
        window = (grid.order,) * dim
        near = jax.lax.gather(values, part.corners, layout, window, mode="promise_in_bounds")
        for axis in range(dim):
            factor = lagrange_weights(part.offsets[:, axis], grid.order)
            near = jnp.einsum("nj,nj...->n...", factor, near, precision="highest")
        return near

    # A gradient adds up one grid for each block, so a large grid takes large blocks.
    block = max(_block_size(grid, dim), values.size // grid.order**dim)
    blocks = in_chunks(places, min(block, count), zeros=True)
    return joined(jax.lax.map(of_block, blocks), count)

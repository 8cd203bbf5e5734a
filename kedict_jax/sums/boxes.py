"""The box that a grid covers: a step that meets the tolerance, and a place among the points.

A mixture of Gaussians is a mean of waves exp(iω·(x − y)). Central Lagrange interpolation never
amplifies a wave, so the errors of its 2d uses, in each coordinate of x and of y, at most add up.
That bounds the error at every pair of points, whatever the data.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.linalg.dense import matmul
from kedict_jax.sums.spreading import Grid, Places, wave_error


class _Tuning(NamedTuple):
    coarsest: float = 1e-4  # a larger share of K(x, x) as the error would spoil the derivatives
    step_bits: int = 4  # so few that a step's multiples are exact
    octaves: int = 16  # of steps that are tried, below the shortest length
    steps_in_octave: int = 8  # as many as those bits can tell apart
    sample: int = 1024  # points that decide where the box lies
    margin: float = 0.9  # of the box's width holds that sample, and the rest its neighbours


_TUNING = _Tuning()


class Gaussians(NamedTuple):
    """The terms of a kernel: their amplitudes, and their (terms, d) widths along the axes.

    `shares` are the amplitudes without the user's factors, in which a derivative may be taken even
    at zero. `length`, of shape (d,), gives the ratios between the steps along the axes.
    """

    amplitudes: Array
    shares: Array
    widths: Array
    length: Array


class Box(NamedTuple):
    """The central window lies `shift` steps from `origin`. All three have shape (d,)."""

    step: Array
    origin: Array
    shift: Array


def error_bounds(widths: Array, steps: Array, order: int) -> Array:
    """The most by which each of the (m, d) steps misses each Gaussian, rounding aside."""
    moment = math.prod(range(1, order, 2))  # E ω^order for a Gaussian of width 1
    ratios = jnp.minimum(steps[:, None] / widths[None], 4)  # from there on the cap of 2 holds
    return jnp.minimum(2 * wave_error(order) * moment * jnp.sum(ratios**order, axis=-1), 2)


def largest_step(terms: Gaussians, error: Array, order: int) -> tuple[Array, Array]:
    """A step whose bound is within `error` or within rounding, and whether there is one."""
    dtype = terms.length.dtype
    error = jnp.maximum(error, jnp.finfo(dtype).eps * jnp.sum(terms.amplitudes))
    tried = 2.0 ** -np.arange(0, _TUNING.octaves, 1 / _TUNING.steps_in_octave)
    mantissas, exponents = jnp.frexp(tried.astype(dtype)[:, None] * terms.length[None])
    steps = jnp.ldexp(jnp.floor(mantissas * 2**_TUNING.step_bits), exponents - _TUNING.step_bits)
    bounds = error_bounds(terms.widths, steps, order)
    is_fine = (matmul(bounds, terms.amplitudes) <= error) & jnp.all(steps > 0, axis=1)
    is_fine &= matmul(bounds, terms.shares) <= _TUNING.coarsest
    return steps[jnp.argmax(is_fine)], jnp.any(is_fine)


def _reach(grid: Grid) -> int:
    """The windows on each side of the central one."""
    return (grid.size - grid.order) // 2


def _busiest(values: Array, width: Array) -> Array:
    """The middle of the most values that an interval of this width can hold."""
    values = jnp.sort(values)
    ends = jnp.sum(values[None, :] <= values[:, None] + width, axis=1)
    first = jnp.argmax(ends - jnp.arange(len(values)))
    return values[first] / 2 + values[ends[first] - 1] / 2


def placed(grid: Grid, step: Array, points: Array) -> Box:
    """A box around all the points, or else where a sample of them is densest."""
    width = 2 * _reach(grid) * step
    sample = points[:: math.ceil(len(points) / _TUNING.sample)]
    busiest = jnp.stack(
        [_busiest(*pair) for pair in zip(sample.T, _TUNING.margin * width, strict=True)]
    )
    low, high = jnp.min(points, axis=0), jnp.max(points, axis=0)
    centre = jnp.where(high - low <= width, low / 2 + high / 2, busiest)
    # Either way x − origin is exact in the box: for a distant centre, by Sterbenz's lemma.
    origin = jnp.where(jnp.abs(centre) > 2 * width, centre, 0)
    return Box(step, origin, jnp.round((centre - origin) / step))


def locate(grid: Grid, box: Box, points: Array) -> tuple[Places, Array]:
    """Each point's place, and whether it is in the box. One that is not gets a harmless place."""
    step, origin, shift = (part[None] for part in box)
    moved = points - origin
    cells = jnp.round(moved / step)
    is_inside = jnp.all(jnp.abs(cells - shift) <= _reach(grid), axis=1)
    corners, gaps = (
        jnp.where(is_inside[:, None], part, 0)
        for part in (cells - shift + _reach(grid), moved - cells * step)
    )
    return Places(corners.astype(jnp.int32), gaps / step), is_inside

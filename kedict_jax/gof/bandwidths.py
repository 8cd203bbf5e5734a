"""Gaussian kernels of many widths, and one score from all of them.

Nothing here reads which sample a point is from, so the permutation test stays exact.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.gof.permutations import Pool, in_tiles
from kedict_jax.runtime.staging import namespace
from kedict_jax.special.elementary import safe_sqrt, squared_distance
from kedict_jax.special.order_statistics import median, median_size

BANDWIDTHS = 10

_WIDEST = 4  # in median distances from the centre
_NARROWEST = 0.5  # in median distances to the nearest other point
_LEAST_RATIO = 8  # of the widest to the narrowest
_FURTHEST = 1e15  # keeps a squared distance finite in float32
_LEAST_SPREAD = 8  # in rounding errors: a bandwidth whose statistic varies less says nothing


def standardised(points: Any) -> Any:
    """The points about their median, in units of each column's and then of a row's typical size."""
    xp = namespace(points)
    offsets = points - median(points)[None]
    offsets = xp.clip(offsets / median_size(offsets, 1)[None], -_FURTHEST, _FURTHEST)
    return offsets / xp.sqrt(median_size((offsets**2).sum(axis=1), 1))


def squared_distances(rows: Array, columns: Array) -> Array:
    one = jnp.ones((), rows.dtype)
    return jax.vmap(lambda x: jax.vmap(lambda y: squared_distance(x, y, one))(columns))(rows)


def squared_bandwidths(pool: Pool) -> Array:
    """A geometric ladder, from the gaps between standardised points to beyond their spread."""

    def nearest(rows: Array) -> Array:
        squares = squared_distances(rows, pool.points)
        return jnp.min(jnp.where(squares > 0, squares, jnp.inf), axis=1)

    gaps = jax.lax.map(nearest, in_tiles(pool.points)).ravel()
    gap = median_size(jnp.where(pool.is_real & (gaps < jnp.inf), gaps, 0), 1)
    ratio = jnp.minimum(gap * (_NARROWEST / _WIDEST) ** 2, _LEAST_RATIO**-2)
    return _WIDEST**2 * ratio ** np.linspace(0, 1, BANDWIDTHS, dtype=gap.dtype)


def fused(forms: Array, rounding: Array) -> tuple[Array, Array]:
    """For each column, the soft maximum over rows of its z-score; and the rounding error of that.

    The observed column counts in each mean and spread like any other.
    """
    offsets = forms - jnp.mean(forms, axis=1, keepdims=True)
    spread = safe_sqrt(jnp.mean(offsets**2, axis=1, keepdims=True))
    spread = jnp.where(spread < _LEAST_SPREAD * rounding, jnp.inf, spread)
    scores = offsets / spread
    top = jnp.max(scores, axis=0)
    return top + jnp.log(jnp.mean(jnp.exp(scores - top[None]), axis=0)), rounding / jnp.min(spread)

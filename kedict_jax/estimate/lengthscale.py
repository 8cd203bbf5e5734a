"""The median heuristic."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import default_key, is_traced
from kedict_jax.core.compiled import compiled
from kedict_jax.measures.empirical import Empirical, as_data
from kedict_jax.numerics.robust import typical_size

_PAIRS = 4096


def median_lengthscale(data: Any, key: Array | None = None) -> Array:
    """The median distance between data points, from a subsample, in the units of each column.

    Tied values are left out, so that rounded or discrete data get a usable answer.

    >>> print(median_lengthscale([0, 0, 0, 0, 0, 0, 0, 2]))
    2.0
    """
    sample = as_data(data, "data")
    check_spread(sample.points, "data")
    return _median_lengthscale(sample, default_key(key))


def check_spread(points: Array, name: str) -> None:
    if is_traced(points):
        return
    with jax.ensure_compile_time_eval():
        constant = np.flatnonzero(points.max(axis=0) == points.min(axis=0))
    if len(constant):
        where = f" in column {constant[0]}" if points.ndim > 1 else ""
        raise ValueError(f"{name} is constant{where}, so no spread can be estimated from it")


def lengthscale_from(gaps: Array, fallback: Array) -> Array:
    """Each column's typical gap, times the typical length of a row in those units."""
    scales = typical_size(gaps)
    scales = jnp.where(jnp.isnan(scales), fallback, scales)
    if gaps.shape[1] == 1:
        return scales
    return scales * jnp.nan_to_num(
        typical_size(jnp.linalg.norm(gaps / scales[None], axis=1)), nan=1
    )


@compiled
def _median_lengthscale(sample: Empirical, key: Array) -> Array:
    points, count = sample.atoms()[0], len(sample.points)
    if sample.weights is None and 1 < count <= 90:
        first, second = (points[index] for index in np.triu_indices(count, 1))
    else:
        first, second = sample.draw(key, 2 * _PAIRS).reshape(2, _PAIRS, -1)
    return lengthscale_from(first - second, jnp.ptp(points, axis=0)).reshape(sample.event_shape)

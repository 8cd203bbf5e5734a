"""The median heuristic."""

from typing import Any

import jax
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_point_set, default_key
from kedict_jax.core.staging import is_traced, staged, to_device, to_host
from kedict_jax.core.types import ArrayLike
from kedict_jax.estimate.rows import Rows
from kedict_jax.measures.empirical import Empirical, as_data
from kedict_jax.special.elementary import safe_sqrt
from kedict_jax.special.order_statistics import median_size

_PAIRS = 4096
_MOST_FOR_ALL_PAIRS = 90  # points, which have about that many pairs


def median_lengthscale(data: ArrayLike | Empirical, key: Array | int | None = None) -> Array:
    """The median distance between data points, in the units of each column.

    Each column's median gap is multiplied by the median distance in those units. Tied values are
    left out, so that rounded or discrete data get a usable answer.

    Args:
        data: The sample, of shape (n,) or (n, d), or an `Empirical`.
        key: A random key or a seed, for the 4,096 pairs that stand for weighted data or for more
            than 90 points.

    Returns:
        A lengthscale for each column, in the shape of one point.

    Raises:
        ValueError: If a column is constant.

    Examples:
        >>> print(estimate.median_lengthscale([0, 0, 0, 0, 0, 0, 0, 2]))
        2.0
    """
    sample = as_data(data, "data")
    check_spread(sample.points, "data")
    return to_device(_median_lengthscale(sample, default_key(key)))


def check_spread(points: Array, name: str) -> None:
    if is_traced(points):
        return
    points = to_host(points)
    with jax.ensure_compile_time_eval():
        constant = np.flatnonzero(points.max(axis=0) == points.min(axis=0))
    if len(constant):
        where = f" in column {constant[0]}" if points.ndim > 1 else ""
        raise ValueError(f"{name} is constant{where}, so no spread can be estimated from it")


def lengthscale_from(gaps: Any, fallback: Any, band: float = 0) -> Any:
    """Each column's typical gap, times the typical length of a row in those units."""
    scales = median_size(gaps, fallback, band)
    if gaps.shape[1] == 1:
        return scales
    return scales * median_size(safe_sqrt(((gaps / scales[None]) ** 2).sum(axis=1)), 1, band)


def column_ranges(sample: Empirical) -> Any:
    points = as_point_set(to_host(sample.points), "points")
    return to_host(points.max(axis=0) - points.min(axis=0))


@staged
def _median_lengthscale(sample: Empirical, key: Array) -> Any:
    count = len(sample.points)
    if sample.weights is None and 1 < count <= _MOST_FOR_ALL_PAIRS:
        points = as_point_set(to_host(sample.points, np.inf), "data")
        first, second = (points[index] for index in np.triu_indices(count, 1))
    else:
        rows = Rows(to_host(sample), None, np.int32(count), sample.weights is not None)
        first, second = rows.subsample(key, 2 * _PAIRS)[1].reshape(2, _PAIRS, -1)
    return lengthscale_from(first - second, column_ranges(sample)).reshape(sample.event_shape)

"""The median heuristic."""

import jax
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_point_set, default_key
from kedict_jax.core.types import ArrayLike
from kedict_jax.estimate.rows import Rows
from kedict_jax.measures.empirical import Empirical, as_data
from kedict_jax.runtime.staging import namespace, staged, to_device, to_host
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num
from kedict_jax.special.elementary import safe_sqrt
from kedict_jax.special.order_statistics import median_size

_PAIRS = 4096  # their median is within about 2% of that of all pairs
_MOST_FOR_ALL_PAIRS = 90  # points, which have about that many pairs


def median_lengthscale(data: ArrayLike | Empirical, key: Array | int | None = None) -> Array:
    """The median distance between data points, in the units of each column.

    Each column's median gap is multiplied by the median distance in those units. Where most pairs
    are tied, as in rounded data or counts, a small gap that is not zero stands in. A constant
    column adds nothing to a distance, and gets the gap 1.

    Args:
        data: The sample, of shape (n,) or (n, d), or an `Empirical`.
        key: A random key or a seed, for the 4,096 pairs that stand for weighted data or for more
            than 90 points.

    Returns:
        A lengthscale for each column, in the shape of one point.

    Raises:
        ValueError: If all points are equal.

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
        if (points.max(axis=0) == points.min(axis=0)).all():
            raise ValueError(f"{name} is constant, so no spread can be estimated from it")


def lengthscale_from(gaps: Num, fallback: Num, band: float = 0) -> Num:
    """Each column's typical gap, times the typical length of a row in those units."""
    scales = median_size(gaps, fallback, band)
    if gaps.shape[1] == 1:
        return scales
    return scales * median_size(safe_sqrt(((gaps / scales[None]) ** 2).sum(axis=1)), 1, band)


def column_ranges(sample: Empirical) -> Num:
    """Those of the points, with 1 for a constant column."""
    points = as_point_set(to_host(sample.points), "points")
    ranges = to_host(points.max(axis=0) - points.min(axis=0))
    return namespace(ranges).where(ranges > 0, ranges, 1)


@staged
def _median_lengthscale(sample: Empirical, key: Array) -> Num:
    count = len(sample.points)
    if sample.weights is None and 1 < count <= _MOST_FOR_ALL_PAIRS:
        points = as_point_set(to_host(sample.points, np.inf), "data")
        first, second = (points[index] for index in np.triu_indices(count, 1))
    else:
        rows = Rows.of(to_host(sample))
        first, second = rows.subsample(key, 2 * _PAIRS).points.reshape(2, _PAIRS, -1)
    return lengthscale_from(first - second, column_ranges(sample)).reshape(sample.event_shape)

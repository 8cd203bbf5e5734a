"""Measures of centre and spread that survive outliers and ties. They run on the host too."""

from typing import Any

import numpy as np

from kedict_jax.core.staging import namespace


def _middle(ordered: Any, counts: Any, band: float = 0) -> Any:
    """The median of the first `counts` entries of each sorted column.

    With a `band` it is the mean of that share of them around the median, which varies smoothly.
    """
    xp = namespace(ordered)
    ranks = np.arange(len(ordered), dtype=ordered.dtype).reshape(-1, *[1] * (ordered.ndim - 1))
    counts = xp.asarray(counts, ordered.dtype)[None]
    central = abs(2 * ranks - (counts - 1)) <= 1 + band * counts
    return xp.where(central, ordered, 0).sum(axis=0) / central.sum(axis=0, dtype=ordered.dtype)


def median(points: Any) -> Any:
    """The median of each column."""
    return _middle(namespace(points).sort(points, axis=0), np.full(points.shape[1:], len(points)))


def median_size(gaps: Any, fallback: Any, band: float = 0) -> Any:
    """The median size of the entries of each column that are not zero; `fallback` if all are."""
    xp = namespace(gaps, fallback)
    counted = abs(gaps) > 0
    counts = counted.sum(axis=0)
    sizes = xp.sort(xp.where(counted, abs(gaps), np.inf), axis=0)
    return xp.where(counts > 0, _middle(sizes, xp.maximum(counts, 1), band), fallback)


def mean_absolute_deviation(points: Any, weights: Any = None) -> Any:
    """The mean absolute deviation of each coordinate, or 1 where there is none."""
    xp = namespace(points, weights)
    weights = xp.ones_like(points[:, :1]) if weights is None else abs(weights)[:, None]
    shares = weights / weights.sum()
    offsets = points - points[:1]  # exactly zero in a constant column
    spread = (shares * abs(offsets - (shares * offsets).sum(axis=0)[None])).sum(axis=0)
    return xp.where(spread > 0, spread, 1)

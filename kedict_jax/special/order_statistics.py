"""Measures of centre and spread that survive outliers and ties. They run on the host too."""

from typing import TypeVar

import numpy as np

from kedict_jax.runtime.staging import namespace
from kedict_jax.runtime.types import Num, Scalar

A = TypeVar("A", bound=Num)


def _around(ordered: A, middle: Num, width: Num) -> A:
    """The mean of each sorted column over `width` ranks around `middle`, or the nearest ones."""
    xp = namespace(ordered)
    ranks = np.arange(len(ordered), dtype=ordered.dtype).reshape(-1, *[1] * (ordered.ndim - 1))
    central = abs(2 * (ranks - middle[None])) <= 1 + width[None]
    return xp.where(central, ordered, 0).sum(axis=0) / central.sum(axis=0, dtype=ordered.dtype)


def median(points: A) -> A:
    """The median of each column."""
    ordered, count = namespace(points).sort(points, axis=0), len(points)
    return ordered[(count - 1) // 2] / 2 + ordered[count // 2] / 2


def median_size(gaps: A, fallback: Scalar, band: float = 0) -> A:
    """The median size of the entries of each column, or `fallback` if all are zero.

    Where many are zero it is at least the lowest decile of the others. Their median would not do:
    among tied values, most gaps that are not zero can be those to outliers. With a `band` it is a
    mean over that share of the entries, which varies smoothly.
    """
    xp = namespace(gaps, fallback)
    sizes = xp.abs(gaps)
    counted = sizes > 0
    counts = counted.sum(axis=0, dtype=gaps.dtype)
    sizes = xp.sort(xp.where(counted, sizes, np.inf), axis=0)
    rank = xp.maximum(counts - (len(gaps) + 1) / 2, xp.floor(counts / 10))
    width = xp.minimum(band * counts, 2 * rank)
    return xp.where(counts > 0, _around(sizes, rank, width), fallback)


def mean_absolute_deviation(points: A, weights: Num | None = None) -> A:
    """The mean absolute deviation of each coordinate, or 1 where there is none."""
    xp = namespace(points, weights)
    weights = xp.ones_like(points[:, :1]) if weights is None else xp.abs(weights)[:, None]
    shares = weights / weights.sum()
    offsets = points - points[:1]  # exactly zero in a constant column
    spread = (shares * abs(offsets - (shares * offsets).sum(axis=0)[None])).sum(axis=0)
    return xp.where(spread > 0, spread, 1)

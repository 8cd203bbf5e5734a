"""A rough split of a sample into clusters, one for each component of a mixture."""

from typing import NamedTuple

import numpy as np

from kedict_jax.linalg.dense import matmul
from kedict_jax.runtime.staging import dense, detached, namespace
from kedict_jax.runtime.types import Num
from kedict_jax.special.order_statistics import median, median_size

_LLOYD_ROUNDS = 5  # the clusters begin as slices, which are nearly right


class Clusters(NamedTuple):
    """The `axis` is the main one of the sample."""

    centres: Num
    spreads: Num  # the typical gap between two points of each
    residuals: Num  # of each point, from its centre
    axis: Num


@dense
def clusters_of(points: Num, count: int, has_outliers: bool) -> Clusters:
    """k-medians, from equal slices along the main axis, in whose order they stay.

    Any outliers get a further cluster: the most diffuse, which is left out.
    """
    count += has_outliers
    xp, centre = namespace(points), median(points)
    units = median_size(points[1:] - points[:-1], 1)
    scaled = detached((points - centre[None]) / units[None])
    bounded = xp.clip(scaled, -2, 2)
    axis = xp.linalg.eigh(matmul(bounded.T, bounded))[1][:, -1]
    labels = xp.argsort(xp.argsort(matmul(bounded, axis))) * count // len(points)

    def medians(values: Num) -> Num:
        """Of each cluster. An empty one has none."""
        members = labels[:, None, None] == np.arange(count)[None, :, None]
        ordered = xp.sort(xp.where(members, values[:, None], np.inf), axis=0)
        return xp.take_along_axis(ordered, members.sum(axis=0, keepdims=True) // 2, axis=0)[0]

    for _ in range(_LLOYD_ROUNDS):
        labels = xp.argmin(abs(scaled[:, None] - medians(scaled)[None]).sum(axis=2), axis=1)
    centres = xp.where(xp.isfinite(found := medians(points)), found, centre[None])
    spreads = 2**0.5 * medians(abs(residuals := points - centres[labels]))
    spreads = xp.where(xp.isfinite(spreads) & (spreads > 0), spreads, units[None] / count)
    kept = np.arange(count - has_outliers)
    if has_outliers:
        members = (labels[:, None] == np.arange(count)[None]).sum(axis=0, dtype=points.dtype)
        kept = kept + (kept >= xp.argmin(xp.log(members) - xp.log(spreads).sum(axis=1)))
    return Clusters(centres[kept], spreads[kept], residuals, axis / units)

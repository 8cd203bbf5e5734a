"""The centre and the covariance of the bulk of a sample, which a linear map carries along."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from jax import Array

from kedict_jax.estimate.clusters import clusters_of
from kedict_jax.estimate.rows import Rows
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure
from kedict_jax.measures.gaussian import NormalFamily
from kedict_jax.measures.mixture import Mixture
from kedict_jax.runtime.staging import dense, detached, fori_loop, namespace
from kedict_jax.runtime.types import Index, Num
from kedict_jax.special.order_statistics import median, median_size


@dataclass(frozen=True)
class Shaping:
    """A rough start that resists outliers, and reweighting until that start is forgotten."""

    rows: int = 2047  # their covariance is within 20% in twenty dimensions
    rotations: int = 3  # each finds directions that are thinner by a further order or two
    reweightings: int = 20
    tail: float = 1e-3  # of a Gaussian, where a row's weight has fallen to a half


SHAPING = Shaping()


class Shape(NamedTuple):
    """The covariance is `units` `correlation` `units`, for the columns' own spreads."""

    centre: Num
    units: Num
    correlation: Num

    @property
    def covariance(self) -> Num:
        return self.correlation * self.units[:, None] * self.units[None]


def has_full_covariance(P: Measure) -> bool:
    parts = P.components if isinstance(P, Mixture) else [P]
    return P.event_size > 1 and any(
        isinstance(Q, NormalFamily) and Q.cov is not None for Q in parts
    )


def typical_points(P: Measure, rows: Rows, key: Array, has_outliers: bool) -> Num:
    """Some of the rows; for a mixture, less the centres of their clusters."""
    points = rows.subsample(key, SHAPING.rows).points
    if not isinstance(P, Mixture):
        return points
    return clusters_of(points, len(P.components), has_outliers).residuals


@dense
def robust_shape(points: Num) -> Shape:
    """A redescending M-estimate, from medians along the principal axes of the spatial signs."""
    xp, dim = namespace(points), points.shape[1]
    origin = median(detached(points))
    units = median_size(detached(points) - origin[None], 1)
    eps = float(np.finfo(points.dtype).eps)
    z = xp.clip((points - origin[None]) / units[None], -1 / eps, 1 / eps)
    cut = float(scipy.special.chdtri(dim, SHAPING.tail) / scipy.special.chdtri(dim, 0.5))

    def rotate(_: Index, x: Num) -> Num:
        signs = x / xp.maximum((x**2).sum(axis=1, keepdims=True), dim) ** 0.5
        x = matmul(x, xp.linalg.eigh(matmul(signs.T, signs))[1])
        x = x - median(x)[None]
        return x / median_size(x, 1)[None]

    def moments(squares: Num) -> tuple[Num, Num]:
        weights = 1 / (1 + xp.minimum(squares / (cut * median_size(squares, 1)), 100) ** 8)
        weights = xp.where(weights > eps**0.5, weights, 0)[:, None]
        centre = (weights * z).sum(axis=0) / weights.sum()
        offsets = (z - centre[None]) * weights
        matrix = matmul(offsets.T, offsets) / (weights**2).sum()
        return centre, matrix + np.eye(dim, dtype=z.dtype) * (10 * dim * eps * (1 + matrix))

    def reweight(_: Index, state: tuple[Num, Num]) -> tuple[Num, Num]:
        offsets = z - state[0][None]
        return moments((offsets * matmul(offsets, xp.linalg.inv(state[1]))).sum(axis=1))

    rough = (fori_loop(SHAPING.rotations, rotate, detached(z)) ** 2).sum(axis=1)
    centre, matrix = fori_loop(SHAPING.reweightings, reweight, moments(rough))
    return Shape(origin + units * centre, units, matrix)

"""A cheap model of the log posterior around one mode: a Gaussian process, and any walls."""

import functools
from typing import NamedTuple

import numpy as np
import scipy

from kedict_jax.bq.evidence.modes import Mode
from kedict_jax.bq.evidence.tuning import TUNING

# Places in the lists of lengths, nuggets and ridges.
Setting = tuple[int, ...]
_OPTIONS = TUNING.lengths, TUNING.nuggets, TUNING.ridges


def _quadratics(u: np.ndarray) -> np.ndarray:
    i, j = np.triu_indices(u.shape[1])
    return np.column_stack([np.ones(len(u)), u, u[:, i] * u[:, j] / 2])


def _trend(frame: Mode, points: np.ndarray) -> np.ndarray:
    """Quadratics for a Gaussian, then terms for heavy tails and for the skew of each parameter."""
    u = frame.whiten(points)
    squares = np.sum(u * u, axis=1, keepdims=True)
    margins = (points - frame.centre) / np.linalg.norm(frame.root, axis=1)
    bends = [np.sqrt(1 + (margins - knot) ** 2) for knot in TUNING.knots]
    return np.hstack([_quadratics(u), np.log1p(squares), np.log1p(squares / 4), *bends])


def _kernel(u: np.ndarray, v: np.ndarray, length: float) -> np.ndarray:
    """The inverse multiquadric, in place since it takes most of the time."""
    gram = scipy.spatial.distance.cdist(u, v, "sqeuclidean")
    gram += (square := length**2 * u.shape[1])
    return np.divide(square**0.5, np.sqrt(gram, out=gram), out=gram)


class Surrogate(NamedTuple):
    """The log density is that of the Gaussian `frame`, plus a trend, plus a sum of kernels.

    `walls` holds the coefficients of a quadratic: the log-odds of lying on their near side.
    """

    frame: Mode
    setting: Setting
    nodes: np.ndarray
    kernel_weights: np.ndarray
    trend_weights: np.ndarray
    walls: np.ndarray | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        u, length = self.frame.whiten(points), TUNING.lengths[self.setting[0]]
        heights = self.frame.height - np.sum(u * u, axis=1) / 2
        heights += _trend(self.frame, points) @ self.trend_weights
        heights += _kernel(u, self.nodes, length) @ self.kernel_weights
        # Far from all nodes the trend may turn upwards.
        heights = np.minimum(heights, self.frame.height + 1)
        if self.walls is None:
            return heights
        # The chance is stretched to reach 1, so that a far wall leaves the bulk exact.
        chances = 1.04 * scipy.special.expit(_quadratics(u) @ self.walls)
        return heights + np.log(np.clip(chances, 1e-9, 1))


def _regression(frame: Mode, start: Setting, points: np.ndarray, heights: np.ndarray, level: float) -> Surrogate:
    """The best of the settings next to `start`, by the leave-one-out errors where the mass is."""
    u, trend = frame.whiten(points), _trend(frame, points)
    values = heights - frame.height + np.sum(u * u, axis=1) / 2
    count, size = trend.shape
    is_quadratic = np.arange(size) < _quadratics(u[:1]).size
    # Deep values matter little and bend most, so they need only be met roughly.
    slack = (1 + np.maximum(level - heights, 0)) ** 4

    @functools.cache
    def whitener(length: float, nugget: float) -> np.ndarray:
        gram = _kernel(u, u, length) + np.diag(nugget * slack)
        return scipy.linalg.lapack.dtrtri(np.linalg.cholesky(gram), lower=True)[0]

    @functools.cache
    def fit(setting: Setting) -> tuple[float, Surrogate]:
        length, nugget, ridge = (each[i] for each, i in zip(_OPTIONS, setting, strict=True))
        inverse = whitener(length, nugget)
        ridges = np.where(is_quadratic, TUNING.ridges[0], ridge)
        q, r = scipy.linalg.qr(np.vstack([inverse @ trend, np.diag(ridges**0.5)]), mode="economic")
        q, white = q[:count], inverse @ values
        weights = inverse.T @ (white - q @ (q.T @ white))
        precisions = np.sum(inverse**2, axis=0) - np.sum((q.T @ inverse) ** 2, axis=0)
        errors = weights / np.maximum(precisions, np.finfo(float).eps)
        importance = np.exp(np.minimum(np.maximum(heights, heights - errors) - level, 0))
        trend_weights = scipy.linalg.solve_triangular(r, q.T @ white)
        return importance @ abs(errors), Surrogate(frame, setting, u, weights, trend_weights)

    best = start
    for axis, options in enumerate(_OPTIONS):
        places = range(max(best[axis] - 1, 0), min(best[axis] + 2, len(options)))
        near = [(*best[:axis], place, *best[axis + 1 :]) for place in places]
        best = min(near, key=lambda setting: fit(setting)[0])
    return fit(best)[1]


def _logistic_regression(features: np.ndarray, labels: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    signed = features * np.where(labels, 1, -1)[:, None]

    def loss(w: np.ndarray) -> tuple[float, np.ndarray]:
        odds = signed @ w
        value = ridges @ w**2 / 2 - scipy.special.log_expit(odds).sum()
        return value, ridges * w - scipy.special.expit(-odds) @ signed

    def hessian(w: np.ndarray) -> np.ndarray:
        chances = scipy.special.expit(signed @ w)
        return signed.T * (chances * (1 - chances)) @ signed + np.diag(ridges)

    return scipy.optimize.minimize(loss, 0 * ridges, jac=True, hess=hessian, method="trust-exact", tol=1e-2).x


def fit_surrogate(
    frame: Mode, points: np.ndarray, heights: np.ndarray, level: float, last: Surrogate | None
) -> Surrogate:
    """A model of these heights, most exact above the `level` that bounds the bulk of the mass."""
    frame = frame._replace(height=heights.max())
    level = min(level, frame.height)
    is_deep = heights < level - TUNING.deepest
    kept = np.flatnonzero(~is_deep)[-TUNING.most_nodes :]
    start = tuple(len(options) // 2 for options in _OPTIONS) if last is None else last.setting
    smooth = _regression(frame, start, points[kept], heights[kept], level)
    # A deep value where the others foretell mass lies behind a wall, whatever number marks it.
    deep = points[is_deep]
    behind = deep[smooth(deep) > level - TUNING.deepest / 4]
    if not len(behind):
        return smooth
    features = _quadratics(frame.whiten(np.vstack([points[kept], behind])))
    dim = points.shape[1]
    ridges = TUNING.wall_ridge * np.where(np.arange(features.shape[1]) > dim, dim**2, 1)
    labels = np.arange(len(features)) < len(kept)
    return smooth._replace(walls=_logistic_regression(features, labels, ridges))

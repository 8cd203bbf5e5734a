"""A cheap model of the log posterior around one mode: a Gaussian process, and any walls."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from kedict_jax.bq.evidence.climb import Mode


@dataclass(frozen=True)
class Model:
    """Leave-one-out errors choose among the first three. Heights are in nats."""

    lengths: tuple[float, ...] = (0.5, 1.0, 2.0, 4.0, 8.0)  # in radii of the bulk
    nuggets: tuple[float, ...] = (1e-12, 1e-9, 1e-6, 1e-4, 1e-2)  # from smooth to kinked
    ridges: tuple[float, ...] = (1e-5, 1e-2, 10.0)  # the trend past quadratics: free to absent
    knots: tuple[float, ...] = (-3.0, -1.5, 0.0, 1.5, 3.0)  # in stds, across the bulk
    deepest: float = 40.0  # below the bulk: deeper values say only that no mass is there
    most_nodes: int = 768  # the time is cubic in them
    wall_ridge: float = 0.03  # walls are sharp, so their log-odds may be steep
    envelope_dof: float = 12.0  # lighter than the proposal's tails, so that it cannot run away
    headroom: float = 0.5  # for a top between the nodes


MODEL = Model()

# Places in the lists of lengths, nuggets and ridges.
Setting = tuple[int, ...]
_OPTIONS = MODEL.lengths, MODEL.nuggets, MODEL.ridges


def _quadratics(u: np.ndarray) -> np.ndarray:
    i, j = np.triu_indices(u.shape[1])
    return np.column_stack([np.ones(len(u)), u, u[:, i] * u[:, j] / 2])


def _trend(frame: Mode, points: np.ndarray) -> np.ndarray:
    """Quadratics for a Gaussian, then terms for heavy tails and for the skew of each parameter."""
    u = frame.whiten(points)
    squares = np.sum(u * u, axis=1, keepdims=True)
    margins = (points - frame.centre) / np.linalg.norm(frame.root, axis=1)
    bends = [np.sqrt(1 + (margins - knot) ** 2) for knot in MODEL.knots]
    return np.hstack([_quadratics(u), np.log1p(squares), np.log1p(squares / 4), *bends])


def _envelope(u: np.ndarray) -> np.ndarray:
    dof = MODEL.envelope_dof
    return -(dof + u.shape[1]) / 2 * np.log1p(np.sum(u * u, axis=1) / dof)


def _kernel(u: np.ndarray, v: np.ndarray, length: float) -> np.ndarray:
    """The inverse multiquadric, in place since it takes most of the time."""
    gram = scipy.spatial.distance.cdist(u, v, "sqeuclidean")
    gram += (square := length**2 * u.shape[1])
    return np.divide(square**0.5, np.sqrt(gram, out=gram), out=gram)


class Surrogate(NamedTuple):
    """The log density is that of the Gaussian `frame`, plus a trend, plus a sum of kernels.

    Far from all nodes the trend may turn upwards, so it is held under a Student envelope whose top
    is `ceiling`. `std` is that of the process at any points. `walls` holds the coefficients of a
    quadratic: the log-odds of lying on their near side.
    """

    frame: Mode
    setting: Setting
    nodes: np.ndarray
    kernel_weights: np.ndarray
    trend_weights: np.ndarray
    ceiling: float
    std: Callable[[np.ndarray], np.ndarray]
    walls: np.ndarray | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        u, length = self.frame.whiten(points), MODEL.lengths[self.setting[0]]
        heights = self.frame.height - np.sum(u * u, axis=1) / 2
        heights += _trend(self.frame, points) @ self.trend_weights
        heights += _kernel(u, self.nodes, length) @ self.kernel_weights
        heights = np.minimum(heights, self.ceiling + _envelope(u))
        if self.walls is None:
            return heights
        # The chance is stretched to reach 1, so that a far wall leaves the bulk exact.
        chances = 1.04 * scipy.special.expit(_quadratics(u) @ self.walls)
        return heights + np.log(np.clip(chances, 1e-9, 1))


def _regression(
    frame: Mode, start: Setting, points: np.ndarray, heights: np.ndarray, level: float
) -> Surrogate:
    """The best of the settings next to `start`, by the leave-one-out errors where the mass is."""
    u, trend = frame.whiten(points), _trend(frame, points)
    values = heights - frame.height + np.sum(u * u, axis=1) / 2
    count, size = trend.shape
    ceiling = np.max(heights - _envelope(u)) + MODEL.headroom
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
        ridges = np.where(is_quadratic, MODEL.ridges[0], ridge)
        q, r = scipy.linalg.qr(np.vstack([inverse @ trend, np.diag(ridges**0.5)]), mode="economic")
        q, white = q[:count], inverse @ values
        weights = inverse.T @ (white - q @ (q.T @ white))
        precisions = np.sum(inverse**2, axis=0) - np.sum((q.T @ inverse) ** 2, axis=0)
        errors = weights / np.maximum(precisions, np.finfo(float).eps)
        importance = np.exp(np.minimum(np.maximum(heights, heights - errors) - level, 0))
        trend_weights = scipy.linalg.solve_triangular(r, q.T @ white)

        def std(points: np.ndarray) -> np.ndarray:
            seen = inverse @ _kernel(u, frame.whiten(points), length)
            free = scipy.linalg.solve_triangular(r, _trend(frame, points).T, trans="T") - q.T @ seen
            shares = 1 - np.sum(seen**2, axis=0) + np.sum(free**2, axis=0)
            amplitude = np.average(errors**2 * precisions, weights=importance)
            return np.sqrt(np.maximum(amplitude * shares, 0))

        surrogate = Surrogate(frame, setting, u, weights, trend_weights, ceiling, std)
        return importance @ abs(errors), surrogate

    best = start
    for axis, options in enumerate(_OPTIONS):
        places = range(max(best[axis] - 1, 0), min(best[axis] + 2, len(options)))
        near = [(*best[:axis], place, *best[axis + 1 :]) for place in places]
        best = min(near, key=lambda setting: fit(setting)[0])
    return fit(best)[1]


def _logistic_regression(
    features: np.ndarray, labels: np.ndarray, ridges: np.ndarray
) -> np.ndarray:
    signed = features * np.where(labels, 1, -1)[:, None]

    def loss(w: np.ndarray) -> tuple[float, np.ndarray]:
        odds = signed @ w
        value = ridges @ w**2 / 2 - scipy.special.log_expit(odds).sum()
        return value, ridges * w - scipy.special.expit(-odds) @ signed

    def hessian(w: np.ndarray) -> np.ndarray:
        chances = scipy.special.expit(signed @ w)
        return signed.T * (chances * (1 - chances)) @ signed + np.diag(ridges)

    start = np.zeros(len(ridges))
    return scipy.optimize.minimize(loss, start, (), "trust-exact", True, hessian, tol=1e-2).x


def fit_surrogate(
    frame: Mode, points: np.ndarray, heights: np.ndarray, level: float, last: Surrogate | None
) -> Surrogate:
    """A model of these heights, most exact above the `level` that bounds the bulk of the mass."""
    frame = frame._replace(height=heights.max())
    level = min(level, frame.height)
    is_deep = level - heights > MODEL.deepest
    kept = np.flatnonzero(~is_deep)[-MODEL.most_nodes :]
    start = tuple(len(options) // 2 for options in _OPTIONS) if last is None else last.setting
    smooth = _regression(frame, start, points[kept], heights[kept], level)
    # A deep value where the others foretell mass lies behind a wall, whatever number marks it.
    deep = points[is_deep]
    behind = deep[smooth(deep) > level - MODEL.deepest / 4]
    if not len(behind):
        return smooth
    features = _quadratics(frame.whiten(np.vstack([points[kept], behind])))
    dim = points.shape[1]
    # A wall is taken to be flat unless the nodes show that it bends.
    ridges = MODEL.wall_ridge * np.where(np.arange(features.shape[1]) > dim, dim**2, 1)
    labels = np.arange(len(features)) < len(kept)
    return smooth._replace(walls=_logistic_regression(features, labels, ridges))

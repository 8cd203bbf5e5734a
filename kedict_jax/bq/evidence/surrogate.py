"""A cheap model of the log posterior around one mode: a Gaussian process, and any walls."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from kedict_jax.bq.evidence.climb import Mode


@dataclass(frozen=True)
class Model:
    """Leave-one-out errors choose among the first four. Heights are in nats."""

    lengths: tuple[float, ...] = (0.5, 1.0, 2.0, 4.0, 8.0)  # in radii of the bulk
    nuggets: tuple[float, ...] = (1e-12, 1e-9, 1e-6, 1e-4, 1e-2)  # from smooth to kinked
    ridges: tuple[float, ...] = (1e-5, 1e-2, 10.0)  # the trend past polynomials: free to absent
    degrees: tuple[int, ...] = (4, 2)  # the square of a bent residual is a quartic
    knots: tuple[float, ...] = (-3.0, -1.5, 0.0, 1.5, 3.0)  # in stds, across the bulk
    deepest: float = 40.0  # below the bulk: deeper values say only that no mass is there
    fringe: float = 10.0  # below the bulk: a wall further out cuts off no mass
    most_terms: int = 210  # a quartic has this many in six dimensions
    sure_std: float = 0.1  # a height known this well needs no bound
    most_nodes: int = 768  # the time is cubic in them
    wall_ridge: float = 0.03  # walls are sharp, so their log-odds may be steep
    envelope_dof: float = 12.0  # lighter than the proposal's tails, so that it cannot run away
    headroom: float = 0.5  # for a top between the nodes


MODEL = Model()

# Places in the lists of lengths, nuggets, ridges and degrees.
Setting = tuple[int, ...]
_OPTIONS = MODEL.lengths, MODEL.nuggets, MODEL.ridges, MODEL.degrees


def polynomials(u: np.ndarray, degree: int) -> np.ndarray:
    """All monomials up to a degree, the lowest first."""
    columns: dict[tuple[int, ...], np.ndarray] = {(): np.ones(len(u))}
    for order in range(1, degree + 1):
        for axes in itertools.combinations_with_replacement(range(u.shape[1]), order):
            columns[axes] = columns[axes[:-1]] * u[:, axes[-1]]
    return np.array(list(columns.values())).T


def _trend(frame: Mode, points: np.ndarray, degree: int) -> np.ndarray:
    """Polynomials, then terms for heavy tails and for the skew of each parameter."""
    u = frame.whiten(points)
    squares = np.sum(u * u, axis=1, keepdims=True)
    margins = (points - frame.centre) / np.linalg.norm(frame.root, axis=1)
    bends = [np.sqrt(1 + (margins - knot) ** 2) for knot in MODEL.knots]
    return np.hstack([polynomials(u, degree), np.log1p(squares), np.log1p(squares / 4), *bends])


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
    is `ceiling`, and under any `limits`, except where its `std` shows it to be sure. `walls` holds
    the coefficients of a quadratic: the log-odds of lying on their near side.
    """

    frame: Mode
    setting: Setting
    nodes: np.ndarray
    kernel_weights: np.ndarray
    trend_weights: np.ndarray
    ceiling: float
    std: Callable[[np.ndarray], np.ndarray]
    walls: np.ndarray | None = None

    def __call__(self, points: np.ndarray, limits: np.ndarray | float = np.inf) -> np.ndarray:
        u, length = self.frame.whiten(points), MODEL.lengths[self.setting[0]]
        heights = self.frame.height - np.sum(u * u, axis=1) / 2
        heights += _trend(self.frame, points, MODEL.degrees[self.setting[3]]) @ self.trend_weights
        heights += _kernel(u, self.nodes, length) @ self.kernel_weights
        bounds = np.minimum(self.ceiling + _envelope(u), limits)
        if len(over := np.flatnonzero(heights > bounds)):
            is_sure = (self.std(points[over]) < MODEL.sure_std) & (self.walls is None)
            is_sure &= heights[over] < self.ceiling
            heights[over[~is_sure]] = bounds[over[~is_sure]]
        if self.walls is None:
            return heights
        # The chance is stretched to reach 1, so that a far wall leaves the bulk exact.
        chances = 1.04 * scipy.special.expit(polynomials(u, 2) @ self.walls)
        return heights + np.log(np.clip(chances, 1e-9, 1))


def _regression(
    frame: Mode, start: Setting, points: np.ndarray, heights: np.ndarray, level: float
) -> Surrogate:
    """The best of the settings next to `start`, by the leave-one-out errors where the mass is."""
    u, (count, dim) = frame.whiten(points), points.shape
    values = heights - frame.height + np.sum(u * u, axis=1) / 2
    ceiling = np.max(heights - _envelope(u)) + MODEL.headroom
    # Deep values matter little and bend most, so they need only be met roughly.
    slack = (1 + np.maximum(level - heights, 0)) ** 4

    @functools.cache
    def whitener(length: float, nugget: float) -> np.ndarray:
        gram = _kernel(u, u, length) + np.diag(nugget * slack)
        return scipy.linalg.lapack.dtrtri(np.linalg.cholesky(gram), lower=True)[0]

    @functools.cache
    def fit(setting: Setting) -> tuple[float, Surrogate]:
        length, nugget, ridge, degree = (each[i] for each, i in zip(_OPTIONS, setting, strict=True))
        inverse, trend = whitener(length, nugget), _trend(frame, points, int(degree))
        is_polynomial = np.arange(trend.shape[1]) < math.comb(dim + int(degree), dim)
        ridges = np.where(is_polynomial, MODEL.ridges[0], ridge)
        q, r = scipy.linalg.qr(np.vstack([inverse @ trend, np.diag(ridges**0.5)]), mode="economic")
        q, white = q[:count], inverse @ values
        weights = inverse.T @ (white - q @ (q.T @ white))
        precisions = np.sum(inverse**2, axis=0) - np.sum((q.T @ inverse) ** 2, axis=0)
        errors = weights / np.maximum(precisions, np.finfo(float).eps)
        importance = np.exp(np.minimum(np.maximum(heights, heights - errors) - level, 0))
        trend_weights = scipy.linalg.solve_triangular(r, q.T @ white)

        def std(points: np.ndarray) -> np.ndarray:
            seen = inverse @ _kernel(u, frame.whiten(points), length)
            terms = _trend(frame, points, int(degree))
            free = scipy.linalg.solve_triangular(r, terms.T, trans="T") - q.T @ seen
            shares = 1 - np.sum(seen**2, axis=0) + np.sum(free**2, axis=0)
            amplitude = np.average(errors**2 * precisions, weights=importance)
            return np.sqrt(np.maximum(amplitude * shares, 0))

        surrogate = Surrogate(frame, setting, u, weights, trend_weights, ceiling, std)
        return importance @ abs(errors), surrogate

    best = start
    fits_quartic = math.comb(dim + max(MODEL.degrees), dim) <= min(MODEL.most_terms, count / 1.5)
    for axis, options in enumerate(_OPTIONS if fits_quartic else _OPTIONS[:-1]):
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
    behind = deep[smooth(deep) > level - MODEL.fringe]
    if not len(behind):
        return smooth
    features = polynomials(frame.whiten(np.vstack([points[kept], behind])), 2)
    dim = points.shape[1]
    # A wall is taken to be flat unless the nodes show that it bends.
    ridges = MODEL.wall_ridge * np.where(np.arange(features.shape[1]) > dim, dim**2, 1)
    labels = np.arange(len(features)) < len(kept)
    return smooth._replace(walls=_logistic_regression(features, labels, ridges))

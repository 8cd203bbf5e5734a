"""Finding the modes of a log density from its values alone, and the Gaussian that fits each.

The coordinates are such that the prior has a spread of about 1.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

LogDensity = Callable[[np.ndarray], np.ndarray]

_FIRST_STD, _WIDEST_STD = 0.2, 1.5
_STENCIL_RADIUS = 0.5  # in standard deviations
_MAX_NEWTON_STEPS, _MAX_TRIALS = 30, 8
_SAME_MODE = 1.5  # standard deviations from a known mode


class Mode(NamedTuple):
    """A Gaussian with the covariance root @ rootᵀ, where the log density is `height`."""

    centre: np.ndarray
    root: np.ndarray
    height: float
    converged: bool = False

    def whiten(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, (points - self.centre).T).T

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.root)[1])


def stencil_size(dim: int) -> int:
    return dim * (dim + 3) // 2


def _quadratic_model(density: LogDensity, mode: Mode, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the negative Hessian in whitened coordinates, by differences."""
    dim = len(mode.centre)
    radius = max(_STENCIL_RADIUS, (100 * eps * abs(mode.height)) ** 0.5)  # clear of rounding
    axes, (rows, columns) = radius * np.eye(dim), np.triu_indices(dim, 1)
    steps = np.vstack([axes, -axes, axes[rows] + axes[columns]])
    rises = density(mode.centre + steps @ mode.root.T) - mode.height
    ahead, behind, corners = np.split(rises, [dim, 2 * dim])
    # Beyond a cliff the density is taken to fall as fast as it changes on the near side.
    mirrored = np.nan_to_num(-abs(np.maximum(ahead, behind)), neginf=-1.0)
    ahead, behind = (np.where(np.isfinite(side), side, mirrored) for side in (ahead, behind))
    corners = np.where(np.isfinite(corners), corners, ahead[rows] + ahead[columns])
    hessian = np.diag(ahead + behind)
    hessian[rows, columns] = hessian[columns, rows] = corners - ahead[rows] - ahead[columns]
    return (ahead - behind) / (2 * radius), -hessian / radius**2


def _line_search(density: LogDensity, mode: Mode, step: np.ndarray, gain: float) -> Mode:
    """Shrinks a step that fails, and stretches one that gains more than the `gain` foreseen."""
    best, length = mode, 1.0
    for _ in range(_MAX_TRIALS):
        (height,) = density((mode.centre + length * step)[None])
        if height > best.height:
            best = mode._replace(centre=mode.centre + length * step, height=height)
            if length < 1 or height - mode.height < 1.2 * gain:
                break
            length *= 2
        elif length > 1 or length * gain < 0.01:
            break
        else:
            length /= 4
    return best


def _newton_step(density: LogDensity, mode: Mode, eps: float) -> Mode:
    gradient, curvature = _quadratic_model(density, mode, eps)
    values, vectors = np.linalg.eigh(curvature)
    # Where the density curves the wrong way, the size of its curvature still sets a scale.
    left, stds, _ = np.linalg.svd(mode.root @ vectors / np.sqrt(np.maximum(abs(values), 1e-3)))
    root = left * np.minimum(stds, _WIDEST_STD)
    change = np.linalg.solve(mode.root, root)
    slope = change.T @ gradient
    gain = slope @ slope / 2
    moved = _line_search(density, mode, root @ slope, gain)
    is_resolved = abs(np.log(np.linalg.svd(change)[1])).max() < np.log(2)
    return Mode(
        moved.centre, root, moved.height, bool(is_resolved and moved.height - mode.height < 0.25)
    )


def _climb(
    density: LogDensity,
    mode: Mode,
    known: list[Mode],
    may_spend: Callable[[int, bool], bool],
    eps: float,
) -> Mode | None:
    """Newton's method, or None if it arrives at a known mode."""
    for _ in range(_MAX_NEWTON_STEPS):
        if mode.converged or not may_spend(stencil_size(len(mode.centre)) + _MAX_TRIALS, not known):
            break
        mode = _newton_step(density, mode, eps)
        if any(np.linalg.norm(other.whiten(mode.centre)) < _SAME_MODE for other in known):
            return None
    return mode


def _is_on_slope_of(density: LogDensity, point: np.ndarray, height: float, mode: Mode) -> bool:
    """Whether the density rises all the way from a point to a mode."""
    shares = np.array([0.25, 0.5, 0.75])[:, None]
    heights = [height, *density(point + shares * (mode.centre - point)), mode.height]
    return all(b >= a - 0.01 for a, b in itertools.pairwise(heights))


def _is_explained_by(point: np.ndarray, height: float, mode: Mode) -> bool:
    """Whether the density has fallen there about as far as the mode's Gaussian has."""
    return bool(mode.height - height >= 0.4 * np.sum(mode.whiten(point) ** 2) - 0.5)


def find_modes(
    density: LogDensity,
    points: np.ndarray,
    heights: np.ndarray,
    may_spend: Callable[[int, bool], bool],
    eps: float,
) -> list[Mode]:
    """Climb from the highest point, then from each that a valley parts from the known modes.

    `may_spend(count, is_first)` says whether the budget has room for more values.
    """
    modes: list[Mode] = []
    dim = points.shape[1]
    for i in np.argsort(-heights)[: np.isfinite(heights).sum()]:
        point, height = points[i], heights[i]
        if any(_is_explained_by(point, height, mode) for mode in modes):
            continue
        if modes and not may_spend(2 * stencil_size(dim) + _MAX_TRIALS, False):
            break
        if any(_is_on_slope_of(density, point, height, mode) for mode in modes):
            continue
        start = Mode(point, _FIRST_STD * np.eye(dim), height)
        found = _climb(density, start, modes, may_spend, eps)
        modes += [] if found is None else [found]
    return modes

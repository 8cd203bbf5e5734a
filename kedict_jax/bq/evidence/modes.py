"""Finding the modes of a log density, from a first look at it."""

import itertools
from collections.abc import Callable

import numpy as np

from kedict_jax.bq.evidence.climb import LogDensity, Mode, climb, stencil_size
from kedict_jax.bq.evidence.tuning import TUNING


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
    order = np.argsort(-heights)[: np.isfinite(heights).sum()]
    anchor = points[order[: len(points) // 10 + 1]].mean(axis=0)
    for i in order:
        point, height = points[i], heights[i]
        if any(_is_explained_by(point, height, mode) for mode in modes):
            continue
        if modes and not may_spend(2 * stencil_size(dim) + TUNING.trials, False):
            break
        if any(_is_on_slope_of(density, point, height, mode) for mode in modes):
            continue
        start = Mode(point, TUNING.first_std * np.eye(dim), height)
        found = climb(density, start, anchor if not modes else point, modes, lambda count: may_spend(count, not modes), eps)
        modes += [] if found is None else [found]
    return modes

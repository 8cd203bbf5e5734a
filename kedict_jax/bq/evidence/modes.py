"""Finding the modes of a posterior, from a first look at the prior."""

import itertools
from dataclasses import dataclass

import numpy as np

from kedict_jax.bq.evidence.climb import Climber, LogDensity, Mode, stencil_size
from kedict_jax.bq.evidence.target import Target


@dataclass(frozen=True)
class Search:
    """The first three are shares of the whole budget."""

    look: float = 0.15  # for one look at the prior
    last_start: float = 0.45  # of a further climb, which then has room to finish
    last_step: float = 0.6  # the rest is needed for the integral
    highest_penalty: float = -1e5  # a plateau above this may be the likelihood itself


SEARCH = Search()


def _penalty_among(values: np.ndarray) -> float:
    """The very low value that recurs most, or else −inf."""
    low = values[np.isfinite(values) & (values <= SEARCH.highest_penalty)]
    levels, counts = np.unique(low, return_counts=True)
    return levels[counts.argmax()] if counts.max(initial=0) > 1 else -np.inf


def _look(target: Target, n: int) -> float:
    """Looks at the prior until a node has mass, and returns the value that marks none."""
    count = round(SEARCH.look * n)
    for start in range(0, len(target.draws) - count + 1, count):
        target(target.draws[start : start + count])
        penalty = _penalty_among(target.values)
        if np.any(np.isfinite(target.values) & (target.values != penalty)):
            return penalty
    raise ValueError(
        f"log_likelihood is {'−inf' if penalty == -np.inf else f'the constant {penalty:g} or −inf'}"
        f" at all of the first {len(target.points)} nodes: raise n, or narrow the prior"
    )


def _is_on_slope_of(density: LogDensity, point: np.ndarray, height: float, mode: Mode) -> bool:
    """Whether the density rises all the way from a point to a mode."""
    shares = np.array([0.25, 0.5, 0.75])[:, None]
    heights = [height, *density(point + shares * (mode.centre - point)), mode.height]
    return all(b >= a - 0.01 for a, b in itertools.pairwise(heights))


def _is_explained_by(point: np.ndarray, height: float, mode: Mode) -> bool:
    """Whether the density has fallen there about as far as the mode's Gaussian has."""
    return bool(mode.height - height >= 0.4 * np.sum(mode.whiten(point) ** 2) - 0.5)


def find_modes(target: Target, n: int) -> list[Mode]:
    """Climb from the highest point, then from each that a valley parts from the known modes."""
    penalty, modes = _look(target, n), list[Mode]()

    def density(points: np.ndarray) -> np.ndarray:
        """A penalty may exceed the true values far from a mode, and must not attract the climb."""
        heights = target(points)
        return np.where(target.values[-len(points) :] == penalty, -np.inf, heights)

    def may_spend(count: int) -> bool:
        return len(target.points) + count <= SEARCH.last_step * n

    points, heights = target.points, np.where(target.values == penalty, -np.inf, target.heights)
    order, dim = np.argsort(-heights)[: np.isfinite(heights).sum()], points.shape[1]
    climber = Climber(density, may_spend, target.eps)
    for point, height in zip(points[order], heights[order], strict=True):
        if any(_is_explained_by(point, height, mode) for mode in modes):
            continue
        if modes and len(target.points) + stencil_size(dim) > SEARCH.last_start * n:
            break
        if any(_is_on_slope_of(density, point, height, mode) for mode in modes):
            continue
        # The centre of the best nodes lies well inside a convex support.
        anchor = point if modes else points[order[: len(points) // 10 + 1]].mean(axis=0)
        found = climber.climb(point, height, anchor, modes)
        modes += [] if found is None else [found]
    return modes

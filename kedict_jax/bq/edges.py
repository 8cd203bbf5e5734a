"""Signs that a target's density does not vanish at the edge of its support.

Stein's identity then fails. Along each coordinate the mean score is not zero, but the density at
the upper end less that at the lower.
"""

import math
from dataclasses import dataclass

import numpy as np

from kedict_jax.runtime.staging import detached
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num


@dataclass(frozen=True)
class Signs:
    """What counts as a sign. The points need not be a sample, so a mean score alone is none."""

    standard_errors: float = 4  # of the mean score; chance then never shows it in any coordinate
    # Of the mean score, that the points' own density at their ends must explain. That density is
    # a rough estimate, and low wherever the true one falls away from the edge.
    explained_share: float = 1 / 3


_SIGNS = Signs()


def _coordinates_with_edges(points: np.ndarray, scores: np.ndarray) -> list[int]:
    """For points and scores of shape (n, d)."""
    count, ordered = len(points), np.sort(points, axis=0)
    if (rank := math.isqrt(count)) < 2:
        return []
    mean = scores.mean(axis=0)
    is_shown = abs(mean) * math.sqrt(count) > _SIGNS.standard_errors * scores.std(axis=0)
    with np.errstate(all="ignore"):
        lower, upper = rank / count / (ordered[[rank, -1]] - ordered[[0, -1 - rank]])
        is_explained = (upper - lower) / mean > _SIGNS.explained_share
    never_falls = (scores * np.sign(mean) >= 0).all(axis=0)  # towards one of the ends
    return np.flatnonzero(is_shown & (is_explained | never_falls)).tolist()


def edge_fault(points_and_scores: Num) -> str:
    """What to tell the user, if anything. A traced call cannot look at the scores."""
    if is_traced(table := detached(points_and_scores)):
        return ""
    if not (found := _coordinates_with_edges(*np.hsplit(np.asarray(table, float), 2))):
        return ""
    return (
        f"found scores whose mean is far from zero in the coordinates {found}. The density seems "
        "not to vanish at an edge of its support, which biases the estimate. Map the support to "
        "the whole line, as by a logarithm, and give the scores there"
    )

"""Nodes that must be held out together.

The jackknife leaves out one node at a time. It misses an error that a group of nodes shares, since
they predict each other far better than they predict the places where there is no node.
"""

import jax
import numpy as np
import scipy

from kedict_jax.bq.priors.views import LOW_DIMENSION, View
from kedict_jax.runtime.staging import detached, namespace
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num

_LEAST_AT_AN_EDGE = 3  # an even design has one or two


def _outermost(view: View, used: Num) -> Num:
    """Nodes at an edge of the design, with up to e times as much mass beyond them as its last."""
    points, xp = view.points, namespace(view.points, used)
    ndtr = scipy.special.ndtr if xp is np else jax.scipy.special.ndtr
    tails, ends = ndtr(xp.hstack([points, -points])), xp.hstack([points, 1 - points])
    beyond = xp.where(used[:, None], xp.where(view.is_normal, tails, ends), np.inf)
    ordered = xp.sort(beyond, axis=0)
    most = ordered[used.sum() // (2 * beyond.shape[1])]  # so that half the nodes remain
    edges = beyond < xp.minimum(np.e * ordered[0], most)[None]
    return (edges & (edges.sum(axis=0) >= _LEAST_AT_AN_EDGE)[None]).any(axis=1)


def _alternate_lines(view: View, used: Num) -> Num:
    """Every second line of a grid, in each coordinate whose values are shared by several nodes."""
    xp = namespace(view.points, used)
    points = xp.where(used[:, None], view.points, np.inf)
    order = xp.argsort(points, axis=0)
    ordered = xp.take_along_axis(points, order, axis=0)
    is_new = xp.vstack([xp.ones_like(points[:1], bool), ordered[1:] != ordered[:-1]])
    lines = xp.take_along_axis(xp.cumsum(is_new, axis=0), xp.argsort(order, axis=0), axis=0)
    on_grid = 2 * (is_new & xp.isfinite(ordered)).sum(axis=0) <= used.sum()
    dropped = used & (on_grid[None] & (lines % 2 == 0)).any(axis=1)
    return dropped & (used & ~dropped).any()


def node_groups(view: View, used: Num) -> tuple[Num, ...]:
    """A mask for each group in a standard view. Under a trace, some may be empty."""
    view, dim = detached(view), view.points.shape[1]
    groups = [_outermost(view, used)] if dim <= LOW_DIMENSION else []
    groups += [_alternate_lines(view, used)] if dim > 1 else []
    return tuple(rows for rows in groups if is_traced(rows) or rows.any())

"""Where to begin the search for a measure, when the given one may not resemble the data."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from kedict_jax.core.compiled import compiled
from kedict_jax.core.staging import cond, detached, namespace, select, to_host
from kedict_jax.estimate.problem import Problem
from kedict_jax.kernels.lengths import shortest_length
from kedict_jax.measures.numerical import probe
from kedict_jax.optimize.parameters import Parameters, flattened
from kedict_jax.special.order_statistics import median, median_size

_PROBES = 255


class Starts(NamedTuple):
    """One row for each: the parameters' values, the kernel's first stretch, and whether to try."""

    values: Any
    stretch: Any
    is_needed: Any


@compiled
def _model_probes(criterion: Any, model: Any, key: Array) -> Array:
    return probe(criterion.measure(model), key, _PROBES)


def _outline(points: Any) -> tuple[Any, Any]:
    """A typical point, and the typical gap between two."""
    return median(points), median_size(points[1:] - points[:-1], 0)


@compiled
def _relocated(parameters: Parameters, shift: Array, scale: Array) -> Array:
    return flattened(parameters.free_leaves_of(parameters.model.relocated(shift, scale)))


def starts_for(problem: Problem, widen: bool) -> Starts:
    """The given start and, if that is far from the data, two more.

    One is the model moved onto the data. The other, if `widen` holds, is the given start again
    under a kernel that is wide enough to see them.
    """
    criterion: Any = problem.criterion
    parameters, one = problem.parameters, problem.dtype.type(1)
    given = parameters.values.astype(problem.dtype)
    try:
        probes = to_host(detached(_model_probes(criterion, parameters.model, problem.key)))
    except NotImplementedError:  # the model cannot be sampled
        return Starts(given[None], one[None], np.ones(1, bool))
    centre, spread = _outline(probes)
    data_centre, data_spread = _outline(problem.rows.subsample(problem.key, _PROBES)[1])
    xp = namespace(centre, given)

    ratio = xp.where((spread > 0) & (data_spread > 0), data_spread / spread, 1)
    reach = xp.maximum(abs(centre - data_centre), spread)
    length = shortest_length(problem.kernel) if widen else None
    widest = one if length is None else (reach / length).max()
    is_far = ((reach > 2 * data_spread) | (ratio > 4)).any() | (widest > 3)
    can_move = is_far & (criterion.build is None and len(given) > 0)
    moved = given
    if criterion.build is None and len(given):
        shift = data_centre - ratio * centre
        moved = cond(can_move, lambda: to_host(_relocated(parameters, shift, ratio)), lambda: given)
    return Starts(
        xp.stack([given, moved, given]),
        xp.stack([one, one, narrowed(widest, 1)]),
        xp.stack([np.True_, can_move, is_far & (widest >= 2)]),
    )


def narrowed(stretch: Any, factor: float) -> Any:
    """A stretch divided by `factor`, and no stretch at all once that is near."""
    return select(stretch >= 2 * factor, stretch / factor, stretch.dtype.type(1))

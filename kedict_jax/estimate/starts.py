"""Where to begin the search for a measure, when the given one may not resemble the data."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from kedict_jax.core.compiled import compiled
from kedict_jax.estimate.problem import Problem
from kedict_jax.estimate.relocation import PROBES, Outline, matched, relocated, separated
from kedict_jax.kernels.lengths import shortest_length
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.numerical import probe
from kedict_jax.optimize.search import lowest
from kedict_jax.runtime.staging import cond, detached, namespace, select, to_host

_HANDICAP = 1e-5  # of the loss


class Starts(NamedTuple):
    """One row for each: the parameters' values, the kernel's first stretch, and whether to try."""

    values: Any
    stretch: Any
    is_needed: Any


@compiled
def _model_probes(criterion: Any, model: Any, key: Array) -> Array:
    return probe(criterion.measure(model), key, PROBES)


def starts_for(problem: Problem, widen: bool) -> Starts:
    """The given start and, if that is far from the data, two more.

    One is the model moved onto the data, which a mixture always tries. The other, if `widen` holds,
    is the given start again under a kernel that is wide enough to see them.
    """
    criterion: Any = problem.criterion
    parameters, one, key = problem.parameters, problem.dtype.type(1), problem.key
    given = parameters.values.astype(problem.dtype)
    try:
        own = Outline.of(to_host(detached(_model_probes(criterion, parameters.model, key))))
    except NotImplementedError:  # the model cannot be sampled
        return Starts(given[None], one[None], np.ones(1, bool))
    data = Outline.of(points := problem.rows.subsample(key, PROBES)[1])
    xp = namespace(own.centre, given)

    reach = xp.maximum(abs(own.centre - data.centre), own.spread)
    length = shortest_length(problem.kernel) if widen else None
    widest = one if length is None else (reach / length).max()
    is_far = ((reach > 2 * data.spread) | (own.ratio_to(data) > 4)).any() | (widest > 3)
    is_mixture = isinstance(criterion.measure(parameters.model), Mixture)

    def move() -> Any:
        if parameters.basis is not None:
            return matched(criterion, parameters.with_basis(None), data, key)
        if is_mixture:
            return separated(parameters, points, key)
        return to_host(relocated(parameters, *own.map_to(data)))

    is_movable = len(given) > 0 and (criterion.build is None or parameters.basis is not None)
    moves = (is_far | is_mixture) & is_movable
    return Starts(
        xp.stack([given, cond(moves, move, lambda: given) if is_movable else given, given]),
        xp.stack([one, one, narrowed(widest, 1)]),
        xp.stack([np.True_, moves, is_far & (widest >= 2)]),
    )


def narrowed(stretch: Any, factor: float) -> Any:
    """A stretch divided by `factor`, and no stretch at all once that is near."""
    return select(stretch >= 2 * factor, stretch / factor, stretch.dtype.type(1))


def first_of_the_best(losses: Any) -> Any:
    """A later start must win clearly, so that rounding never swaps a mixture's labels."""
    handicaps = _HANDICAP * (np.arange(len(losses)) > 0).astype(losses.dtype)
    return lowest(losses + handicaps * abs(losses))

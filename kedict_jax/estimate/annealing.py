"""Reaching distant data: a wide kernel finds them, and ever narrower ones refine the fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kedict_jax.estimate.problem import Problem
from kedict_jax.kernels.lengths import stretched
from kedict_jax.optimize.search import Outcome
from kedict_jax.runtime.staging import cond, fori_loop, namespace, row_of, select, while_loop

_MAX_STAGES = 24
_IDLE_SHARE = 1e-3  # of the loss: a move that gains less is idle
_SLIGHT_CHANGE = 0.2  # in the logarithm of a stretch
# Steps across a plateau. Each is a few times further, be the coordinate a logarithm or not.
_STRIDES = np.concatenate([np.arange(1.5, 46, 1.5), 45 * 4.0 ** np.arange(1, 25)])


class Stage(NamedTuple):
    """The last search and its stretch, then the next one's start and stretch."""

    outcome: Outcome
    last_stretch: Any
    start: Any
    stretch: Any
    change: Any
    count: Any
    is_last: Any


def no_outcome(problem: Problem) -> Outcome:
    """Stands for a search that has not run."""
    history = np.full(problem.options.settings.max_steps + 1, np.nan, problem.dtype)
    values = problem.parameters.values.astype(problem.dtype)
    return Outcome(values, problem.dtype.type(np.nan), np.False_, np.int32(0), history)


def anneal(
    problem: Problem, stretch: Any, next_stretch: Callable[[Any, Any], Any]
) -> tuple[Outcome, Any]:
    """Search with the kernel's lengthscales times `stretch`, until that settles.

    `next_stretch(values, stretch)` plans each search from the one before. The result is the last
    outcome, with its stretch.
    """
    precision = 1e-3 if problem.dtype == np.float64 else 1e-2
    precision = _SLIGHT_CHANGE if problem.is_stochastic else precision

    def step(stage: Stage) -> Stage:
        current = problem.at(stage.start, stretched(problem.kernel, stage.stretch)).preconditioned()
        outcome = current.search()
        following = next_stretch(outcome.values, stage.stretch)
        change = abs(namespace(following).log(following / stage.stretch)).max()
        is_slight = ~(change > _SLIGHT_CHANGE)
        start = cond(
            is_slight, lambda: outcome.values, lambda: _without_idle_moves(current, outcome.values)
        )
        # With discrete data the stretch may cycle between near values.
        is_last = is_slight & ~((change > precision) & (change < stage.change))
        new = Stage(outcome, stage.stretch, start, following, change, stage.count + 1, is_last)
        if problem.parameters.basis is None or problem.is_stochastic:
            return new
        lower = cond(
            is_last, lambda: _off_plateaus(current, outcome), lambda: (outcome.loss, start)
        )
        goes_on = new._replace(start=lower[1], change=endless, is_last=np.False_)
        return select(lower[0] < outcome.loss, goes_on, new)

    blank, endless = no_outcome(problem), problem.dtype.type(np.inf)
    first = Stage(blank, stretch, blank.values, stretch, endless, np.int32(0), np.False_)
    last = while_loop(lambda stage: ~stage.is_last & (stage.count < _MAX_STAGES), step, first)
    converged = last.outcome.converged & ~(last.change > _SLIGHT_CHANGE)
    return last.outcome._replace(converged=converged), last.last_stretch


def _without_idle_moves(problem: Problem, found: Any) -> Any:
    """`found`, with each number that made little difference put back to its start.

    A wide kernel hardly sees a scale, which can drift to where no later gradient reaches it.
    """
    start, best = problem.parameters.values.astype(found.dtype), problem.at(found).loss()
    xp = namespace(start, found)

    def try_back(i: Any, kept: Any) -> Any:
        trial = xp.where(xp.arange(len(start), dtype=np.int32) == i, start, kept)
        return select(problem.at(trial).loss() <= best + _IDLE_SHARE * abs(best), trial, kept)

    return fori_loop(len(start), try_back, found) if len(start) else found


def _off_plateaus(problem: Problem, outcome: Outcome) -> tuple[Any, Any]:
    """The least loss at the end of a flat stretch along any coordinate, and the values there.

    A scale that is far below the kernel's has no gradient, though a larger one would fit better.
    """
    objective = problem.at(outcome.values).preconditioned().objective()
    evaluate, origin = objective.evaluator(), objective.parameters.origin
    idle, strides = _IDLE_SHARE * abs(outcome.loss), _STRIDES.astype(origin.dtype)
    axes = np.eye(len(origin), dtype=origin.dtype)

    def walk(i: Any, best: tuple[Any, Any]) -> tuple[Any, Any]:
        def stride(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            point = evaluate(row_of(strides, state[0]) * row_of(np.vstack([axes, -axes]), i))
            return state[0] + 1, point.loss, point.values

        def is_flat(state: tuple[Any, Any, Any]) -> Any:
            return (state[0] < len(strides)) & (abs(state[1] - outcome.loss) <= idle)

        _, loss, values = while_loop(is_flat, stride, (np.int32(0), outcome.loss, outcome.values))
        return select(loss < best[0] - idle, (loss, values), best)

    return fori_loop(2 * len(origin), walk, (outcome.loss, outcome.values))

"""One search under one kernel, in the coordinates of `geometry`, which it renews as it moves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kedict_jax.estimate.geometry import whitened
from kedict_jax.estimate.problem import VERDICT, Problem
from kedict_jax.optimize.lbfgs import Memory, direction, primed, remembered
from kedict_jax.optimize.line_search import line_search
from kedict_jax.optimize.objective import Point, dot, largest
from kedict_jax.optimize.search import Outcome, lowest, restart_shifts, search
from kedict_jax.runtime.per_device import varied_like
from kedict_jax.runtime.progress import report_step
from kedict_jax.runtime.staging import (
    cond,
    fori_loop,
    magnitude,
    map_loop,
    namespace,
    row_of,
    select,
    stacked,
    to_host,
    while_loop,
    with_row,
)
from kedict_jax.runtime.types import Flag, Index, Num


@dataclass(frozen=True)
class Descent:
    """Lengths are in the metric, where a step of 1 gives a measure that is wholly different."""

    rough: float = 0.02  # the remaining step when a narrower kernel follows
    exact: float = 1e-8  # the same at the end, unless that is within a hundred roundings
    near: float = 0.3  # a frame is still right this far from where it was made
    noise: float = 1000  # in eps of the loss: a gain below it is judged by the gradient
    patience: int = 8  # steps without progress, after which only rounding is left
    random_steps: int = 40  # of a stochastic search, in one frame


DESCENT = Descent()


class _Local(NamedTuple):
    """The loss around some values. Its Hessian is near `curvature` times the identity."""

    evaluate: Callable[..., Point]
    origin: Num
    curvature: Num

    @classmethod
    def of(cls, problem: Problem) -> "_Local":
        if problem.parameters.basis is None:
            size = magnitude(problem.loss(pull=0))
            size = select(size > 0, size, problem.dtype.type(1))
        else:
            basis, size, *_ = whitened(problem)
            problem = problem.in_basis(basis)
        objective = problem.objective()
        origin = varied_like(objective, objective.parameters.origin.astype(problem.dtype))
        return cls(objective.evaluator(), origin, 2 * size.astype(problem.dtype))


def descend(problem: Problem, *, is_final: Flag) -> Outcome:
    """The lowest minimum from the problem's values and any restarts; a rough one unless `is_final`.

    A stochastic search is always rough, and `averaged` completes it.
    """
    settings = problem.options.settings
    if not problem.parameters.slots or (problem.is_stochastic and problem.parameters.basis is None):
        return search(problem.objective(), settings, problem.key)

    def run(begun: Problem) -> Outcome:
        return _wander(begun) if problem.is_stochastic else _minimise(begun, is_final)

    if not settings.restarts:
        return run(problem)
    shaken = problem
    if not problem.criterion.has_own_units(problem.parameters.model):
        shaken = problem if problem.parameters.basis is None else _in_scales(problem)
    evaluate, origin = shaken.objective().evaluator(), shaken.parameters.origin
    shifts = to_host(restart_shifts(problem.key, settings, origin), np.inf)
    outcomes = map_loop(lambda u: run(problem.at(evaluate(u).values)), origin[None] + shifts)
    return row_of(outcomes, lowest(outcomes.loss))


def _in_scales(problem: Problem) -> Problem:
    return problem.in_basis(whitened(problem, damping=1).basis)


def no_outcome(problem: Problem) -> Outcome:
    """Stands for a search that has not run."""
    history = np.full(problem.options.settings.max_steps + 1, np.nan, problem.dtype)
    values = problem.parameters.values.astype(problem.dtype)
    return Outcome(values, problem.dtype.type(np.nan), np.False_, np.int32(0), history)


class _Walk(NamedTuple):
    point: Point
    memory: Memory
    ahead: Num  # the next step
    least: Num  # the loss and the slope, at the last progress
    stalls: Index
    steps: Index
    history: Num


def _minimise(problem: Problem, is_final: Flag) -> Outcome:
    """L-BFGS, which starts afresh from a Gauss–Newton step whenever it has outrun its frame."""
    settings, dtype = problem.options.settings, problem.dtype
    eps, has_frames = float(np.finfo(dtype).eps), problem.parameters.basis is not None
    small = VERDICT.small_step * problem.typical_error()
    tolerance = namespace(small).minimum(max(DESCENT.exact, 100 * eps), small / 10)

    def in_frame(state: tuple[Outcome, Flag]) -> tuple[Outcome, Flag]:
        last, _ = state
        evaluate, origin, curvature = _Local.of(problem.at(last.values))
        noise = DESCENT.noise * eps * curvature

        def step(old: _Walk) -> _Walk:
            point = old.point
            trial = cond(
                -dot(point.gradient, old.ahead) <= noise,
                lambda: evaluate(point.position + old.ahead),
                lambda: line_search(evaluate, point, old.ahead),
            )
            memory = remembered(old.memory, point, trial)
            new = select(trial.is_finite & (trial.loss <= point.loss + noise), trial, point)
            if settings.progress:
                report_step(new.loss)
            reached = stacked([new.loss, new.steepness])
            gains = (reached < old.least - stacked([10 * eps * curvature, old.least[1] / 10])).any()
            return _Walk(
                new,
                memory,
                direction(new, memory),
                select(gains, namespace(reached).minimum(reached, old.least), old.least),
                select(gains, np.int32(0), old.stalls + 1),
                old.steps + 1,
                with_row(old.history, old.steps + 1, new.loss),
            )

        def has_ended(walk: _Walk) -> Flag:
            slope = walk.point.steepness / curvature
            is_exact = (slope <= tolerance) & ~(largest(walk.ahead) > tolerance)
            is_there = select(is_final, is_exact, slope <= DESCENT.rough)
            return is_there | (walk.stalls >= DESCENT.patience)

        def has_left(walk: _Walk, radius: float) -> Flag:
            return (largest(walk.point.position - origin) > radius) & has_frames

        def can_go_on(walk: _Walk) -> Flag:
            return walk.point.is_finite & (walk.steps < settings.max_steps)

        def walks_on(walk: _Walk) -> Flag:
            ends = has_ended(walk) | has_left(walk, 1)
            return can_go_on(walk) & namespace(ends).logical_not(ends)

        first = evaluate(origin)
        memory, history = primed(first, curvature), with_row(last.history, last.steps, first.loss)
        least, ahead = stacked([first.loss, first.steepness]), direction(first, memory)
        begun = _Walk(first, memory, ahead, least, np.int32(0), last.steps, history)
        end = while_loop(walks_on, step, begun)
        is_stale = has_left(end, DESCENT.near)
        is_level = end.point.steepness / curvature <= select(is_final, small, dtype.type(np.inf))
        converged = end.point.is_finite & has_ended(end) & is_level & ~is_stale
        found = Outcome(end.point.values, end.point.loss, converged, end.steps, end.history)
        return found, can_go_on(end) & is_stale

    blank: tuple[Outcome, Flag] = no_outcome(problem), np.True_
    return while_loop(lambda state: state[1], in_frame, blank)[0]


class _Average(NamedTuple):
    position: Num
    history: Num
    sums: Num  # over the last half, of the positions, the gradients and their squares


def _stochastic_descent(problem: Problem, steps: int) -> tuple[Outcome, Num]:
    """Natural gradient steps at a falling rate: the mean of the last half, and how far it lies.

    It has converged if the mean gradient of that half is within four standard errors of zero.
    """
    evaluate, origin, curvature = _Local.of(problem)

    def step(index: Index, old: _Average) -> _Average:
        point = evaluate(old.position, index)
        if problem.options.settings.progress:
            report_step(point.loss)
        xp, slope = namespace(point.loss, index), point.gradient / curvature
        move = slope * (2 + xp.asarray(index, slope.dtype) / 4) ** -0.7
        move = move / xp.maximum(largest(move) / DESCENT.near, 1)
        terms = xp.stack([point.position, slope, slope**2])
        return _Average(
            select(point.is_finite, old.position - move, old.position),
            with_row(old.history, index, point.loss),
            select(index >= steps // 2, old.sums + terms, old.sums),
        )

    history, sums = np.zeros(steps + 1, problem.dtype), np.zeros((3, len(origin)), problem.dtype)
    end = fori_loop(steps + 1, step, _Average(origin, history, sums))
    (positions, slopes, squares), count = end.sums, steps + 1 - steps // 2
    is_level = (slopes**2 <= 16 * squares).all() & (squares > 0).any()
    values, loss = evaluate(positions / count).values, end.history[-count:].mean()
    return Outcome(values, loss, is_level, np.int32(steps), end.history), largest(positions) / count


def _wander(problem: Problem) -> Outcome:
    """Short stochastic searches, until one ends near its start."""

    def in_frame(last: Outcome) -> Outcome:
        found, distance = _stochastic_descent(problem.at(last.values), DESCENT.random_steps)
        steps, is_near = last.steps + found.steps, distance <= DESCENT.near
        return Outcome(found.values, found.loss, is_near, steps, last.history)

    def goes_on(last: Outcome) -> Flag:
        is_lost = (last.loss != last.loss) & (last.steps > 0)
        return ~last.converged & ~is_lost & (last.steps < problem.options.settings.max_steps)

    return while_loop(goes_on, in_frame, no_outcome(problem))


def averaged(problem: Problem, rough: Outcome) -> Outcome:
    """The long search that completes a stochastic one. Any other is complete already."""
    if not problem.is_stochastic or problem.parameters.basis is None:
        return rough
    return _stochastic_descent(problem.at(rough.values), problem.options.settings.max_steps)[0]

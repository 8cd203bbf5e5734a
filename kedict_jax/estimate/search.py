"""The search from each start: a wide kernel finds the data, and narrower ones refine the fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.pytree import rebuilt
from kedict_jax.estimate.criteria import ConditionalMMD, MeasureCriterion, typical_gap
from kedict_jax.estimate.problem import Problem
from kedict_jax.estimate.starts import Starts, narrowed, starts_for, trimmings
from kedict_jax.kernels.lengths import shortest_length
from kedict_jax.optimize.implicit import (
    centred_on,
    differentiable,
    expected_loss,
    implicit_root,
    outcome_at,
)
from kedict_jax.optimize.objective import Objective
from kedict_jax.optimize.search import Outcome, lowest
from kedict_jax.runtime.progress import search_bar
from kedict_jax.runtime.staging import (
    cond,
    detached,
    fori_loop,
    magnitude,
    map_loop,
    namespace,
    row_of,
    select,
    stacked,
    staged,
    while_loop,
)
from kedict_jax.runtime.tracing import is_direct_call
from kedict_jax.runtime.types import Flag, Index, Num, Scalar


@dataclass(frozen=True)
class Annealing:
    """How the kernel narrows from one search to the next. Changes are in its log lengthscale."""

    narrowing: float = 4  # the last fit is then still within the next kernel's reach
    least_narrowing: float = 3  # in a regression, whose residuals may ask for more
    most_stages: int = 24  # enough to narrow by a factor of 1e14
    slight_change: float = 0.2  # it hardly moves a fit, and a stochastic search resolves no less
    settled_change: float = 1e-3  # the last stage of an exact search changes less
    settled_change_float32: float = 1e-2
    idle_share: float = 1e-3  # of the loss: a move that gains less is idle
    handicap: float = 1e-5  # of the loss, so that rounding never swaps a mixture's labels


ANNEALING = Annealing()

# Steps across a plateau. Each is a few times further, be the coordinate a logarithm or not.
_STRIDES = np.concatenate([np.arange(1.5, 46, 1.5), 45 * 4.0 ** np.arange(1, 25)])


class Found(NamedTuple):
    """The end of a search, whose kernel had the problem's lengthscales times `stretch`."""

    outcome: Outcome
    stretch: Num


def fit_measure(problem: Problem[MeasureCriterion], *, widen: bool) -> Outcome:
    """The minimiser, with its derivative. The kernel may `widen` on the way to far data."""
    settings = problem.options.settings
    with search_bar(settings.progress, settings.total_steps):
        outcome = _search_from_afar(problem.detached(), widen=widen)
    if is_direct_call():
        return outcome
    objective = problem.preconditioned_like(problem.at(outcome.values)).objective()
    return differentiable(objective, outcome)


def fit_conditional(problem: Problem[ConditionalMMD], *, is_adaptive: bool, trims: bool) -> Found:
    """The minimiser, with its derivative.

    A kernel that `is_adaptive` follows the residuals. A search that `trims` also starts from fits
    that set suspect rows aside.
    """
    settings = problem.options.settings
    with search_bar(settings.progress, settings.total_steps):
        found = _search_past_leverage(problem.detached(), is_adaptive=is_adaptive, trims=trims)
    if is_direct_call():
        return found
    ended = problem.at(found.outcome.values, problem.kernel_at(found.stretch))
    problem = problem.preconditioned_like(ended)
    if is_adaptive:
        return _differentiable_with_lengthscale(problem, *found)
    return found._replace(outcome=differentiable(problem.objective(), found.outcome))


@staged
def _search_from_afar(problem: Problem[MeasureCriterion], *, widen: bool) -> Outcome:
    """The best of the searches from each start."""

    def next_stretch(_: Num, stretch: Num) -> Num:
        return narrowed(stretch, ANNEALING.narrowing)

    def search_from(start: Starts) -> Outcome:
        return cond(
            start.is_needed,
            lambda: _anneal(problem.at(start.values), start.stretch, next_stretch).outcome,
            lambda: _no_outcome(problem),
        )

    outcomes = map_loop(search_from, starts_for(problem, widen=widen))
    best = row_of(outcomes, _first_of_the_best(outcomes.loss))
    has_reach = widen and shortest_length(problem.kernel) is not None
    return problem.checked_for_overlap(best) if has_reach else best


@staged
def _search_past_leverage(
    problem: Problem[ConditionalMMD], *, is_adaptive: bool, trims: bool
) -> Found:
    """The best of a search from the start, and of those from fits that set suspect rows aside.

    A wide kernel acts like least squares, which a cluster of outliers can tilt for good.
    """
    rows, start = problem.rows, problem.parameters.values
    first = _search_narrowing(problem, is_adaptive=is_adaptive)
    if not trims or rows.covariates is None or not rows.covariates.size:
        return first
    factors, is_needed = trimmings(rows, rows.covariates, problem.key)
    xp, weights = namespace(factors, rows.sample.weights), rows.sample.weights
    weights = xp.full_like(factors[0], 1 / factors.shape[1]) if weights is None else weights

    def challenge(index: Index, best: Found) -> Found:
        trimmed = weights * row_of(factors, index)

        def search(turn: Index, last: Found) -> Found:
            shares = select(turn == 0, trimmed / trimmed.sum(), weights)
            reweighted = rebuilt(rows, sample=rebuilt(rows.sample, weights=shares))
            begun = rebuilt(problem.at(last.outcome.values), rows=reweighted)
            return _search_narrowing(begun, is_adaptive=is_adaptive)

        other = fori_loop(2, search, Found(best.outcome._replace(values=start), best.stretch))
        stretch = namespace(best.stretch, other.stretch).minimum(best.stretch, other.stretch)
        kernel = problem.kernel_at(stretch)
        losses = stacked([problem.at(each.outcome.values, kernel).loss() for each in (best, other)])
        return select(_first_of_the_best(losses) == 0, best, other)

    def step(index: Index, best: Found) -> Found:
        return cond(row_of(is_needed, index), lambda: challenge(index, best), lambda: best)

    return fori_loop(len(is_needed), step, first)


def _search_narrowing(problem: Problem[ConditionalMMD], *, is_adaptive: bool) -> Found:
    """From a kernel as wide as the residuals, down to the given one or else along with them."""
    length, endless = shortest_length(problem.kernel), problem.dtype.type(np.inf)
    if length is None:
        return _anneal(problem, problem.dtype.type(1), lambda _, stretch: stretch)

    def next_stretch(values: Num, stretch: Num) -> Num:
        gap = detached(typical_gap(problem, problem.parameters.at(values).model))
        if is_adaptive:
            return gap
        widest = stretch / ANNEALING.least_narrowing
        return narrowed(namespace(gap).minimum((gap / length).max(), widest), 1)

    first = next_stretch(problem.parameters.values, endless)
    outcome, stretch = _anneal(problem, first, next_stretch)
    fitted = rebuilt(problem, kernel=problem.kernel_at(stretch))
    return Found(fitted.checked_for_overlap(outcome), stretch)


@staged
def _differentiable_with_lengthscale(
    problem: Problem[ConditionalMMD], outcome: Outcome, lengthscale: Num
) -> Found:
    """The fit and its default lengthscale determine each other, so they move together."""
    size = len(outcome.values)

    def objective_at(growth: Array) -> tuple[Objective, Num]:
        kernel = problem.kernel_at(lengthscale * jnp.exp(growth))
        return centred_on(rebuilt(problem, kernel=kernel).objective(), outcome)

    def equations(unknowns: Array) -> Array:
        shift, growth = unknowns[:size], unknowns[size:]
        objective, origin = objective_at(growth)
        gradient = jax.grad(lambda u: expected_loss(objective, u, outcome))(origin + shift)
        gap = typical_gap(problem, objective.parameters.constrain(origin + shift).model)
        return jnp.concatenate([gradient, growth - jnp.log(gap)])

    zeros = jnp.zeros(size + len(lengthscale), lengthscale.dtype)
    shift, growth = jnp.split(implicit_root(equations, zeros, outcome.converged), [size])
    objective, origin = objective_at(growth)
    return Found(outcome_at(objective, origin + shift, outcome), lengthscale * jnp.exp(growth))


def _first_of_the_best(losses: Num) -> Num:
    """A later start must win clearly."""
    handicaps = ANNEALING.handicap * (np.arange(len(losses)) > 0).astype(losses.dtype)
    return lowest(losses + handicaps * abs(losses))


def _no_outcome(problem: Problem) -> Outcome:
    """Stands for a search that has not run."""
    history = np.full(problem.options.settings.max_steps + 1, np.nan, problem.dtype)
    values = problem.parameters.values.astype(problem.dtype)
    return Outcome(values, problem.dtype.type(np.nan), np.False_, np.int32(0), history)


class _Stage(NamedTuple):
    """The last search, then the next one's start and stretch."""

    found: Found
    start: Num
    stretch: Num
    change: Num
    number: Scalar
    is_last: Num | np.bool_


class _Place(NamedTuple):
    loss: Num
    values: Num


def _anneal(problem: Problem, stretch: Num, next_stretch: Callable[[Num, Num], Num]) -> Found:
    """Search with the kernel's lengthscales times `stretch`, until that settles.

    `next_stretch(values, stretch)` plans each search from the one before.
    """
    is_double = problem.dtype == np.float64
    precision = ANNEALING.settled_change if is_double else ANNEALING.settled_change_float32
    precision = ANNEALING.slight_change if problem.is_stochastic else precision

    def step(stage: _Stage) -> _Stage:
        current = problem.at(stage.start, problem.kernel_at(stage.stretch)).preconditioned()
        outcome = current.search()
        following = next_stretch(outcome.values, stage.stretch)
        change = abs(namespace(following).log(following / stage.stretch)).max()
        is_slight = ~(change > ANNEALING.slight_change)
        start = cond(
            is_slight, lambda: outcome.values, lambda: _without_idle_moves(current, outcome.values)
        )
        # With discrete data the stretch may cycle between near values.
        is_last = is_slight & ~((change > precision) & (change < stage.change))
        found = Found(outcome, stage.stretch)
        new = _Stage(found, start, following, change, stage.number + 1, is_last)
        if problem.parameters.basis is None or problem.is_stochastic:
            return new
        lower = cond(
            is_last, lambda: _off_plateaus(current, outcome), lambda: _Place(outcome.loss, start)
        )
        resumed = new._replace(start=lower.values, change=endless, is_last=np.False_)
        return select(lower.loss < outcome.loss, resumed, new)

    def goes_on(stage: _Stage) -> Flag:
        return ~stage.is_last & (stage.number < ANNEALING.most_stages)

    blank, endless = _no_outcome(problem), problem.dtype.type(np.inf)
    first = _Stage(Found(blank, stretch), blank.values, stretch, endless, np.int32(0), np.False_)
    last = while_loop(goes_on, step, first)
    outcome, stretch = last.found
    converged = outcome.converged & ~(last.change > ANNEALING.slight_change)
    return Found(outcome._replace(converged=converged), stretch)


def _without_idle_moves(problem: Problem, found: Num) -> Num:
    """`found`, with each number that made little difference put back to its start.

    A wide kernel hardly sees a scale, which can drift to where no later gradient reaches it.
    """
    start, best = problem.parameters.values.astype(found.dtype), problem.at(found).loss()
    xp = namespace(start, found)

    def try_back(i: Index, kept: Num) -> Num:
        trial = xp.where(xp.arange(len(start), dtype=np.int32) == i, start, kept)
        is_idle = problem.at(trial).loss() <= best + ANNEALING.idle_share * xp.abs(best)
        return select(is_idle, trial, kept)

    return fori_loop(len(start), try_back, found) if len(start) else found


class _Crossing(NamedTuple):
    strides: Index
    end: _Place


def _off_plateaus(problem: Problem, outcome: Outcome) -> _Place:
    """The least loss at the end of a flat stretch along any coordinate, and the values there.

    A scale that is far below the kernel's has no gradient, though a larger one would fit better.
    """
    objective = problem.at(outcome.values).preconditioned().objective()
    evaluate, origin = objective.evaluator(), objective.parameters.origin
    idle, strides = ANNEALING.idle_share * magnitude(outcome.loss), _STRIDES.astype(origin.dtype)
    axes = np.eye(len(origin), dtype=origin.dtype)
    here = _Place(outcome.loss, outcome.values)

    def walk(i: Index, best: _Place) -> _Place:
        def stride(old: _Crossing) -> _Crossing:
            point = evaluate(row_of(strides, old.strides) * row_of(np.vstack([axes, -axes]), i))
            return _Crossing(old.strides + 1, _Place(point.loss, point.values))

        def is_flat(walked: _Crossing) -> Flag:
            return (walked.strides < len(strides)) & (
                magnitude(walked.end.loss - here.loss) <= idle
            )

        end = while_loop(is_flat, stride, _Crossing(np.int32(0), here)).end
        return select(end.loss < best.loss - idle, end, best)

    return fori_loop(2 * len(origin), walk, here)

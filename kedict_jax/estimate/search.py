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
from kedict_jax.estimate.descent import averaged, descend, no_outcome
from kedict_jax.estimate.geometry import DAMPING, natural, neglected, whitened
from kedict_jax.estimate.problem import Problem
from kedict_jax.estimate.rows import Rows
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
    most_stages: int = 24  # enough to narrow by a factor of 1e14
    slight_change: float = 0.2  # it hardly moves a fit, and a stochastic search resolves no less
    settled_change: float = 1e-3  # the last stage of an exact search changes less
    settled_change_float32: float = 1e-2
    idle_share: float = 1e-3  # of the loss: where a move changes less, it is on a plateau
    handicap: float = 1e-5  # of the loss, so that rounding never swaps a mixture's labels
    # Shares of the metric along a direction that unexplained rows hold: a rare group that the fit
    # has missed holds all, and must not be tried together with leverage points, which hold most.
    neglect: tuple[float, float] = (0.999, 0.5)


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
    objective = natural(problem, problem.at(outcome.values)).objective()
    return differentiable(objective, outcome)


def fit_conditional(problem: Problem[ConditionalMMD], *, is_adaptive: bool) -> Found:
    """The minimiser, with its derivative. A kernel that `is_adaptive` follows the residuals."""
    settings = problem.options.settings
    with search_bar(settings.progress, settings.total_steps):
        found = _search_past_leverage(problem.detached(), is_adaptive=is_adaptive)
    if is_direct_call():
        return found
    ended = problem.at(found.outcome.values, problem.kernel_at(found.stretch))
    problem = natural(problem, ended)
    if is_adaptive:
        return _differentiable_with_lengthscale(problem, *found)
    return found._replace(outcome=differentiable(problem.objective(), found.outcome))


@staged
def _search_from_afar(problem: Problem[MeasureCriterion], *, widen: bool) -> Outcome:
    """The best of the searches from each start."""

    def next_stretch(_: Num, stretch: Num) -> Num:
        return narrowed(stretch, ANNEALING.narrowing)

    def challenge(start: Starts, best: Outcome) -> Outcome:
        other = _anneal(problem.at(start.values), start.stretch, next_stretch).outcome
        # Of two equal fits, one that has converged wins.
        first, second = select(best.converged, (best, other), (other, best))
        return select(_first_of_the_best(stacked([first.loss, second.loss])) == 0, first, second)

    def last_resort(start: Starts, best: Outcome) -> Starts:
        """No fit may end above its start. Otherwise one that has found the data is enough."""
        is_good = best.converged & (best.loss < 0) & widen
        as_given = Starts(start.values, problem.dtype.type(1), np.ones((), bool))
        is_better = cond(starts.is_needed[0], lambda: np.False_, lambda: problem.loss() < best.loss)
        return select(is_better, as_given, start._replace(is_needed=start.is_needed & ~is_good))

    def step(index: Index, best: Outcome) -> Outcome:
        own = row_of(starts, index)
        start = cond(index == len(starts.values) - 1, lambda: last_resort(own, best), lambda: own)
        return cond(start.is_needed, lambda: challenge(start, best), lambda: best)

    starts = starts_for(problem, widen=widen)
    best = averaged(problem, fori_loop(len(starts.values), step, no_outcome(problem)))
    has_reach = widen and shortest_length(problem.kernel) is not None
    return problem.checked_for_overlap(best) if has_reach else best


class _Detour(NamedTuple):
    """A search under other weights and within a basis, from whose end the true one starts."""

    values: Num
    weights: Num
    basis: Num | None
    is_needed: Flag


@staged
def _search_past_leverage(problem: Problem[ConditionalMMD], *, is_adaptive: bool) -> Found:
    """The best of a search from the start, and of those after some detours.

    A wide kernel acts like least squares, which a cluster of outliers can tilt for good, so some
    detours set suspect rows aside. A narrow one loses a rare group, so others fit such rows alone.
    """
    rows, start, basis = problem.rows, problem.parameters.values, problem.parameters.basis
    best, weights = _search_narrowing(problem, rows, is_adaptive=is_adaptive), rows.shares()
    if rows.covariates is None or not rows.covariates.size:
        return _completed(problem, best)
    factors, is_needed = trimmings(rows, rows.covariates, problem.key)
    has_rescue = basis is not None and shortest_length(problem.kernel) is not None
    shares = np.array(ANNEALING.neglect if has_rescue else (), problem.dtype)

    def ended(best: Found) -> Problem[ConditionalMMD]:
        return problem.at(best.outcome.values, problem.kernel_at(best.stretch))

    def trimming(index: Index) -> _Detour:
        return _Detour(start, weights * row_of(factors, index), basis, row_of(is_needed, index))

    def rescue(index: Index, best: Found) -> _Detour:
        within, leverage = neglected(ended(best), row_of(shares, index))
        return _Detour(best.outcome.values, weights * leverage, within, (leverage > 0).any())

    def challenge(detour: _Detour, best: Found) -> Found:
        def search(turn: Index, last: Found) -> Found:
            other = detour.weights / detour.weights.sum(), detour.basis
            mass, within = select(turn == 0, other, (weights, basis))
            begun = rebuilt(problem.at(last.outcome.values), rows=rows.reweighted(mass))
            judged = rebuilt(begun.rows, is_weighted=True)
            return _search_narrowing(begun.in_basis(within), judged, is_adaptive=is_adaptive)

        begun = Found(best.outcome._replace(values=detour.values), best.stretch)
        other = fori_loop(2, search, begun)
        stretch = namespace(best.stretch, other.stretch).minimum(best.stretch, other.stretch)
        kernel = problem.kernel_at(stretch)
        losses = stacked([problem.at(each.outcome.values, kernel).loss() for each in (best, other)])
        return select(_first_of_the_best(losses) == 0, best, other)

    def step(index: Index, best: Found) -> Found:
        if has_rescue:
            later = index - len(factors)
            detour = cond(later < 0, lambda: trimming(index), lambda: rescue(later, best))
        else:
            detour = trimming(index)
        return cond(detour.is_needed, lambda: challenge(detour, best), lambda: best)

    # A rescue needs a row that is unexplained, and so left out of the metric.
    count: Index = len(factors)
    if has_rescue:
        is_missed = (weights > 0) & ~ended(best).metric().rows.any(axis=1)
        count += len(shares) * (is_missed.any() | is_needed.any()).astype(np.int32)
    return _completed(problem, fori_loop(count, step, best))


def _completed(problem: Problem[ConditionalMMD], found: Found) -> Found:
    fitted = rebuilt(problem, kernel=problem.kernel_at(found.stretch))
    outcome = averaged(fitted, found.outcome)
    if shortest_length(problem.kernel) is not None:
        outcome = fitted.checked_for_overlap(outcome)
    return Found(outcome, found.stretch)


def _search_narrowing(problem: Problem[ConditionalMMD], rows: Rows, *, is_adaptive: bool) -> Found:
    """From a kernel as wide as the residuals of `rows`, to the given one or along with them."""
    length, endless = shortest_length(problem.kernel), problem.dtype.type(np.inf)
    if length is None:
        return _anneal(problem, problem.dtype.type(1), lambda _, stretch: stretch)

    def next_stretch(values: Num, stretch: Num) -> Num:
        gap = detached(typical_gap(problem, problem.parameters.at(values).model, rows))
        if is_adaptive:
            return gap
        widest = stretch / ANNEALING.narrowing
        return narrowed(namespace(gap).minimum((gap / length).max(), widest), 1)

    first = next_stretch(problem.parameters.values, endless)
    return _anneal(problem, first, next_stretch, is_adaptive=is_adaptive)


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
        gap = typical_gap(
            problem, objective.parameters.constrain(origin + shift).model, problem.rows
        )
        return jnp.concatenate([gradient, growth - jnp.log(gap)])

    zeros = jnp.zeros(size + len(lengthscale), lengthscale.dtype)
    shift, growth = jnp.split(implicit_root(equations, zeros, outcome.converged), [size])
    objective, origin = objective_at(growth)
    return Found(outcome_at(objective, origin + shift, outcome), lengthscale * jnp.exp(growth))


def _first_of_the_best(losses: Num) -> Num:
    """A later start must win clearly."""
    handicaps = ANNEALING.handicap * (np.arange(len(losses)) > 0).astype(losses.dtype)
    return lowest(losses + handicaps * abs(losses))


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


def _anneal(
    problem: Problem,
    stretch: Num,
    next_stretch: Callable[[Num, Num], Num],
    *,
    is_adaptive: bool = False,
) -> Found:
    """Search with the kernel's lengthscales times `stretch`, until that settles.

    `next_stretch(values, stretch)` plans each search from the one before. It ends at 1, unless the
    kernel `is_adaptive`.
    """
    is_double = problem.dtype == np.float64
    precision = ANNEALING.settled_change if is_double else ANNEALING.settled_change_float32
    precision = ANNEALING.slight_change if problem.is_stochastic else precision
    parameters = problem.parameters
    is_plain = parameters.basis is None or problem.criterion.has_own_units(parameters.model)

    def step(stage: _Stage) -> _Stage:
        current = problem.at(stage.start, problem.kernel_at(stage.stretch))
        is_final = stage.change <= ANNEALING.slight_change if is_adaptive else stage.stretch == 1
        outcome = descend(current, is_final=is_final)
        following = next_stretch(outcome.values, stage.stretch)
        change = abs(namespace(following).log(following / stage.stretch)).max()
        # With discrete data the stretch may cycle between near values.
        is_closing = (change > precision) & (change < stage.change)
        is_last = (is_final & ~(change > ANNEALING.slight_change) & ~is_closing) | (
            change != change
        )
        found = Found(outcome, stage.stretch)
        new = _Stage(found, outcome.values, following, change, stage.number + 1, is_last)
        if is_plain or problem.is_stochastic:
            return new
        here = _Place(outcome.loss, outcome.values)
        lower = cond(is_last, lambda: _off_plateaus(current, here), lambda: here)
        resumed = new._replace(start=lower.values, change=endless, is_last=np.False_)
        return select(lower.loss < outcome.loss, resumed, new)

    def goes_on(stage: _Stage) -> Flag:
        return ~stage.is_last & (stage.number < ANNEALING.most_stages)

    blank, endless = no_outcome(problem), problem.dtype.type(np.inf)
    first = _Stage(Found(blank, stretch), blank.values, stretch, endless, np.int32(0), np.False_)
    last = while_loop(goes_on, step, first)
    outcome, stretch = last.found
    converged = outcome.converged & ~(last.change > ANNEALING.slight_change)
    return Found(outcome._replace(converged=converged), stretch)


class _Crossing(NamedTuple):
    strides: Index
    end: _Place


def _off_plateaus(problem: Problem, here: _Place) -> _Place:
    """The least loss at the end of a flat stretch along a faint coordinate, and the values there.

    A scale that is far below the kernel's has no gradient, though a larger one would fit better.
    """
    frame = whitened(problem := problem.at(here.values), damping=1)
    objective = problem.in_basis(frame.basis).objective()
    is_faint = (frame.seen < DAMPING) & (frame.basis != 0).any(axis=0)
    evaluate, origin = objective.evaluator(), objective.parameters.origin
    idle, strides = ANNEALING.idle_share * magnitude(here.loss), _STRIDES.astype(origin.dtype)
    axes = np.eye(len(origin), dtype=origin.dtype)

    def walk(i: Index, best: _Place) -> _Place:
        def stride(old: _Crossing) -> _Crossing:
            point = evaluate(row_of(strides, old.strides) * row_of(np.vstack([axes, -axes]), i))
            return _Crossing(old.strides + 1, _Place(point.loss, point.values))

        def is_flat(walked: _Crossing) -> Flag:
            goes_on = row_of(is_faint, i % len(origin)) & (walked.strides < len(strides))
            return goes_on & (magnitude(walked.end.loss - here.loss) <= idle)

        end = while_loop(is_flat, stride, _Crossing(np.int32(0), here)).end
        return select(end.loss < best.loss - idle, end, best)

    return fori_loop(2 * len(origin), walk, here)

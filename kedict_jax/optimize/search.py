"""The loops that drive a solver, and decide whether it has converged."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_count, default_key
from kedict_jax.optimize.lbfgs import LBFGS
from kedict_jax.optimize.line_search import line_search, rounding_of
from kedict_jax.optimize.objective import Objective, Point, largest
from kedict_jax.optimize.optax_solver import OptaxSolver, decaying_adam
from kedict_jax.runtime.closures import traced_once
from kedict_jax.runtime.functions import with_detached_functions
from kedict_jax.runtime.jit import jit
from kedict_jax.runtime.per_device import varied_like
from kedict_jax.runtime.progress import report_step
from kedict_jax.runtime.staging import (
    detached,
    fori_loop,
    magnitude,
    map_loop,
    namespace,
    nans_allowed,
    row_of,
    select,
    to_host,
    while_loop,
    with_row,
)
from kedict_jax.runtime.types import Flag, Index, Num, Tree

if TYPE_CHECKING:
    import optax


@jax.tree_util.register_static
@dataclass(frozen=True)
class Settings:
    """How to search, as `fit` documents it. A step that gains under `least_gain` has stalled."""

    max_steps: int = 1000
    tol: float | None = None
    restarts: int = 0
    progress: bool = False
    optimizer: "optax.GradientTransformation | None" = None
    least_gain: float = 0.0
    restart_spread: float = 1.5  # in free coordinates, so a factor of four or five in a scale

    def __post_init__(self) -> None:
        for name in ("max_steps", "restarts"):
            object.__setattr__(self, name, as_count(getattr(self, name), name, least=0))
        if self.tol is not None and not 0 <= self.tol < 1:
            raise ValueError(f"tol must be in [0, 1), got {self.tol}")

    @property
    def total_steps(self) -> int:
        return self.max_steps * (self.restarts + 1)


class Outcome(NamedTuple):
    """The best values of the free leaves as one vector. `history` is padded with NaN."""

    values: Num
    loss: Num
    converged: Flag
    steps: Index
    history: Num


class Progress(NamedTuple):
    current: Point
    best: Point
    solver_state: Tree
    history: Num
    steps: Index
    stalls: Num | np.int32
    steepest: Num
    settled: Num


def search(objective: Objective, settings: Settings, key: Array | None = None) -> Outcome:
    """The lowest point found from the objective's start and any restarts, with no derivative."""
    objective = detached(with_detached_functions(objective))
    origin = objective.parameters.origin
    if not len(origin):
        only = objective.evaluator()(origin)
        history = _blank_history(only, settings)
        return Outcome(
            origin.astype(only.loss.dtype), only.loss, only.is_finite, np.int32(0), history
        )
    origin = varied_like(objective, origin)
    run = _descend if objective.key is None else _average_iterates
    with nans_allowed(), traced_once():
        if not settings.restarts:
            return run(objective, settings, origin)
        shifts = to_host(restart_shifts(default_key(key), settings, origin), np.inf)
        outcomes = map_loop(lambda start: run(objective, settings, start), origin[None] + shifts)
        return row_of(outcomes, lowest(outcomes.loss))


def lowest(losses: Num) -> Num:
    """The index of the least finite loss, or 0 if there is none."""
    xp = namespace(losses)
    return xp.argmin(xp.where(xp.isfinite(losses), losses, np.inf))


@jit
def restart_shifts(key: Array, settings: Settings, origin: Num) -> Array:
    shifts = jax.random.normal(key, (settings.restarts + 1, len(origin)), origin.dtype)
    return settings.restart_spread * shifts.at[0].set(0)


def _blank_history(first: Point, settings: Settings) -> Num:
    return with_row(np.full(settings.max_steps + 1, np.nan, first.loss.dtype), 0, first.loss)


def _descend(objective: Objective, settings: Settings, start: Num) -> Outcome:
    evaluate, rule = objective.evaluator(), settings.optimizer
    solver = LBFGS(evaluate) if rule is None else OptaxSolver(rule, objective, evaluate)
    return descend(solver, settings, start)


def descend(solver: LBFGS | OptaxSolver, settings: Settings, start: Num) -> Outcome:
    """The best point that the solver visits.

    It converges when the gradient is below `tol` times the largest one seen and the step is
    negligible too, or when rounding stops all progress with the gradient below √tol times that.
    """
    first = solver.evaluate(start)
    is_double = first.loss.dtype == start.dtype == np.float64
    tol = (1e-6 if is_double else 1e-3) if settings.tol is None else settings.tol
    flat_enough = _flatness_limit(first, tol, solver.evaluate, solver.descends)
    xp = namespace(first.loss)

    def step(old: Progress) -> Progress:
        new, state = solver.step(old.current, old.solver_state)
        if settings.progress:
            report_step(new.loss)
        rounding, change = rounding_of(old.best), magnitude(new.loss - old.current.loss)
        steepness, better = new.steepness, new.is_finite & (new.loss <= old.best.loss + rounding)
        if solver.descends:
            gains = (old.best.loss - new.loss > rounding) | (steepness < old.best.steepness / 2)
        else:  # it may climb for a while
            gains = change > rounding
        gains &= change >= settings.least_gain
        moved = largest(new.position - old.current.position)
        still = (moved <= tol * (1 + largest(new.position))) | (
            change <= tol**2 * magnitude(new.loss)
        )
        return Progress(
            current=new,
            best=select(better, new, old.best),
            solver_state=state,
            history=with_row(old.history, old.steps + 1, new.loss),
            steps=old.steps + 1,
            stalls=select(gains, zero, old.stalls + 1),
            steepest=select(better, xp.maximum(old.steepest, steepness), old.steepest),
            settled=better & ((still & (steepness <= tol * old.steepest)) | (steepness == 0)),
        )

    def is_flat(progress: Progress) -> Num:
        return progress.best.steepness <= xp.maximum(tol**0.5 * progress.steepest, flat_enough)

    def has_stalled(progress: Progress) -> Num | np.bool_:
        if solver.descends:
            return progress.stalls >= solver.patience
        # On a slope, standing still may be a warm-up.
        return (progress.stalls >= solver.patience) & is_flat(progress)

    def goes_on(progress: Progress) -> Num:
        stops = progress.settled | has_stalled(progress) | (progress.steps >= settings.max_steps)
        return progress.current.is_finite & ~stops

    zero, history, slope = np.int32(0), _blank_history(first, settings), first.steepness
    begun = Progress(first, first, solver.init(first), history, zero, zero, slope, slope == 0)
    end = while_loop(goes_on, step, begun)
    converged = end.current.is_finite & (end.settled | (has_stalled(end) & is_flat(end)))
    return Outcome(end.best.values, end.best.loss, converged, end.steps, end.history)


def _flatness_limit(
    first: Point, tol: float, evaluate: Callable[..., Point], descends: bool
) -> Num:
    """A gradient that counts as flat in a search that starts at its optimum, and sees no slope."""
    slope, dtype = first.steepness, first.position.dtype
    noise = 100 * float(np.finfo(dtype).eps)
    floor = select(slope <= noise, dtype.type(noise), dtype.type(0))
    limit = tol**0.5 * magnitude(first.loss).astype(dtype) + floor
    if descends:
        return limit
    # A solver that stands still proves nothing, so a line search must find the start optimal.
    probe = line_search(evaluate, first, -first.gradient / slope)
    gains = first.loss - probe.loss > rounding_of(first) + tol**2 * magnitude(first.loss)
    moves = largest(probe.position - first.position) > tol**0.5 * (1 + largest(first.position))
    return select(gains | moves, dtype.type(0), limit)


class Averages(NamedTuple):
    position: Num
    solver_state: Tree
    history: Num
    sums: Num  # of the positions, the gradients and their squares
    is_finite: Flag


def _average_iterates(objective: Objective, settings: Settings, start: Num) -> Outcome:
    """Stochastic descent, whose result is the mean of the last half's points.

    It has converged if the mean gradient of that half is within four standard errors of zero.
    """
    steps, evaluate = settings.max_steps, objective.evaluator()
    solver = OptaxSolver(settings.optimizer or decaying_adam(steps), objective, evaluate)
    first = evaluate(start)
    xp = namespace(first.loss)

    def step(index: Num, old: Averages) -> Averages:
        point = evaluate(old.position, index)
        if settings.progress:
            report_step(point.loss)
        position, state = solver.advance(point, old.solver_state, index)
        finite = old.is_finite & point.is_finite & (largest(position) < np.inf)
        terms = xp.stack([point.position, point.gradient, point.gradient**2])
        return Averages(
            select(finite, position, old.position),
            state,
            with_row(old.history, index, point.loss),
            select(finite & (index >= steps // 2), old.sums + terms, old.sums),
            finite,
        )

    sums = np.zeros((3, len(start)), start.dtype)
    begun = Averages(start, solver.init(first), _blank_history(first, settings), sums, np.True_)
    end = fori_loop(steps + 1, step, begun)
    count = steps + 1 - steps // 2
    positions, gradients, squares = end.sums
    is_level = (gradients**2 <= 16 * squares).all() & (squares > 0).any()
    values = evaluate(select(end.is_finite, positions / count, end.position)).values
    loss = end.history[-count:].mean()
    return Outcome(values, loss, end.is_finite & is_level, np.int32(steps), end.history)

"""Minimising a kernel loss from a start that may be far from the data."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from kedict_jax.core.arrays import as_count
from kedict_jax.core.compiled import hide_constants, nan_unless, restore_constants
from kedict_jax.core.parameters import Bounds, Fixed, Parameters, as_patterns
from kedict_jax.core.pytree import is_valid
from kedict_jax.estimate.sandwich import Estimate, sandwich
from kedict_jax.fitting import FitResult, fit
from kedict_jax.kernels.base import Kernel

_MAX_STAGES = 24


@jax.tree_util.register_static
@dataclass(frozen=True)
class Options:
    fixed: tuple[str, ...]
    bounds: tuple[Any, ...]
    batch_size: int | None
    restarts: int
    max_steps: int
    stderr: bool
    progress: bool

    def parameters(self, model: Any) -> Parameters:
        return Parameters(model, self.fixed, dict(self.bounds))


def read_options(
    model: Any,
    fixed: Fixed,
    bounds: Bounds | None,
    batch_size: int | None,
    restarts: int,
    max_steps: int,
    stderr: bool,
    progress: bool,
) -> tuple[Any, Options]:
    """The model with float arrays for its free numbers, and the static settings."""
    limits = tuple((name, tuple(ends)) for name, ends in (bounds or {}).items())
    size = None if batch_size is None else as_count(batch_size, "batch_size")
    options = Options(as_patterns(fixed), limits, size, restarts, max_steps, stderr, progress)
    parameters = options.parameters(model)
    return parameters.model(parameters.start), options


class Problem(NamedTuple):
    """`losses(kernel, model, rows, key)` gives a loss for each row. A `random` one uses the key."""

    losses: Callable[[Kernel, Any, Any, Array | None], Array]
    rows: Any
    weights: Array
    options: Options
    key: Array
    random: bool = False

    @property
    def _batch_size(self) -> int | None:
        size = self.options.batch_size
        return size if size is not None and size < len(self.weights) else None

    def _loss(self, k: Kernel, model: Any, key: Array | None = None) -> Array:
        rows, weights, size = self.rows, self.weights, self._batch_size
        if size is not None and key is not None:
            index = jax.random.randint(jax.random.fold_in(key, 1), (size,), 0, len(weights))
            rows, weights = jax.tree.map(lambda leaf: leaf[index], (rows, weights))
            weights = weights * (len(self.weights) / size)
        return jnp.sum(weights * self.losses(k, model, rows, key))

    def without_idle_moves(self, k: Kernel, start: Any, found: Any) -> Any:
        """`found`, with each number that made little difference put back to its start.

        A wide kernel hardly sees a scale, which can drift to where no later gradient reaches it.
        """
        parameters = self.options.parameters(start)
        if not parameters.paths:
            return found
        old, unpack = ravel_pytree(parameters.start)
        new = ravel_pytree(parameters.taken_from(found))[0]

        def step(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], None]:
            kept, limit = state
            trial = jnp.where(jnp.arange(len(old)) == i, old, kept)
            model = parameters.model(unpack(trial))
            loss = nan_unless(is_valid(model), self._loss(k, model, self.key))
            limit = jnp.where(i < 0, loss + 1e-3 * jnp.abs(loss), limit)
            return (jnp.where(loss <= limit, trial, kept), limit), None

        blank = jnp.zeros((), self.weights.dtype)
        kept = jax.lax.scan(step, (new, blank), jnp.arange(-1, len(old)))[0][0]
        return parameters.model(unpack(kept))

    def minimise(self, k: Kernel, start: Any) -> FitResult:
        options = self.options
        return fit(
            functools.partial(self._loss, k),
            start,
            options.fixed,
            max_steps=options.max_steps,
            progress=options.progress,
            bounds=dict(options.bounds),
            restarts=options.restarts,
            stochastic=self.random or self._batch_size is not None,
            key=self.key,
        )

    def estimate(self, k: Kernel, result: FitResult, degree: int = 1) -> Estimate:
        errors: tuple[Any, Any] = None, None
        if self.options.stderr:
            errors = sandwich(
                lambda model, rows: self.losses(k, model, rows, None),
                Parameters(result.model, self.options.fixed),
                self.rows,
                self.weights,
                degree,
            )
        return Estimate(**vars(result), kernel=k, stderr=errors[0], covariance=errors[1])


class Stage(NamedTuple):
    """The next search: its start and its widths, and whether its result may be the answer."""

    start: Any
    widths: Array
    counts: Array
    pending: Array


def run_stages(
    problem: Problem,
    kernel_at: Callable[[Array], Kernel],
    first: Stage,
    following: Callable[[Array, Stage, Any], Stage],
) -> tuple[FitResult, Array]:
    """The best result among the stages that count, and its widths. One loop compiles them all.

    `following(index, stage, model)` plans the next stage from the model that the last one found.
    """

    @jax.jit
    def attempt(stage: Stage) -> FitResult:
        return hide_constants(
            problem.minimise(kernel_at(stage.widths), restore_constants(stage.start))
        )

    def step(state: tuple[Array, Stage, Any]) -> tuple[Array, Stage, Any]:
        index, stage, best = state
        result = attempt(stage)
        better = (index == 0) | (stage.counts & ((result.loss < best[0].loss) | ~has_answer(best)))
        found = result, stage.widths, stage.counts
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), found, best)

        def tidied() -> Any:
            models = restore_constants((stage.start, result.model))
            return hide_constants(problem.without_idle_moves(kernel_at(stage.widths), *models))

        model = jax.lax.cond(stage.counts, lambda: result.model, tidied)
        plan = following(index, restore_constants(stage), restore_constants(model))
        return index + 1, hide_constants(plan), best

    def has_answer(best: Any) -> Array:
        return best[2] & jnp.isfinite(best[0].loss)

    first = hide_constants(first)
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(attempt, first))
    start = jnp.int32(0), first, (blank, first.widths, jnp.array(False))
    _, _, best = jax.lax.while_loop(lambda s: s[1].pending & (s[0] < _MAX_STAGES), step, start)
    result = restore_constants(best[0])
    return result.replace(converged=result.converged & has_answer(best)), best[1]


def select(condition: Array, chosen: Any, other: Any) -> Any:
    trees = hide_constants((chosen, other))
    return restore_constants(jax.tree.map(lambda a, b: jnp.where(condition, a, b), *trees))

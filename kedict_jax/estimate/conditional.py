"""Robust regression: each response is compared with its own conditional measure."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import default_key, to_numpy
from kedict_jax.core.compiled import compiled
from kedict_jax.core.constraints import as_finite
from kedict_jax.core.pytree import rebuilt
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.registry import lookup_double_mean, lookup_mean
from kedict_jax.estimate.annealing import anneal
from kedict_jax.estimate.conclusion import conclude
from kedict_jax.estimate.lengthscale import check_spread, column_ranges, lengthscale_from
from kedict_jax.estimate.problem import Criterion, Options, Problem
from kedict_jax.estimate.result import Estimate
from kedict_jax.estimate.rows import Rows
from kedict_jax.estimate.sensitivity import field_slopes, stacked_slopes
from kedict_jax.estimate.starts import first_of_the_best, narrowed
from kedict_jax.estimate.trimming import trimmings
from kedict_jax.kernels.base import Kernel, check_is_kernel, check_kernel
from kedict_jax.kernels.lengths import shortest_length, stretched
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.empirical import Empirical, as_data
from kedict_jax.measures.numerical import checked_measure, probe
from kedict_jax.optimize.fitting import M
from kedict_jax.optimize.implicit import (
    centred_on,
    differentiable,
    expected_loss,
    implicit_root,
    outcome_at,
)
from kedict_jax.optimize.parameters import Bounds, Fixed, Parameters
from kedict_jax.optimize.search import Outcome
from kedict_jax.runtime.closures import traced_once
from kedict_jax.runtime.functions import as_callable
from kedict_jax.runtime.padding import LINEAR
from kedict_jax.runtime.placement import platform
from kedict_jax.runtime.precision import hosted, weakly_typed
from kedict_jax.runtime.progress import search_bar
from kedict_jax.runtime.releases import enable_x64
from kedict_jax.runtime.staging import (
    cond,
    detached,
    fori_loop,
    namespace,
    row_of,
    select,
    stacked,
    staged,
    to_device,
    to_host,
)
from kedict_jax.runtime.tracing import is_direct_call
from kedict_jax.special.cube_points import numbered_keys
from kedict_jax.special.order_statistics import median, median_size

_PROBES, _ROWS_FOR_SLOPES = 1023, 511
_BAND = 0.2  # the central share of residuals; one median residual would give an erratic slope
_NARROWING = 3  # from one stage's kernel to the next, at least
_LARGEST_COUNT = 1e4  # beyond it, float32 rounds exp(η) by a visible share of a Poisson std
_LARGEST_OFFSET = 30  # in spreads: further from zero, float32 loses a gradient to cancellation


class ConditionalMMD(Criterion):
    """Compares each response with the measure `conditional(model, covariate)`."""

    conditional: Any

    def measure(self, model: Any, covariate: Array, response: Array) -> Measure:
        P = checked_measure(self.conditional(model, covariate), "conditional(model, x)")
        if P.event_size != len(response):
            raise ValueError(
                f"a row of y has {len(response)} entries, but a point of conditional(model, x) has "
                f"shape {P.event_shape}"
            )
        return P

    def terms(self, k: Kernel, model: Any, table: Any, key: Array | None) -> tuple[Array, Array]:
        def of_row(covariate: Array, response: Array) -> tuple[Array, Array]:
            P = self.measure(model, covariate, response)
            check_kernel(k, P.event_size)
            return lookup_double_mean(k, P, P), lookup_mean(k, P, response[None])[0]

        return jax.vmap(of_row)(*table)

    def is_preconditioned(self, model: Any) -> bool:
        return True

    def slopes(self, problem: Problem) -> Any:
        length = shortest_length(problem.kernel)
        length = problem.dtype.type(1) if length is None else length
        table = problem.rows.subsample(problem.key, _ROWS_FOR_SLOPES)
        return stacked_slopes(to_host(_slopes(self, problem.parameters, table, length), np.inf))


@compiled
def _slopes(criterion: Any, parameters: Parameters, table: Any, length: Array) -> Array:
    def of_row(*row: Array) -> Array:
        return field_slopes(lambda model: criterion.measure(model, *row), parameters, length)

    return jax.vmap(of_row)(*table)


def regression(
    conditional: Callable[[Any, Array], MeasureLike],
    model: M,
    x: ArrayLike,
    y: ArrayLike,
    kernel: Kernel | None = None,
    fixed: Fixed = (),
    key: Array | int | None = None,
    *,
    contaminated: bool = False,
    weights: ArrayLike | None = None,
    batch_size: int | None = None,
    bounds: Bounds | None = None,
    restarts: int = 0,
    max_steps: int = 1000,
    stderr: bool = True,
    progress: bool = False,
) -> Estimate[M]:
    """Minimise the mean squared MMD between each yᵢ and the measure `conditional(model, xᵢ)`.

    The start may be poor, and x and y may have any units and origins. `fixed`, `key`,
    `contaminated`, `weights`, `batch_size`, `bounds`, `restarts`, `max_steps`, `stderr` and
    `progress` are those of `minimum_mmd`.

    Args:
        conditional: A JAX function from the model and one row of x to the measure of its response.
        model: The start: any pytree of parameters.
        x: The covariates, with a row for each response.
        y: The responses, of shape (n,) or (n, d).
        kernel: Acts on responses. The default is an ExpQuad whose lengthscale shrinks to the
            typical gap between a response and a draw from its measure.

    Returns:
        The estimate, whose `loss` leaves out the constant terms K(yᵢ, yᵢ).

    Raises:
        ValueError: If x and y differ in length, or as in `minimum_mmd`.
        NoClosedForm: If the kernel has no formula under the conditional measure.

    Examples:
        >>> def line(slope, x):
        ...     return measures.Gaussian(slope * x, std=1.0)
        >>> x, y = [1, 2, 3, 4], [2, 4, 6, 100]
        >>> result = estimate.regression(line, 1.5, x, y, kernels.ExpQuad(1.0), stderr=False)
        >>> print(f"{result.model:.2f}")
        2.00
    """
    options = Options.of(
        fixed, bounds, batch_size, restarts, max_steps, stderr, progress, contaminated
    )
    criterion, key = ConditionalMMD(as_callable(conditional, "conditional")), default_key(key)
    if not _needs_double(x, y):
        with traced_once():
            return _regression(criterion, model, x, y, weights, kernel, key, options)
    with enable_x64(True), traced_once():
        x, y = np.asarray(x, float), np.asarray(y, float)
        result = _regression(criterion, model, x, y, weights, kernel, key, options)
    return to_device(hosted(to_host(result, np.inf), np.dtype(np.float32)))


def _needs_double(*columns: Any) -> bool:
    """Whether JAX is in float32 and a column lies far from zero, or counts are large."""
    if jax.config.read("jax_enable_x64") or not is_direct_call():
        return False
    if platform(columns) not in ("cpu", "gpu") or any(isinstance(c, Empirical) for c in columns):
        return False
    for name, column in zip("xy", columns, strict=True):
        if isinstance(column, Array) and not column.is_fully_addressable:
            return False
        rows = np.atleast_1d(to_numpy(column, name))
        if not rows.size or np.iscomplexobj(rows):
            return False
        rows = rows[:: max(len(rows) // _PROBES, 1)].astype(float)
        with np.errstate(all="ignore"):
            centre = median(rows)
            if np.any(abs(centre) > _LARGEST_OFFSET * median_size(rows - centre[None], np.inf)):
                return True
            if name == "y" and np.all(rows % 1 == 0) and np.any(centre > _LARGEST_COUNT):
                return True
    return False


def _regression(
    criterion: ConditionalMMD,
    model: Any,
    x: Any,
    y: Any,
    weights: Any,
    kernel: Kernel | None,
    key: Array,
    options: Options,
) -> Estimate[Any]:
    x, sample = as_finite(x, "x"), as_data(y, "y", weights)
    if x.shape[:1] != sample.points.shape[:1]:
        raise ValueError(f"x has shape {x.shape} and y has shape {sample.points.shape}")
    is_adaptive = kernel is None
    if kernel is None:
        check_spread(sample.points, "y")
        kernel = ExpQuad(weakly_typed(np.ones(sample.event_size)))
    check_is_kernel(kernel, scalar_for="regression")
    given = options.parameters(model)
    problem = Problem.of(criterion, given, kernel, Rows.of(sample, LINEAR, x), key, options)

    with search_bar(options.settings.progress, options.settings.total_steps):
        outcome, stretch = _search_past_leverage(problem.detached(), is_adaptive)
    if not is_direct_call():
        ended = problem.at(outcome.values, stretched(problem.kernel, stretch))
        problem = problem.preconditioned_like(ended)
        if is_adaptive:
            outcome, stretch = _differentiable_with_lengthscale(problem, outcome, stretch)
        else:
            outcome = differentiable(problem.objective(), outcome)
    return conclude(problem, given, outcome, stretched(problem.kernel, stretch))


@compiled
def _residuals(criterion: Any, model: Any, table: tuple[Array, Array], key: Array) -> Array:
    """Gaps between responses and draws from their measures."""

    def residual(covariate: Array, response: Array, key: Array) -> Array:
        return response - probe(criterion.measure(model, covariate, response), key, 1)[0]

    return jax.vmap(residual)(*table, numbered_keys(key, len(table[1])))


def _typical_gap(problem: Problem, model: Any) -> Any:
    table = problem.rows.subsample(problem.key, _PROBES)
    gaps = to_host(_residuals(problem.criterion, model, table, problem.key), np.inf)
    return lengthscale_from(gaps, column_ranges(problem.rows.sample), _BAND)


@staged
def _search_past_leverage(problem: Problem, is_adaptive: bool) -> tuple[Outcome, Any]:
    """The best of a search from the start, and of those from fits that set suspect rows aside.

    A wide kernel acts like least squares, which a cluster of outliers can tilt for good.
    """
    rows, start = problem.rows, problem.parameters.values
    first = _search_narrowing(problem, is_adaptive)
    if not rows.covariates.size:
        return first
    factors, is_needed = trimmings(rows, problem.key)
    xp, weights = namespace(factors, rows.sample.weights), rows.sample.weights
    weights = xp.full_like(factors[0], 1 / factors.shape[1]) if weights is None else weights

    def challenge(index: Any, best: tuple[Outcome, Any]) -> tuple[Outcome, Any]:
        trimmed = weights * row_of(factors, index)

        def search(turn: Any, last: tuple[Outcome, Any]) -> tuple[Outcome, Any]:
            sample = rebuilt(
                rows.sample, weights=select(turn == 0, trimmed / trimmed.sum(), weights)
            )
            begun = rebuilt(problem.at(last[0].values), rows=rebuilt(rows, sample=sample))
            return _search_narrowing(begun, is_adaptive)

        other = fori_loop(2, search, (best[0]._replace(values=start), best[1]))
        kernel = stretched(problem.kernel, namespace(best[1], other[1]).minimum(best[1], other[1]))
        losses = stacked([problem.at(found.values, kernel).loss() for found, _ in (best, other)])
        return select(first_of_the_best(losses) == 0, best, other)

    def step(index: Any, best: tuple[Outcome, Any]) -> tuple[Outcome, Any]:
        return cond(row_of(is_needed, index), lambda: challenge(index, best), lambda: best)

    return fori_loop(len(is_needed), step, first)


def _search_narrowing(problem: Problem, is_adaptive: bool) -> tuple[Outcome, Any]:
    """From a kernel as wide as the residuals, down to the given one or else along with them."""
    length, endless = shortest_length(problem.kernel), problem.dtype.type(np.inf)
    if length is None:
        return anneal(problem, problem.dtype.type(1), lambda _, stretch: stretch)

    def next_stretch(values: Any, stretch: Any) -> Any:
        gap = detached(_typical_gap(problem, problem.parameters.at(values).model))
        if is_adaptive:
            return gap
        return narrowed(namespace(gap).minimum((gap / length).max(), stretch / _NARROWING), 1)

    first = next_stretch(problem.parameters.values, endless)
    outcome, stretch = anneal(problem, first, next_stretch)
    fitted = rebuilt(problem, kernel=stretched(problem.kernel, stretch))
    return fitted.checked_for_overlap(outcome), stretch


@staged
def _differentiable_with_lengthscale(
    problem: Problem, outcome: Outcome, lengthscale: Array
) -> tuple[Outcome, Array]:
    """The fit and its default lengthscale determine each other, so they move together."""
    size = len(outcome.values)

    def objective_at(growth: Array) -> tuple[Any, Array]:
        kernel = stretched(problem.kernel, lengthscale * jnp.exp(growth))
        return centred_on(rebuilt(problem, kernel=kernel).objective(), outcome)

    def equations(unknowns: Array) -> Array:
        shift, growth = unknowns[:size], unknowns[size:]
        objective, origin = objective_at(growth)
        gradient = jax.grad(lambda u: expected_loss(objective, u, outcome))(origin + shift)
        gap = _typical_gap(problem, objective.parameters.constrain(origin + shift).model)
        return jnp.concatenate([gradient, growth - jnp.log(gap)])

    zeros = jnp.zeros(size + len(lengthscale), lengthscale.dtype)
    shift, growth = jnp.split(implicit_root(equations, zeros, outcome.converged), [size])
    objective, origin = objective_at(growth)
    return outcome_at(objective, origin + shift, outcome), lengthscale * jnp.exp(growth)

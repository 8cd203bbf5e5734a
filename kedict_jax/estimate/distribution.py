"""Fitting a measure to a sample, by minimum MMD or minimum KSD."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_count, default_key
from kedict_jax.core.compiled import compiled
from kedict_jax.core.fields import static
from kedict_jax.core.pytree import owners, rebuilt
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.means import batch_mean, check_pair
from kedict_jax.embeddings.registry import lookup_double_mean, lookup_mean
from kedict_jax.estimate.annealing import anneal, no_outcome
from kedict_jax.estimate.conclusion import conclude
from kedict_jax.estimate.lengthscale import median_lengthscale
from kedict_jax.estimate.problem import Criterion, Options, Problem
from kedict_jax.estimate.relocation import draws_at
from kedict_jax.estimate.result import Estimate
from kedict_jax.estimate.rows import Rows
from kedict_jax.estimate.sensitivity import stacked_slopes
from kedict_jax.estimate.starts import Starts, first_of_the_best, narrowed, starts_for
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.kernels.centred import centred, growing_part
from kedict_jax.kernels.lengths import shortest_length
from kedict_jax.kernels.radial import IMQ, ExpQuad
from kedict_jax.kernels.stein import Stein
from kedict_jax.kernels.warped import Warped
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.empirical import Empirical, as_data
from kedict_jax.measures.gaussian import LogNormal
from kedict_jax.measures.location import middle
from kedict_jax.measures.numerical import as_start, checked_measure, discretize
from kedict_jax.measures.simulator import Simulator
from kedict_jax.optimize.fitting import M
from kedict_jax.optimize.implicit import differentiable
from kedict_jax.optimize.parameters import Bounds, Fixed, Parameters
from kedict_jax.optimize.search import Outcome
from kedict_jax.runtime.closures import traced_once
from kedict_jax.runtime.functions import as_callable
from kedict_jax.runtime.padding import LINEAR, QUADRATIC
from kedict_jax.runtime.progress import search_bar
from kedict_jax.runtime.staging import cond, map_loop, namespace, row_of, staged, to_host
from kedict_jax.runtime.tracing import is_direct_call, is_traced

_SIMULATIONS_FOR_ERRORS = 2048
_SIMULATED_BATCH = 512
_NARROWING = 4  # from one stage's kernel to the next


def _measure(build: Any, model: Any) -> Measure:
    P = model if build is None else build(model)
    return checked_measure(P, "model" if build is None else "build(model)")


class MeasureCriterion(Criterion):
    """Compares all rows with one measure: the model itself, or `build(model)`."""

    build: Any

    def measure(self, model: Any) -> Measure:
        return _measure(self.build, model)

    def is_preconditioned(self, model: Any) -> bool:
        return self.build is not None or any(isinstance(P, Simulator) for _, P in owners(model))

    def slopes(self, problem: Problem) -> Any:
        parameters = problem.parameters
        draws = draws_at(self, parameters, parameters.origin, problem.key)
        return stacked_slopes(draws.relative_slopes())


class ExactMMD(MeasureCriterion):
    def terms(self, k: Kernel, model: Any, table: Any, key: Array | None) -> tuple[Array, Array]:
        P = self.measure(model)
        return lookup_double_mean(k, P, P), batch_mean(k, P, table[1])


class SimulatedMMD(MeasureCriterion):
    """Unbiased, from `simulations` draws. Standard errors take many more, from `key`."""

    simulations: int = static()
    key: Array

    is_random = True

    def terms(self, k: Kernel, model: Any, table: Any, key: Array | None) -> tuple[Array, Array]:
        count = max(self.simulations, _SIMULATIONS_FOR_ERRORS if key is None else 0)
        draws = discretize(
            self.measure(model), count, "monte-carlo", self.key if key is None else key
        )
        x, w = draws.atoms()
        diagonal = jnp.sum(w * w * jax.vmap(k)(x, x))
        return (lookup_double_mean(k, draws, draws) - diagonal) * count / (count - 1), lookup_mean(
            k, draws, table[1]
        )


class KSD(MeasureCriterion):
    """The target's own terms vanish, which leaves each row's mean over the `sample`."""

    sample: Empirical

    degree = 2

    def terms(self, k: Kernel, model: Any, table: Any, key: Array | None) -> tuple[Array, Array]:
        values = lookup_mean(Stein(k, self.measure(model)), self.sample, table[1])
        return values, jnp.zeros_like(values)


def minimum_mmd(
    model: M,
    data: ArrayLike | Empirical,
    kernel: Kernel | None = None,
    fixed: Fixed = (),
    key: Array | int | None = None,
    *,
    contaminated: bool = False,
    build: Callable[[Any], MeasureLike] | None = None,
    weights: ArrayLike | None = None,
    batch_size: int | None = None,
    simulations: int | None = None,
    bounds: Bounds | None = None,
    restarts: int = 0,
    max_steps: int = 1000,
    stderr: bool = True,
    progress: bool = False,
) -> Estimate[M]:
    """The measure P closest to the data in MMD, which minimises K_PP − 2 Σ wᵢ K_P(yᵢ).

    A step costs O(n). A start far from the data reaches them through ever narrower kernels.

    Args:
        model: The start: a measure, or any pytree that `build` maps to one.
        data: The sample, of shape (n,) or (n, d), or an `Empirical`.
        kernel: A scalar-valued kernel. The default is ExpQuad with `median_lengthscale`, on the
            logarithms for a `LogNormal`.
        fixed: Paths of the parameters to leave alone, such as "std", as in `kedict_jax.fit`.
        key: A random key or a seed, for subsamples, batches, simulations and restarts.
        contaminated: Whether to fit the share of the data that the model explains as well, so that
            far outliers bias no parameter.
        build: A JAX function from the model to its measure.
        weights: One for each row, none negative. They are scaled to sum to 1.
        batch_size: The number of random rows in each step. The default is all rows, or at most 512
            with `simulations`.
        simulations: The number of draws from the model that replace its closed form in each step.
        bounds: Maps paths to (low, high), with None for no limit.
        restarts: The number of further searches, from random starts.
        max_steps: The most steps of one search.
        stderr: Whether to compute standard errors.
        progress: Whether to show a bar.

    Returns:
        The estimate, whose `loss` is the squared MMD less the constant data-data term. If the
        optimum is not established, `converged` is false and a `RuntimeWarning` names the cause.

    Raises:
        ValueError: If the data are not finite or not of the model's dimension, a path matches no
            parameter, or all points are equal and no kernel is given.
        NoClosedForm: If the kernel has no formula under the model, and `simulations` is left out.

    Examples:
        >>> data = [9.0, 9.5, 10.0, 10.5, 11.0, 500.0]
        >>> result = estimate.minimum_mmd(measures.Gaussian(0, std=1), data)
        >>> print(f"{result.model.mean:.2f}")
        10.00
    """
    sample, key = as_data(data, "data", weights), default_key(key)
    build = None if build is None else as_callable(build, "build")
    criterion: Criterion = ExactMMD(build)
    if simulations is not None:
        criterion = SimulatedMMD(build, as_count(simulations, "simulations", least=2), key)
        batch_size = batch_size or _SIMULATED_BATCH
    options = Options.of(
        fixed, bounds, batch_size, restarts, max_steps, stderr, progress, contaminated
    )
    given = options.parameters(as_start(model) if build is None else model)
    P = _measure(build, given.model)
    kernel = _default_kernel(P, sample, key) if kernel is None else kernel
    check_is_kernel(kernel, scalar_for="minimum_mmd")
    check_pair(kernel, P, sample)
    rows, growing = Rows.of(sample, LINEAR), growing_part(kernel)
    if growing is None or contaminated or not (isinstance(P.mass, float) and P.mass == 1):
        return _estimate(Problem.of(criterion, given, kernel, rows, key, options), given, True)
    # Between equal masses, centring the kernel changes the loss by a constant alone.
    centre, constant = _centre_and_constant(growing, rows.sample)
    problem = Problem.of(criterion, given, centred(kernel, centre), rows, key, options)
    result = _estimate(problem, given, widen=True)
    constant = constant.astype(problem.dtype)
    loss, history = result.loss - constant, result.history - constant
    return rebuilt(result, loss=loss, history=history, kernel=kernel)


@compiled
def _centre_and_constant(k: Kernel, sample: Empirical) -> tuple[Array, Array]:
    """A point c amid the data, and 2 K_Q(c) − K(c, c), which centring there adds to the loss."""
    centre = middle(*sample.atoms())
    return centre, 2 * lookup_mean(k, sample, centre[None])[0] - k(centre, centre)


def _default_kernel(P: Measure, sample: Empirical, key: Array) -> Kernel:
    if not isinstance(P, LogNormal):
        return ExpQuad(median_lengthscale(sample, key))
    points = to_host(sample.points)
    xp, inside = namespace(points), points > 0
    if not is_traced(points) and 2 * inside.sum() <= inside.size:
        raise ValueError("a LogNormal needs positive data, and half of these or more are not")
    # The others count as far outliers.
    logs = xp.log(xp.where(inside, points, float(np.finfo(points.dtype).tiny)))
    return Warped(ExpQuad(median_lengthscale(as_data(logs, "data", sample.weights), key)), jnp.log)


def _estimate(problem: Problem, given: Parameters, widen: bool) -> Estimate[Any]:
    with traced_once():
        with search_bar(problem.options.settings.progress, problem.options.settings.total_steps):
            outcome = _search_from_afar(problem.detached(), widen)
        if not is_direct_call():
            objective = problem.preconditioned_like(problem.at(outcome.values)).objective()
            outcome = differentiable(objective, outcome)
        return conclude(problem, given, outcome, problem.kernel)


@staged
def _search_from_afar(problem: Problem, widen: bool) -> Outcome:
    """The best of the searches from each start."""

    def search_from(start: Starts) -> Outcome:
        def run() -> Outcome:
            begun = problem.at(start.values)
            return anneal(begun, start.stretch, lambda _, old: narrowed(old, _NARROWING))[0]

        return cond(start.is_needed, run, lambda: no_outcome(problem))

    outcomes = map_loop(search_from, starts_for(problem, widen))
    best = row_of(outcomes, first_of_the_best(outcomes.loss))
    has_reach = widen and shortest_length(problem.kernel) is not None
    return problem.checked_for_overlap(best) if has_reach else best


def minimum_ksd(
    model: M,
    data: ArrayLike | Empirical,
    kernel: Kernel | None = None,
    fixed: Fixed = (),
    key: Array | int | None = None,
    *,
    build: Callable[[Any], MeasureLike] | None = None,
    weights: ArrayLike | None = None,
    bounds: Bounds | None = None,
    restarts: int = 0,
    max_steps: int = 1000,
    stderr: bool = True,
    progress: bool = False,
) -> Estimate[M]:
    """The model of least `ksd2`, which needs no normalising constant. A step costs O(n²).

    It is not robust: a far outlier has a large score, and can move the estimate without bound.

    `fixed`, `key`, `build`, `weights`, `bounds`, `restarts`, `max_steps`, `stderr` and `progress`
    are those of `minimum_mmd`.

    Args:
        model: The start: a measure with a density, or any pytree that `build` maps to one.
        data: The sample, of shape (n,) or (n, d), or an `Empirical`.
        kernel: The base of the Stein kernel. The default is IMQ with `median_lengthscale`.

    Returns:
        The estimate, whose `loss` is the squared KSD.

    Raises:
        ValueError: As in `minimum_mmd`.

    Examples:
        >>> P, k = measures.Gaussian(0, std=1), kernels.ExpQuad(1.0)
        >>> result = estimate.minimum_ksd(P, [1, 2, 3], k, fixed="std", stderr=False)
        >>> print(f"{result.model.mean:.2f}")
        2.00
    """
    sample, key = as_data(data, "data", weights), default_key(key)
    build = None if build is None else as_callable(build, "build")
    options = Options.of(fixed, bounds, None, restarts, max_steps, stderr, progress)
    given = options.parameters(as_start(model) if build is None else model)
    P = _measure(build, given.model)
    kernel = IMQ(median_lengthscale(sample, key)) if kernel is None else kernel
    check_pair(Stein(kernel, P), P, sample)
    rows = Rows.of(sample, QUADRATIC)
    problem = Problem.of(KSD(build, rows.sample), given, kernel, rows, key, options)
    return _estimate(problem, given, widen=False)

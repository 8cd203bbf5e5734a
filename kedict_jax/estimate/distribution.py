"""Fitting a measure to a sample, by minimum MMD or minimum KSD."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import as_count, default_key
from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import rebuilt
from kedict_jax.core.tables import check_same_index
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.means import check_pair
from kedict_jax.embeddings.registry import lookup_mean
from kedict_jax.estimate.conclusion import conclude, judge
from kedict_jax.estimate.criteria import KSD, SAMPLING, ExactMMD, MeasureCriterion, SimulatedMMD
from kedict_jax.estimate.lengthscale import (
    check_spread,
    column_ranges,
    lengthscale_from,
    median_lengthscale,
)
from kedict_jax.estimate.problem import Options, Problem
from kedict_jax.estimate.resolution import resolved
from kedict_jax.estimate.result import Estimate
from kedict_jax.estimate.rows import Rows, logarithms
from kedict_jax.estimate.search import fit_measure
from kedict_jax.estimate.shape import has_full_covariance, robust_shape, typical_points
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.kernels.centred import centred, growing_part
from kedict_jax.kernels.radial import IMQ, ExpQuad
from kedict_jax.kernels.stein import Stein
from kedict_jax.kernels.warped import Warped
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.empirical import Empirical, as_data
from kedict_jax.measures.gaussian import LogNormal
from kedict_jax.measures.location import middle
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.numerical import as_start
from kedict_jax.optimize.fitting import M
from kedict_jax.optimize.parameters import Bounds, Fixed, Parameters
from kedict_jax.runtime.closures import traced_once
from kedict_jax.runtime.functions import as_callable
from kedict_jax.runtime.padding import LINEAR, QUADRATIC, padded
from kedict_jax.runtime.staging import to_device, to_host
from kedict_jax.runtime.tracing import is_direct_call, is_traced
from kedict_jax.runtime.types import Tree


def minimum_mmd(
    model: M,
    data: ArrayLike | Empirical,
    kernel: Kernel | None = None,
    fixed: Fixed = (),
    key: Array | int | None = None,
    *,
    contaminated: bool = False,
    build: Callable[[Tree], MeasureLike] | None = None,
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
        kernel: A scalar-valued kernel. The default is ExpQuad with `median_lengthscale`, or for a
            full covariance with the shape of the data. For a `Mixture` it has the scale of the
            clusters, and for a `LogNormal` it acts on logarithms.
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
    check_same_index(data=data, weights=weights)
    key, build = default_key(key), None if build is None else as_callable(build, "build")
    criterion: MeasureCriterion = ExactMMD(build)
    if simulations is not None:
        criterion = SimulatedMMD(build, as_count(simulations, "simulations", least=2), key)
        batch_size = batch_size or SAMPLING.simulated_batch
    options = Options.of(
        fixed=fixed,
        bounds=bounds,
        batch_size=batch_size,
        restarts=restarts,
        max_steps=max_steps,
        stderr=stderr,
        progress=progress,
        contaminated=contaminated,
    )
    given = options.parameters(as_start(model) if build is None else model)
    P = criterion.measure(given.model)

    def fit(data: ArrayLike | Empirical) -> Estimate[M]:
        sample = as_data(data, "data", weights)
        k = _default_kernel(P, sample, key, bool(contaminated)) if kernel is None else kernel
        check_is_kernel(k, scalar_for="minimum_mmd")
        check_pair(k, P, sample)
        growing = growing_part(k)
        if contaminated or not (growing is None or (isinstance(P.mass, float) and P.mass == 1)):
            growing = None
        return _minimum_mmd(criterion, given, k, Rows.of(sample), key, options, growing)

    return resolved(fit, {"data": data}, is_joint=has_full_covariance(P))


@padded(LINEAR, "rows")
def _minimum_mmd(
    criterion: MeasureCriterion,
    given: Parameters,
    kernel: Kernel,
    rows: Rows,
    key: Array,
    options: Options,
    growing: Kernel | None,
) -> Estimate[Tree]:
    """A kernel with a `growing` part is centred amid the data, where it keeps its digits."""
    if growing is None:
        return _estimate(
            Problem.of(criterion, given, kernel, rows, key, options), given, widen=True
        )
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


def _default_kernel(P: Measure, sample: Empirical, key: Array, contaminated: bool) -> Kernel:
    """For a mixture it must resolve each component, however far apart they are."""
    rows = Rows.of(sample)
    if isinstance(P, LogNormal):
        points = to_host(sample.points)
        if not is_traced(points) and 2 * (points > 0).sum() <= points.size:
            raise ValueError("a LogNormal needs positive data, and half of these or more are not")
        rows = logarithms(rows)
    if sample.event_size != P.event_size or not (has_full_covariance(P) or isinstance(P, Mixture)):
        k = ExpQuad(median_lengthscale(to_device(rows.sample), key))
    else:
        check_spread(rows.sample.points, "data")
        typical = typical_points(P, to_host(rows), key, contaminated)
        if has_full_covariance(P):  # this width keeps about 90% efficiency in any dimension
            k = ExpQuad(matrix=2 * P.event_size**0.5 * robust_shape(typical).covariance)
        else:
            lengths = lengthscale_from(typical[1:] - typical[:-1], column_ranges(sample))
            k = ExpQuad(lengths.reshape(sample.event_shape))
    return Warped(k, jnp.log) if isinstance(P, LogNormal) else k


def minimum_ksd(
    model: M,
    data: ArrayLike | Empirical,
    kernel: Kernel | None = None,
    fixed: Fixed = (),
    key: Array | int | None = None,
    *,
    build: Callable[[Tree], MeasureLike] | None = None,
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
    options = Options.of(
        fixed=fixed,
        bounds=bounds,
        restarts=restarts,
        max_steps=max_steps,
        stderr=stderr,
        progress=progress,
    )
    given = options.parameters(as_start(model) if build is None else model)
    P = MeasureCriterion(build).measure(given.model)
    kernel = IMQ(median_lengthscale(sample, key)) if kernel is None else kernel
    check_pair(Stein(kernel, P), P, sample)
    return _minimum_ksd(build, given, kernel, Rows.of(sample), key, options)


@padded(QUADRATIC, "rows")
def _minimum_ksd(
    build: Callable[[Tree], MeasureLike] | None,
    given: Parameters,
    kernel: Kernel,
    rows: Rows,
    key: Array,
    options: Options,
) -> Estimate[Tree]:
    problem: Problem[MeasureCriterion] = Problem.of(
        KSD(build, rows.sample), given, kernel, rows, key, options
    )
    return _estimate(problem, given, widen=False)


def _estimate(
    problem: Problem[MeasureCriterion], given: Parameters, *, widen: bool
) -> Estimate[Tree]:
    """A law on the line first tries its own coordinates, which spares compiling its metric."""
    criterion, model = problem.criterion, problem.parameters.model
    is_simple = widen and not problem.is_stochastic and criterion.has_own_units(model)
    with traced_once():
        if (
            is_simple
            and is_direct_call()
            and model.event_size == 1
            and not isinstance(model, Mixture)
        ):
            plain = problem.in_basis(None)
            if (judged := judge(plain, fit_measure(plain, widen=widen))).converged:
                return conclude(plain, given, judged)
        return conclude(problem, given, judge(problem, fit_measure(problem, widen=widen)))

"""Fitting a measure to a sample, by minimum MMD or minimum KSD."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kedict_jax.core.arrays import as_count, default_key
from kedict_jax.core.compiled import compiled
from kedict_jax.core.functions import as_callable
from kedict_jax.core.parameters import Bounds, Fixed
from kedict_jax.core.progress import progress_bar
from kedict_jax.embeddings.means import batch_mean, check_pair, double_mean
from kedict_jax.embeddings.registry import double, mean
from kedict_jax.estimate.lengthscale import median_lengthscale
from kedict_jax.estimate.sandwich import Estimate
from kedict_jax.estimate.search import Options, Problem, Stage, read_options, run_stages, select
from kedict_jax.fitting import FitResult, trimmed
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.kernels.lengths import shortest_length, stretched
from kedict_jax.kernels.radial import IMQ, ExpQuad
from kedict_jax.kernels.stein import Stein
from kedict_jax.kernels.warped import Warped
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical, as_data
from kedict_jax.measures.gaussian import LogNormal
from kedict_jax.measures.numerical import check_measure, discretize
from kedict_jax.numerics.robust import typical_size

_PROBES = 255
_SIMULATIONS_FOR_ERRORS = 2048
_SIMULATED_BATCH = 512


def _measure(build: Any, model: Any) -> Measure:
    P = model if build is None else build(model)
    check_measure(P, "model" if build is None else "build(model)")
    return P


def minimum_mmd(
    model: Any,
    data: ArrayLike | Empirical,
    kernel: Kernel | None = None,
    fixed: Fixed = (),
    key: Array | None = None,
    *,
    build: Callable[[Any], Measure] | None = None,
    weights: ArrayLike | None = None,
    batch_size: int | None = None,
    simulations: int | None = None,
    bounds: Bounds | None = None,
    restarts: int = 0,
    max_steps: int = 1000,
    stderr: bool = True,
    progress: bool = False,
) -> Estimate:
    """The measure closest to the data in MMD. A step costs O(n).

    `model` is a measure, or any pytree that `build` maps to one. `kernel` defaults to ExpQuad
    with the median heuristic. `batch_size` uses that many random rows for each step. With
    `simulations`, that many samples of the model replace its closed form. The result's `loss` is
    the squared MMD less the constant data-data term.

    >>> fit = minimum_mmd(measures.Gaussian(0, std=1), [9.0, 9.5, 10.0, 10.5, 11.0, 500.0])
    >>> print(f"{fit.model.mean:.2f}")
    10.00
    """
    sample, key = as_data(data, "data", weights), default_key(key)
    if simulations is not None:
        simulations = as_count(simulations, "simulations", least=2)
        batch_size = batch_size or _SIMULATED_BATCH
    settings = fixed, bounds, batch_size, restarts, max_steps, stderr, progress
    model, options = read_options(model, *settings)
    build = None if build is None else as_callable(build, "build")
    P = _measure(build, model)
    if kernel is None and isinstance(P, LogNormal):
        logs = as_data(jnp.log(sample.points), "the logarithm of data", sample.weights)
        kernel = Warped(ExpQuad(median_lengthscale(logs, key)), jnp.log)
    kernel = ExpQuad(median_lengthscale(sample, key)) if kernel is None else kernel
    check_is_kernel(kernel, scalar_for="minimum_mmd")
    with progress_bar(progress, max_steps):
        result = trimmed(_minimum_mmd(kernel, model, build, sample, key, simulations, options))
    if not isinstance(result.loss, jax.core.Tracer) and jnp.isnan(result.loss):
        double_mean(kernel, P)  # outside jit, the library can say what is wrong
    return result


@compiled
def _minimum_mmd(
    kernel: Kernel,
    model: Any,
    build: Any,
    sample: Empirical,
    key: Array,
    simulations: int | None,
    options: Options,
) -> Estimate:
    check_pair(kernel, _measure(build, model), sample)

    def terms(k: Kernel, model: Any, points: Array, noise: Array | None) -> tuple[Array, Array]:
        P = _measure(build, model)
        if simulations is None:
            return double(k, P, P), batch_mean(k, P, points)
        count = simulations if noise is not None else max(simulations, _SIMULATIONS_FOR_ERRORS)
        draws = discretize(P, count, "monte-carlo", key if noise is None else noise)
        x, w = draws.atoms()
        diagonal = jnp.sum(w * w * jax.vmap(k)(x, x))
        return (double(k, draws, draws) - diagonal) * count / (count - 1), mean(k, draws, points)

    def losses(k: Kernel, model: Any, points: Array, noise: Array | None) -> Array:
        own, cross = terms(k, model, points, noise)
        return own - 2 * cross

    problem = Problem(losses, *sample.atoms(), options, key, random=simulations is not None)
    result = _from_afar(problem, kernel, model, build, sample, widen=True)
    if shortest_length(kernel) is not None:  # a flat loss far from the data is no success
        own, cross = terms(kernel, result.model, sample.draw(key, _PROBES), key)
        result = result.replace(converged=result.converged & (jnp.mean(cross) > 1e-3 * own))
    return problem.estimate(kernel, result)


def _outline(P: Measure, key: Array) -> tuple[Array, Array]:
    """A typical point, and the typical gap between two."""
    points = P.draw(key, _PROBES)
    return jnp.median(points, axis=0), jnp.nan_to_num(typical_size(points[1:] - points[:-1]))


def _from_afar(
    problem: Problem, kernel: Kernel, model: Any, build: Any, sample: Empirical, widen: bool
) -> FitResult:
    """Search from the given start, and from better ones if it does not resemble the data.

    The second start is the model moved onto the data. Then, if `widen` holds, the given start
    comes again under a wide kernel that shrinks to its own lengthscales.
    """
    try:
        centre, spread = _outline(_measure(build, model), problem.key)
    except NotImplementedError:
        return problem.minimise(kernel, model)
    data_centre, data_spread = _outline(sample, problem.key)
    ratio = jnp.where((spread > 0) & (data_spread > 0), data_spread / spread, 1)
    reach = jnp.maximum(jnp.abs(centre - data_centre), spread)
    length = shortest_length(kernel) if widen else None
    widest = jnp.ones_like(reach[0]) if length is None else jnp.max(reach / length)
    far = jnp.any((reach > 2 * data_spread) | (ratio > 4)) | (widest > 3)
    moved = model if build else model._relocated(data_centre - ratio * centre, ratio)
    free = problem.options.parameters(model)
    moved = free.model(free.taken_from(moved))

    def following(index: Array, stage: Stage, found: Any) -> Stage:
        widths = jnp.where(index == 1, widest, stage.widths / 4)
        widths = jnp.where((index == 0) | (widths < 2), 1, widths)
        pending = jnp.select([index == 0, index == 1], [far, widths > 1], stage.widths > 1)
        start = select(index == 0, moved, select(index == 1, model, found))
        return Stage(start, widths, widths == 1, pending)

    first = Stage(model, jnp.ones_like(widest), jnp.array(True), jnp.array(True))
    return run_stages(problem, lambda factor: stretched(kernel, factor), first, following)[0]


def minimum_ksd(
    model: Any,
    data: ArrayLike | Empirical,
    kernel: Kernel | None = None,
    fixed: Fixed = (),
    key: Array | None = None,
    *,
    build: Callable[[Any], Measure] | None = None,
    weights: ArrayLike | None = None,
    bounds: Bounds | None = None,
    restarts: int = 0,
    max_steps: int = 1000,
    stderr: bool = True,
    progress: bool = False,
) -> Estimate:
    """The model of least `ksd2`, which needs no normalising constant. A step costs O(n²).

    `kernel` is the base, by default IMQ with the median heuristic. The other arguments are those
    of `minimum_mmd`.
    """
    sample, key = as_data(data, "data", weights), default_key(key)
    model, options = read_options(model, fixed, bounds, None, restarts, max_steps, stderr, progress)
    build = None if build is None else as_callable(build, "build")
    kernel = IMQ(median_lengthscale(sample, key)) if kernel is None else kernel
    with progress_bar(progress, max_steps):
        return trimmed(_minimum_ksd(kernel, model, build, sample, key, options))


@compiled
def _minimum_ksd(
    kernel: Kernel, model: Any, build: Any, sample: Empirical, key: Array, options: Options
) -> Estimate:
    P = _measure(build, model)
    check_pair(Stein(kernel, P), P, sample)

    def losses(k: Kernel, model: Any, points: Array, noise: Array | None) -> Array:
        return mean(Stein(k, _measure(build, model)), sample, points)

    problem = Problem(losses, *sample.atoms(), options, key)
    result = _from_afar(problem, kernel, model, build, sample, widen=False)
    return problem.estimate(kernel, result, degree=2)

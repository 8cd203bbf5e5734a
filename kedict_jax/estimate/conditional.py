"""Robust regression: each response is compared with its own conditional measure."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kedict_jax.core.arrays import default_key
from kedict_jax.core.compiled import compiled
from kedict_jax.core.functions import as_callable
from kedict_jax.core.kinds import as_finite
from kedict_jax.core.parameters import Bounds, Fixed
from kedict_jax.core.progress import progress_bar
from kedict_jax.embeddings.means import check_pair
from kedict_jax.embeddings.registry import double, mean
from kedict_jax.estimate.lengthscale import check_spread, lengthscale_from
from kedict_jax.estimate.sandwich import Estimate
from kedict_jax.estimate.search import Options, Problem, Stage, read_options, run_stages
from kedict_jax.fitting import trimmed
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.kernels.lengths import shortest_length, stretched
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical, as_data
from kedict_jax.measures.numerical import check_measure
from kedict_jax.numerics.cube import choose, random_cube

_PROBES = 1023


def regression(
    conditional: Callable[[Any, Array], Measure],
    model: Any,
    x: ArrayLike,
    y: ArrayLike,
    kernel: Kernel | None = None,
    fixed: Fixed = (),
    key: Array | None = None,
    *,
    weights: ArrayLike | None = None,
    batch_size: int | None = None,
    bounds: Bounds | None = None,
    restarts: int = 0,
    max_steps: int = 1000,
    stderr: bool = True,
    progress: bool = False,
) -> Estimate:
    """Minimise the mean squared MMD between each y_i and the measure `conditional(model, x_i)`.

    `model` is any pytree of parameters. `kernel` acts on responses; by default it is an ExpQuad
    whose lengthscale shrinks to the typical gap between a response and a draw from its measure.
    The other arguments are those of `minimum_mmd`.
    """
    x, sample = as_finite(x, "x"), as_data(y, "y", weights)
    if x.shape[:1] != sample.points.shape[:1]:
        raise ValueError(f"x has shape {x.shape} and y has shape {sample.points.shape}")
    if kernel is None:
        check_spread(sample.points, "y")
    else:
        check_is_kernel(kernel, scalar_for="regression")
    settings = fixed, bounds, batch_size, restarts, max_steps, stderr, progress
    model, options = read_options(model, *settings)
    conditional = as_callable(conditional, "conditional")
    with progress_bar(progress, max_steps):
        return trimmed(
            _regression(conditional, model, x, sample, kernel, default_key(key), options)
        )


@compiled
def _regression(
    conditional: Any,
    model: Any,
    x: Array,
    sample: Empirical,
    kernel: Kernel | None,
    key: Array,
    options: Options,
) -> Estimate:
    y, weights = sample.atoms()
    check_measure(example := conditional(model, x[0]), "conditional(model, x)")
    check_pair(kernel or ExpQuad(), example, sample)

    def terms(k: Kernel, model: Any, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        def one(covariate: Array, response: Array) -> tuple[Array, Array]:
            P = conditional(model, covariate)
            return double(k, P, P), mean(k, P, response[None])[0]

        return jax.vmap(one)(*rows)

    def losses(k: Kernel, model: Any, rows: tuple[Array, Array], noise: Array | None) -> Array:
        own, cross = terms(k, model, rows)
        return own - 2 * cross

    probes = choose(random_cube(key, _PROBES, 1, y.dtype)[:, 0], weights)[0]

    def gap(model: Any) -> Array:
        def draw(covariate: Array, key: Array) -> Array:
            return conditional(model, covariate).draw(key, 1)[0]

        draws = jax.vmap(draw)(x[probes], jax.random.split(key, _PROBES))
        return lengthscale_from(y[probes] - draws, jnp.ptp(y, axis=0))

    length = None if kernel is None else shortest_length(kernel)

    def kernel_at(widths: Array) -> Kernel:
        return ExpQuad(widths) if kernel is None else stretched(kernel, widths)

    def plan(model: Any, previous: Array, pending: Array) -> Stage:
        if kernel is None:
            widths = jnp.minimum(gap(model), previous)
            return Stage(model, widths, jnp.all(widths > 0.8 * previous), pending)
        factor = jnp.ones_like(previous) if length is None else jnp.max(gap(model) / length)
        factor = jnp.minimum(factor, previous / 3)
        return Stage(model, jnp.where(factor < 2, 1, factor), factor < 2, pending)

    problem = Problem(losses, (x, y), weights, options, key)
    first = plan(model, jnp.array(jnp.inf, y.dtype), jnp.array(True))
    result, widths = run_stages(
        problem,
        kernel_at,
        first,
        lambda _, stage, found: plan(found, stage.widths, ~stage.counts),
    )
    if kernel is None or length is not None:  # a flat loss far from the data is no success
        own, cross = terms(kernel_at(widths), result.model, (x[probes], y[probes]))
        result = result.replace(converged=result.converged & (cross.sum() > 1e-3 * own.sum()))
    return problem.estimate(kernel_at(widths), result)

"""Robust regression: each response is compared with its own conditional measure."""

from collections.abc import Callable

import numpy as np
from jax import Array

from kedict_jax.core.arrays import default_key
from kedict_jax.core.constraints import as_finite
from kedict_jax.core.pytree import rebuilt
from kedict_jax.core.tables import check_same_index
from kedict_jax.core.types import ArrayLike
from kedict_jax.estimate.conclusion import conclude, judge
from kedict_jax.estimate.criteria import ConditionalMMD
from kedict_jax.estimate.lengthscale import check_spread
from kedict_jax.estimate.problem import Options, Problem
from kedict_jax.estimate.resolution import resolved
from kedict_jax.estimate.result import Estimate
from kedict_jax.estimate.rows import Rows
from kedict_jax.estimate.search import fit_conditional
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.measures.base import MeasureLike
from kedict_jax.measures.empirical import as_data
from kedict_jax.optimize.fitting import M
from kedict_jax.optimize.parameters import Bounds, Fixed
from kedict_jax.runtime.closures import traced_once
from kedict_jax.runtime.functions import as_callable
from kedict_jax.runtime.padding import LINEAR, padded
from kedict_jax.runtime.precision import weakly_typed
from kedict_jax.runtime.types import Tree


def regression(
    conditional: Callable[[Tree, Array], MeasureLike],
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
        ValueError: If x and y differ in length or in a pandas index, or as in `minimum_mmd`.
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
        fixed=fixed,
        bounds=bounds,
        batch_size=batch_size,
        restarts=restarts,
        max_steps=max_steps,
        stderr=stderr,
        progress=progress,
        contaminated=contaminated,
    )
    criterion, seed = ConditionalMMD(as_callable(conditional, "conditional")), default_key(key)

    def fit(x: ArrayLike, y: ArrayLike) -> Estimate[M]:
        covariates, sample = as_finite(x, "x"), as_data(y, "y", weights)
        if covariates.shape[:1] != sample.points.shape[:1]:
            raise ValueError(
                f"x has shape {covariates.shape} and y has shape {sample.points.shape}"
            )
        if kernel is None:
            check_spread(sample.points, "y")
        return _regress(criterion, model, Rows.of(sample, covariates), kernel, seed, options)

    check_same_index(x=x, y=y, weights=weights)
    return resolved(fit, {"x": x, "y": y})


@padded(LINEAR, "rows")
def _regress(
    criterion: ConditionalMMD,
    model: M,
    rows: Rows,
    kernel: Kernel | None,
    key: Array,
    options: Options,
) -> Estimate[M]:
    is_adaptive = kernel is None
    if kernel is None:
        kernel = ExpQuad(weakly_typed(np.ones(rows.sample.event_size)))
    check_is_kernel(kernel, scalar_for="regression")
    with traced_once():
        given = options.parameters(model)
        problem = Problem.of(criterion, given, kernel, rows, key, options)
        outcome, stretch = fit_conditional(problem, is_adaptive=is_adaptive)
        ended = rebuilt(problem, kernel=problem.kernel_at(stretch))
        return conclude(problem, given, judge(ended, outcome))

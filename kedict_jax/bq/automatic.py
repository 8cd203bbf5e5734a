"""Posteriors with nothing to tune: the kernel, its parameters and a constant mean are estimated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.bq.calibration import calibrate
from kedict_jax.bq.convergence import flagged, shortfall
from kedict_jax.bq.edges import edge_fault
from kedict_jax.bq.priors.models import (
    CHOICE,
    Choice,
    Model,
    default_model,
    kernel_model,
)
from kedict_jax.bq.priors.stein import stein_model
from kedict_jax.bq.priors.views import LOW_DIMENSION, measure_spread
from kedict_jax.core.arrays import as_point_set, point_size
from kedict_jax.core.columns import matched
from kedict_jax.core.compiled import compiled
from kedict_jax.core.constraints import Constraint, as_finite
from kedict_jax.core.pytree import rebuilt
from kedict_jax.core.tables import check_same_index
from kedict_jax.core.types import ArrayLike, Positions
from kedict_jax.gp.conditioning import Integral, Process, quadrature_rule
from kedict_jax.gp.likelihood import factored, restricted_likelihood, search_jitter
from kedict_jax.gp.observations import Noise, Observations, check_points_of, observe
from kedict_jax.gp.posterior import Posterior, assemble
from kedict_jax.kernels.base import Kernel, check_kernel
from kedict_jax.kernels.lengths import in_units
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.kernels.stein import Scored, Stein, as_target, check_target, with_scores
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.empirical import as_measure
from kedict_jax.measures.positions import flattened
from kedict_jax.measures.unnormalized import Unnormalized
from kedict_jax.runtime.padding import CUBIC, padded
from kedict_jax.runtime.precision import float_type, hosted
from kedict_jax.runtime.staging import (
    dense,
    detached,
    magnitude,
    namespace,
    nans_allowed,
    to_device,
    to_host,
)
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num
from kedict_jax.special.elementary import safe_sqrt
from kedict_jax.special.order_statistics import mean_absolute_deviation


@dense
def _integral(
    model: Model,
    plain: Num | None,
    log_density: Num | None = None,
    *,
    dim: int,
    is_stein: bool,
    eps: float,
) -> tuple[Integral, Num, Num]:
    """The calibrated integral, the amplitude of each integrand, and the constant's variance.

    `log_density` is P's at nodes that stay where they are as P changes.
    """
    problem = model.problem
    moments = model.moments._replace(covariance=model.moments.covariance.differentiable())
    data, unit = problem.data, problem.unit[None]
    offset = data.y.dtype.type(np.inf)
    rows_are_alike = not data.output_count and not np.ndim(model.noise)
    if is_stein:
        # C has its likelihood's optimum near the squared mean. That could be near zero, and then
        # claim the integral is zero, so the second moment is taken instead.
        amplitudes = restricted_likelihood(moments.covariance, data).amplitudes
        offset = detached(((1 + (problem.centres / unit) ** 2) / amplitudes[None]).max())
    elif plain is None and dim > LOW_DIMENSION and rows_are_alike:
        plain = data.basis[:, 0] / data.basis.sum()
    rule = quadrature_rule(moments, data, offset, model.mass)
    plain = None if plain is None else model.mass * plain.astype(data.y.dtype)[:, None]
    weights, variances, amplitudes, residuals = calibrate(
        model._replace(moments=moments), rule, dim, plain
    )

    of_centres = (weights.sum() if is_stein else model.mass) * problem.centres
    mean = of_centres + unit * matmul(weights.T, data.values)
    if plain is not None and log_density is not None:
        # The weights give the derivative of what the process explains, and the score the rest.
        change = (log_density - detached(log_density))[:, None]
        mean = mean + unit * matmul((plain * change).T, detached(residuals))
    rounding = eps * (magnitude(of_centres) / unit + matmul(magnitude(weights).T, abs(data.values)))
    std = unit * safe_sqrt(variances + rounding**2)
    volume, jitter = model.volume, moments.covariance.jitter
    integral = Integral(mean * volume, std * volume, weights * volume, rule.correlation, jitter)
    return integral, amplitudes, offset


@dense
def _factor_in(dtype: np.dtype, model: Model) -> Num:
    """For predictions in the user's precision, which may need more jitter than the host did."""
    covariance, data = model.moments.covariance, model.problem.data
    if covariance.matrix.dtype != dtype:
        matrix = covariance.matrix.astype(dtype)
        covariance = factored(matrix, data, search_jitter(len(matrix), dtype) / 30)
    return covariance.differentiable().factor


def _posterior(
    k: Kernel,
    model: Model,
    P: Measure | None,
    data: Observations,
    plain: Num | None = None,
    log_density: Num | None = None,
    *,
    is_stein: bool = False,
) -> Posterior:
    dtype, problem = float_type((k, P, data)), model.problem
    dim = point_size(data.x, "x") // (2 if is_stein and P is None else 1)
    eps, used = float(np.finfo(dtype).eps), problem.data.used
    integral, amplitudes, offset = _integral(
        model, plain, log_density, dim=dim, is_stein=is_stein, eps=eps
    )
    factor = _factor_in(dtype, model)
    process = Process(k, data.using(used), factor, offset, amplitudes, problem.unit)
    rows = (len(used) if is_traced(used) else int(used.sum())) - max(data.output_count, 1)
    with nans_allowed():
        xp, scales = namespace(integral.std), amplitudes * problem.unit * problem.unit
        shares = xp.reshape(model.noise, (-1, 1))
        shape = np.shape(model.noise) + data.integrand_shape * (len(scales) > 1)
        noise = xp.where(shares > 0, shares * scales[None], 0).reshape(shape)
        return assemble(*hosted((process, P, integral, noise), dtype), dof=max(rows, 1))


def posterior_from(
    P: Measure,
    data: Observations,
    kernel: Kernel | None,
    noise: Noise | None,
    plain: Num | None = None,
    choice: Choice = CHOICE,
    *,
    nodes_are_fixed: bool = False,
) -> Posterior:
    """`from_data`, with the `plain` weights of the nodes if their design has any."""
    check_points_of(P, data.x)
    if kernel is None:
        k, model = default_model(P, data, noise, choice)
    else:
        check_kernel(kernel, P.event_size)
        k, model = kernel_model([in_units(kernel, measure_spread(P, data.x))], P, data, noise)
    log_density = _log_density(P, data.x) if nodes_are_fixed and is_traced(P) else None
    return _posterior(k, model, P, data, plain, log_density)


def _log_density(P: Measure, x: Num) -> Num | None:
    try:
        found = P.log_prob(x.reshape(-1, *P.event_shape))
    except NotImplementedError:
        return None
    return jnp.where(jnp.isfinite(found), found, 0)


def from_data(
    P: MeasureLike | ArrayLike,
    x: ArrayLike,
    y: ArrayLike,
    kernel: Kernel | None = None,
    noise: Noise | None = None,
    *,
    outputs: ArrayLike | None = None,
) -> Posterior:
    """The posterior of ∫f dP given y = f(x), with all fitting done.

    The prior has an unknown constant mean, so neither the units nor the origin of x and y matter.
    The error bar comes from how well each value is predicted by the others.

    Args:
        P: The measure. An `Unnormalized` one, without a kernel or noise, goes to `expectation`.
        x: The nodes, of shape (n,) or (n, d).
        y: The values, shaped as for `posterior`.
        kernel: Sets the form of the prior; its lengthscales start from the spread of P. By default
            the held-out errors choose among ExpQuad and separable Matérn and IMQ kernels.
        noise: The known variance of the values, or "fit". By default it is 0 with a kernel of your
            own. Otherwise it is fitted if a prior with noise explains the values best.
        outputs: For a matrix-valued kernel, the output that each row observes.

    Returns:
        The posterior, whose intervals are Student's t because the amplitude is estimated. If all
        values are equal, `converged` is false and a `RuntimeWarning` is given.

    Raises:
        ValueError: If x or y is not finite, or the shapes do not match.
        NoClosedForm: If the kernel, or every default kernel, has no formula under P.

    Examples:
        >>> x = jnp.linspace(0, 1, 12)
        >>> print(f"{bq.from_data(measures.Uniform(0, 1), x, jnp.exp(x)).mean:.4f}")
        1.7183
    """
    check_same_index(x=x, y=y, noise=noise)
    P, data = as_measure(P), observe(kernel, matched(P, x, "P and x"), y, outputs)
    has_no_noise = noise is None or (isinstance(noise, int | float) and noise == 0)
    if kernel is None and isinstance(P, Unnormalized) and has_no_noise:
        return expectation(P, data.x, data.y)
    noise = 0.0 if noise is None and kernel is not None else noise
    result = posterior_from(P, data, kernel, noise, nodes_are_fixed=not is_traced(data.x))
    return flagged(result, "from_data", shortfall(result))


def expectation(
    target: MeasureLike | Positions,
    x: Positions,
    y: ArrayLike | Callable[[Positions], ArrayLike],
    base: Kernel | None = None,
    *,
    chains: bool = False,
) -> Posterior:
    """The posterior of E f under a target that is known up to a constant, from any points x.

    The kernel is `Stein(base, target) + C`, with the base, the amplitude and C fitted. The Stein
    part has mean zero under the target, so the integral is the constant part of f.

    Args:
        target: A measure with a density; its log density, as a function of one position; or its
            scores ∇ log p, shaped like x.
        x: The points, of shape (n,) or (n, d), or a pytree of arrays whose first axis runs over
            the draws. They need not be a sample of the target.
        y: The values, of shape (n,) or (n, m), or a JAX function of one position.
        base: The form of the base kernel. By default the evidence chooses ExpQuad or IMQ.
        chains: Whether the first axis of each array runs over chains, and the second over draws.

    Returns:
        The posterior of the expectation. The method needs a density that vanishes at the edges of
        its support. If the scores show that it does not, `converged` is false and a
        `RuntimeWarning` is given.

    Raises:
        ValueError: If the points, scores or values are not finite, or their shapes do not match.

    Examples:
        >>> x = jnp.linspace(-3, 3, 15)
        >>> print(f"{bq.expectation(-x, x, x**2).mean:.1f}")  # N(0, 1) has the score -x
        1.0
    """
    check_same_index(x=x, y=y, target=target)
    target = matched(x, target, "x and target", strict=False)
    target, x, layout = flattened(target, x, chains, "x")
    if layout is not None:
        y = layout.of_row(y) if callable(y) else layout.merged(y, "y")
    target, x = as_target(target), as_finite(x, "x")
    check_target(target, x)
    data = observe(base, x, _values_at(y, x) if callable(y) else y)
    scored = rebuilt(data, x=_beside_scores(base or ExpQuad(), target, x))
    Constraint().check("x and its scores", scored.x, {})
    spread = mean_absolute_deviation(as_point_set(to_host(detached(x)), "x"))
    if base is None:
        k, model = stein_model(spread, scored)
    else:
        k, model = kernel_model([Scored(in_units(base, spread))], None, scored, 0.0)
    if isinstance(target, Measure):
        stein = jax.tree.map(
            lambda node: Stein(node.base, target) if isinstance(node, Scored) else node,
            k,
            is_leaf=lambda node: isinstance(node, Scored),
        )
        result = _posterior(stein, model, target, data, is_stein=True)
    else:
        result = _posterior(k, model, None, scored, is_stein=True)
    is_vouched_for = isinstance(target, Measure) and not isinstance(target, Unnormalized)
    fault = "" if is_vouched_for else edge_fault(scored.x)  # `Stein` checks a law's support
    return flagged(result, "expectation", fault or shortfall(result))


@padded(CUBIC, "points", result="points")
def _values_at(f: Callable[[Array], ArrayLike], points: Num) -> ArrayLike:
    return jax.vmap(f)(to_device(points))


@padded(CUBIC, "target", "points", result="points")
@compiled
def _beside_scores(base: Kernel, target: Measure | Array, points: Array) -> Array:
    return with_scores(base, target, points)[1]

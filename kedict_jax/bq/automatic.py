"""Posteriors with nothing to tune: the kernel, its parameters and a constant mean are estimated."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from kedict_jax.bq.candidates import (
    KernelChoice,
    SteinChoice,
    default_choice,
    has_closed_form,
    measure_spread,
    warp_points,
)
from kedict_jax.bq.conditioning import Posterior, condition
from kedict_jax.bq.hyperparameters import Noise, read_noise
from kedict_jax.bq.observations import Observations, check_points_of, observe
from kedict_jax.bq.selection import Prior, choose_prior
from kedict_jax.core.arrays import as_point_set
from kedict_jax.core.compiled import compiled, float_type, hosted
from kedict_jax.core.constraints import Constraint, as_finite
from kedict_jax.core.padding import CUBIC, pad_rows, padded, unpadded
from kedict_jax.core.pytree import rebuilt
from kedict_jax.core.staging import detached, is_traced, namespace, to_device, to_host
from kedict_jax.core.types import ArrayLike
from kedict_jax.kernels.base import Kernel, check_kernel
from kedict_jax.kernels.lengths import in_units
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.kernels.stein import Scored, Stein, as_target, check_target, with_scores
from kedict_jax.kernels.warped import Warped
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import as_measure
from kedict_jax.measures.unnormalized import Unnormalized
from kedict_jax.special.order_statistics import mean_absolute_deviation


def _prior(
    k: Kernel,
    data: Observations,
    noise: Noise,
    is_usable: Callable[[Kernel], bool] = lambda _: True,
) -> Prior:
    """The posterior is differentiable at the chosen parameters; the choice itself is not."""
    known, fit_noise = read_noise(noise, data)
    k, data, known = hosted(detached((k, data, known)), float_type((k, data, known)))
    if not isinstance(k, KernelChoice):
        return choose_prior(k, data, known, fit_noise, lambda _: True)
    prior = choose_prior(k, data, known, fit_noise, lambda i: is_usable(k.makers[i](k.lengthscale)))
    assert isinstance(prior.kernel, KernelChoice)
    return prior._replace(kernel=prior.kernel.chosen(is_usable))


def _posterior(prior: Prior, P: Measure | None, data: Observations, offset: Any) -> Posterior:
    """`offset` is relative to the amplitude."""
    k, amplitudes, noise, jitter, dof = prior
    result = condition(k, P, data, noise, jitter, offset, amplitudes)
    rows = len(data.used) - max(data.output_count, 1) if is_traced(dof) else int(dof)
    xp, covariance = namespace(noise, amplitudes), to_host(result.covariance)
    scaled = {
        "noise": xp.squeeze(
            xp.asarray(noise)[..., None] * amplitudes.reshape((1,) * np.ndim(noise) + (-1,))
        ),
        "covariance": None if covariance is None else covariance * amplitudes[0],
    }
    return rebuilt(result, dof=max(rows, 1), **to_device(scaled))


def from_data(
    P: Measure,
    x: ArrayLike,
    y: ArrayLike,
    kernel: Kernel | None = None,
    noise: Noise = 0.0,
    *,
    outputs: ArrayLike | None = None,
) -> Posterior:
    """The posterior of ∫f dP given y = f(x), with all fitting done.

    The prior has an unknown constant mean, so neither the units nor the origin of x and y matter.

    Args:
        P: The measure. An `Unnormalized` one, without a kernel or noise, goes to `expectation`.
        x: The nodes, of shape (n,) or (n, d).
        y: The values, shaped as for `posterior`.
        kernel: Sets the form of the prior; its lengthscales start from the spread of P. By default
            the evidence chooses among ExpQuad and separable Matérn and IMQ kernels.
        noise: The known variance of the values, or "fit".
        outputs: For a matrix-valued kernel, the output that each row observes.

    Returns:
        The posterior, whose intervals are Student's t because the amplitude is estimated.

    Raises:
        ValueError: If x or y is not finite, or the shapes do not match.
        NoClosedForm: If the kernel, or every default kernel, has no formula under P.

    Examples:
        >>> x = jnp.linspace(0, 1, 12)
        >>> print(f"{bq.from_data(measures.Uniform(0, 1), x, jnp.exp(x)).mean:.4f}")
        1.7183
    """
    P, data = as_measure(P), observe(kernel, x, y, outputs)
    check_points_of(P, data.x)
    if kernel is not None:
        check_kernel(kernel, P.event_size)
        start = in_units(kernel, measure_spread(P, data.x))
        return _posterior(_prior(start, data, noise), P, data, math.inf)
    if isinstance(P, Unnormalized) and isinstance(noise, int | float) and noise == 0:
        return expectation(P, data.x, data.y)
    family, warp = default_choice(P, data.x)
    warped = data if warp is None else rebuilt(data, x=warp_points(warp, data.x))
    prior = _prior(family, warped, noise, lambda k: has_closed_form(k, P, warp))
    if warp is not None:
        prior = prior._replace(kernel=Warped(prior.kernel, warp))
    return _posterior(prior, P, data, math.inf)


def expectation(
    target: Measure | ArrayLike,
    x: ArrayLike,
    y: ArrayLike | Callable[[Array], Any],
    base: Kernel | None = None,
) -> Posterior:
    """The posterior of E f under a target that is known up to a constant, from any points x.

    The kernel is `Stein(base, target) + C`, with the base, the amplitude and C fitted. The Stein
    part has mean zero under the target, so the integral is the constant part of f.

    Args:
        target: A measure with a density, or its scores ∇ log p at x.
        x: The points, of shape (n,) or (n, d). They need not be a sample of the target.
        y: The values, of shape (n,) or (n, m), or a JAX function of one point.
        base: The form of the base kernel. By default the evidence chooses ExpQuad or IMQ.

    Returns:
        The posterior of the expectation.

    Raises:
        ValueError: If the points, scores or values are not finite, or their shapes do not match.

    Examples:
        >>> x = jnp.linspace(-3, 3, 15)
        >>> print(f"{bq.expectation(-x, x, x**2).mean:.1f}")  # N(0, 1) has the score -x
        1.0
    """
    target, x = as_target(target), as_finite(x, "x")
    check_target(target, x)
    points = padded(x, CUBIC)
    data = observe(base, x, unpadded(jax.vmap(y)(to_device(points)), len(x)) if callable(y) else y)
    scores = target if isinstance(target, Measure) else pad_rows(target, len(points))
    scored = rebuilt(data, x=unpadded(_beside_scores(base or ExpQuad(), scores, points), len(x)))
    Constraint().check("x and its scores", scored.x, {})
    spread = mean_absolute_deviation(as_point_set(to_host(detached(x)), "x"))
    k = SteinChoice(np.int32(0), spread) if base is None else Scored(in_units(base, spread))
    prior = _prior(k, scored, 0.0)
    # C has its likelihood's optimum near the squared mean. That could be near zero, and then
    # claim the integral is zero, so the second moment is taken instead.
    squares = (to_host(detached(data)).values ** 2).mean(axis=0)
    xp = namespace(squares, prior.amplitudes)
    offset = (squares / xp.maximum(prior.amplitudes, 1e-30)).max()
    offset = xp.where(offset > 0, offset, 1)
    if not isinstance(target, Measure):
        return _posterior(prior, None, scored, offset)
    stein = jax.tree.map(
        lambda node: Stein(node.base, target) if isinstance(node, Scored) else node,
        prior.kernel,
        is_leaf=lambda node: isinstance(node, Scored),
    )
    return _posterior(prior._replace(kernel=stein), None, data, offset)


@compiled
def _beside_scores(base: Kernel, target: Measure | Array, points: Array) -> Array:
    return with_scores(base, target, points)[1]

"""Posteriors with nothing to tune: the kernel, its parameters and a constant mean are estimated."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from kedict_jax import fitting
from kedict_jax.bq.candidates import (
    STEIN,
    Family,
    default_family,
    measure_spread,
)
from kedict_jax.bq.conditioning import Posterior, condition
from kedict_jax.bq.evidence import Evidence, likelihood, search_jitter, unevenness
from kedict_jax.bq.hyperparameters import Hyperparameters, Noise, read_noise, size_of, tied_paths
from kedict_jax.bq.observations import Observations, check_points_of, observe
from kedict_jax.core.arrays import as_point_set, is_traced
from kedict_jax.core.compiled import compiled, map_floats
from kedict_jax.core.kinds import as_finite
from kedict_jax.kernels.base import Kernel, check_kernel
from kedict_jax.kernels.lengths import in_units, lengths, stretched
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.kernels.stein import Scored, Stein, as_target, with_scores
from kedict_jax.kernels.warped import Warped
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import as_measure
from kedict_jax.measures.unnormalized import Unnormalized
from kedict_jax.numerics.robust import spread_of

# Starts for the lengthscales, in units of the spread, and a weak log-normal prior on them.
_STARTS = (0.1, 0.3, 1.0, 3.0, 10.0)
_PRIOR_MEDIAN, _PRIOR_WIDTH = 2.0, 1.5


class Estimate(NamedTuple):
    kernel: Kernel
    amplitudes: Array
    relative_noise: Array
    jitter: Array
    dof: Array


def _log_lengths(k: Kernel) -> Array:
    return jnp.log(ravel_pytree(lengths(k))[0])


@compiled
def _estimate(
    k: Kernel, data: Observations, real_rows: Array, known: Array | None, fit_noise: bool
) -> Estimate:
    """Restricted maximum likelihood, from the best of a few starts, for each member of a family."""
    used = jnp.arange(len(data.values)) < real_rows
    if known is None and not fit_noise:
        used &= data.first_occurrences()
    basis = data.basis * used[:, None].astype(data.y.dtype)
    centres = jnp.sum(basis[:, :, None] * data.values[:, None], axis=0) / jnp.sum(basis, 0)[:, None]
    centred = jnp.where(
        used[:, None], data.values - jnp.sum(basis[:, :, None] * centres[None], 1), 0
    )
    unit = size_of(centred) if known is None else jnp.max(size_of(centred), keepdims=True)
    values, known_noise = centred / unit[None], 0.0 if known is None else known / unit[0] ** 2
    jitter, prior = search_jitter(len(values), values.dtype), _log_lengths(k)
    if values.dtype == jnp.float64:  # few rows round less, and this search needs no fine optimum
        jitter *= min(max(len(values) / 128, 1) ** 2 / 100, 1)
    fixed = [f"kernel.{path}" for path in tied_paths(k, warps=True)]
    fixed += ["kernel.index"] * isinstance(k, Family)

    def judge(model: Hyperparameters, jitter: Array | float) -> tuple[Array, Evidence]:
        evidence = likelihood(model.covariance(data, known_noise), values, jitter, basis, used)
        surprise = (_log_lengths(model.kernel) - prior - math.log(_PRIOR_MEDIAN)) / _PRIOR_WIDTH
        loss = evidence.loss(evidence.amplitudes if known is None else 1.0)
        return loss + jnp.sum(surprise**2) / 2, evidence

    def search(k: Kernel) -> tuple[Array, Hyperparameters]:
        def start(factor: Array) -> Hyperparameters:
            kernel = stretched(k, factor)
            if known is None and not fit_noise:
                return Hyperparameters(kernel)
            height = jnp.mean(jnp.diagonal(data.covariance(kernel, 0.0)))
            noise = 0.01 * height if fit_noise else None
            return Hyperparameters(kernel, None if fit_noise else 1 / height, noise)

        factors = jnp.array(_STARTS, values.dtype)
        losses = jax.lax.map(lambda factor: judge(start(factor), jitter)[0], factors)
        first = start(factors[jnp.nanargmin(losses)])
        result = fitting.fit(lambda m: judge(m, jitter)[0], first, fixed, max_steps=60, tol=0.01)
        return result.loss, result.model

    if isinstance(k, Family):
        members = jnp.arange(len(k.makers), dtype=jnp.int32)
        losses, models = jax.lax.map(lambda i: search(k.replace(index=i)), members)
        best = jax.tree.map(lambda leaf: leaf[jnp.nanargmin(losses)], models)
    else:
        best = search(k)[1]
    # The search's jitter would hide the last digits of a very smooth integrand.
    jitters = jnp.array([jitter, jitter / 30, jitter / 1000], values.dtype)
    losses, evidences = jax.lax.map(lambda jitter: judge(best, jitter), jitters)
    pick = jnp.nanargmin(losses)
    evidence = jax.tree.map(lambda leaf: leaf[pick], evidences)
    amplitudes = evidence.amplitudes if known is None else best.amplitude * jnp.ones_like(values[0])
    if known is None and not fit_noise:
        amplitudes *= unevenness(best.covariance(data, 0.0), values, jitters[pick], used)
    # One value says nothing of the variation, except what its own size suggests.
    amplitudes = jnp.where(evidence.rows > 0, amplitudes * unit**2, size_of(centres) ** 2)
    flat = jnp.all(centred == 0, axis=0) & (evidence.rows > 0) & (known is None)
    amplitudes = amplitudes * jnp.where(flat, jnp.max(centres**2, axis=0), 1)
    noise = best.noise if fit_noise else 0 * unit[0] if known is None else known / amplitudes[0]
    return Estimate(best.kernel, amplitudes, noise, jitters[pick], evidence.rows)


def _padded(data: Observations, known: Array | None) -> Observations:
    """Small problems share a few sizes, and so their compiled searches."""
    n = len(data.y)
    if n > 256 or (known is not None and known.ndim):
        return data
    extra = next(size for size in (64, 128, 256) if size >= n) - n
    pad = jnp.pad if is_traced(data) else np.pad
    return jax.tree.map(lambda a: pad(a, [(0, extra)] + [(0, 0)] * (a.ndim - 1), "edge"), data)


def _estimated(k: Kernel, data: Observations, noise: Noise) -> Estimate:
    known, fit_noise = read_noise(noise, data)
    # The posterior is differentiable at the chosen parameters; the choice itself is not.
    k, padded, known = map_floats(jax.lax.stop_gradient, (k, _padded(data, known), known))
    estimate = _estimate(k, padded, jnp.int32(len(data.values)), known, fit_noise)
    if isinstance(estimate.kernel, Family):
        return estimate._replace(kernel=estimate.kernel.chosen())
    return estimate


def _posterior(
    estimate: Estimate, P: Measure | None, data: Observations, offset: Array | float
) -> Posterior:
    """`offset` is relative to the amplitude."""
    k, amplitudes, noise, jitter, count = estimate
    rows = len(data.values) - data.basis.shape[1] if is_traced(count) else int(count)
    result = condition(k, P, data, noise, jitter, offset, amplitudes)
    result = result.replace(
        dof=max(rows, 1), noise=jnp.squeeze(jnp.multiply.outer(noise, amplitudes))
    )
    if result.covariance is not None:
        result = result.replace(covariance=result.covariance * amplitudes[0])
    return result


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

    Without a `kernel` it chooses among ExpQuad and separable Matérn and IMQ kernels by their
    evidence, or for an `Unnormalized` P calls `expectation`. A given kernel sets the form; its
    lengthscales start from the spread of P. The prior has an unknown constant mean, so neither the
    units nor the origin of x and y matter.

    >>> x = jnp.linspace(0, 1, 12)
    >>> print(f"{from_data(measures.Uniform(0, 1), x, jnp.exp(x)).mean:.4f}")
    1.7183
    """
    P, data = as_measure(P), observe(kernel, x, y, outputs)
    points = check_points_of(P, data.x)
    if kernel is not None:
        check_kernel(kernel, P.event_size)
        spread = measure_spread(P, points)
        return _posterior(_estimated(in_units(kernel, spread), data, noise), P, data, math.inf)
    if isinstance(P, Unnormalized) and isinstance(noise, int | float) and noise == 0:
        return expectation(P, data.x, data.y)
    family, warp = default_family(P, points)
    if warp is None:
        return _posterior(_estimated(family, data, noise), P, data, math.inf)
    estimate = _estimated(family, data.replace(x=jax.vmap(warp)(points)), noise)
    return _posterior(estimate._replace(kernel=Warped(estimate.kernel, warp)), P, data, math.inf)


def expectation(
    target: Measure | ArrayLike,
    x: ArrayLike,
    y: ArrayLike | Callable[[Array], Any],
    base: Kernel | None = None,
) -> Posterior:
    """The posterior of E f under a target that is known up to a constant, from any points x.

    `target` is a measure or its scores at x. `y` holds the values, or is a JAX function of one
    point. The kernel is `Stein(base, target) + C`, with the base, the amplitude and C fitted.
    """
    target, x = as_target(target), as_finite(x, "x")
    data = observe(base, x, jax.vmap(y)(x) if callable(y) else y)
    points = as_point_set(x, "x")
    spread = spread_of(points)
    scored = data.replace(x=_beside_scores(base or ExpQuad(), target, points))
    k = Family(jnp.int32(0), spread, STEIN) if base is None else Scored(in_units(base, spread))
    estimate = _estimated(k, scored, 0.0)
    # C has its likelihood's optimum near the squared mean. That could be near zero, and then
    # claim the integral is zero, so the second moment is taken instead.
    offset = jnp.max(jnp.mean(data.values**2, axis=0) / jnp.maximum(estimate.amplitudes, 1e-30))
    offset = jnp.where(offset > 0, jax.lax.stop_gradient(offset), 1)
    if not isinstance(target, Measure):
        return _posterior(estimate, None, scored, offset)
    stein = jax.tree.map(
        lambda node: Stein(node.base, target) if isinstance(node, Scored) else node,
        estimate.kernel,
        is_leaf=lambda node: isinstance(node, Scored),
    )
    return _posterior(estimate._replace(kernel=stein), None, data, offset)


@compiled
def _beside_scores(base: Kernel, target: Measure | Array, points: Array) -> Array:
    return with_scores(base, target, points)[1]

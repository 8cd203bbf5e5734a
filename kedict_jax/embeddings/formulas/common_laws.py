"""ExpQuad and Matérn kernels under the common laws on the line."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.coordinates import interval, normal, on_line
from kedict_jax.embeddings.formulas.expquad import axis_lengthscales
from kedict_jax.embeddings.registry import (
    lookup_mean,
    no_closed_form,
    register_batch_mean,
    register_double_mean,
)
from kedict_jax.integrals.gamma import expquad_under_gamma, expquad_under_gamma_difference
from kedict_jax.integrals.log_concave import graded_breaks, log_concave_integral
from kedict_jax.integrals.matern import MaternProfile
from kedict_jax.integrals.one_sided import (
    clamp,
    expquad_under_exponential,
    matern_under_exponential,
    relative_gaussian_mean,
)
from kedict_jax.integrals.peaks import peak_moments
from kedict_jax.integrals.profiles import tail
from kedict_jax.integrals.smoothing import smoothed
from kedict_jax.kernels.radial import ExpQuad, Matern
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Uniform
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.measures.laws import Cauchy, Exponential, Gamma, Laplace
from kedict_jax.measures.truncated import TruncatedGaussian
from kedict_jax.special.elementary import at_most, hypot, right_abs
from kedict_jax.special.exponential import exp_neg
from kedict_jax.special.gauss_rules import legendre_rule
from kedict_jax.special.voigt import voigt
from kedict_jax.sums.batches import map_points

Smooth = ExpQuad | Matern
LOG_CONCAVE = (Exponential, Laplace, TruncatedGaussian)


def _length(k: Smooth, P: Measure) -> Array:
    return axis_lengthscales(k, P)[0] if isinstance(k, ExpQuad) else k.lengthscale.reshape(())


@register_batch_mean(ExpQuad, Exponential)
@register_batch_mean(Matern, Exponential)
@on_line
def exponential_mean(k: Smooth, P: Exponential, x: Array) -> Array:
    length = _length(k, P)
    if isinstance(k, ExpQuad):
        return expquad_under_exponential(x / length, P.rate * length)
    return matern_under_exponential(MaternProfile(int(k.nu)), x / length, P.rate * length)


def _bell_under(profile: MaternProfile, offset: Array, length: Array, scale: Array) -> Array:
    """ExpQuad under the density that has the shape of a Matérn profile: the two swap roles."""
    height = math.sqrt(2 * math.pi) / profile.area * length / scale
    return height * smoothed(profile, offset / scale, length / scale)


@register_batch_mean(ExpQuad, Laplace)
@register_batch_mean(Matern, Laplace)
@on_line
def laplace_mean(k: Smooth, P: Laplace, x: Array) -> Array:
    if isinstance(k, ExpQuad):
        return _bell_under(MaternProfile(0), x - P.loc, _length(k, P), P.scale)
    both = jnp.stack([x - P.loc, P.loc - x]).reshape(-1, 1)
    return jnp.mean(lookup_mean(k, Exponential(1 / P.scale), both).reshape(2, -1), axis=0)


@register_batch_mean(ExpQuad, Gamma)
@on_line
def gamma_mean(k: ExpQuad, P: Gamma, x: Array) -> Array:
    length = _length(k, P)
    return map_points(lambda t: expquad_under_gamma(t / length, P.shape, P.rate * length), x)


@register_double_mean(ExpQuad, Gamma, Gamma)
@on_line
def gamma_pair(k: ExpQuad, P: Gamma, Q: Gamma) -> Array:
    if P is not Q:
        raise no_closed_form(k, P, reason="Gamma has K_PP, but no K_PQ with another Gamma.")
    return expquad_under_gamma_difference(P.shape, P.rate * _length(k, P))


@register_batch_mean(ExpQuad, Cauchy)
@on_line
def cauchy_mean(k: ExpQuad, P: Cauchy, x: Array) -> Array:
    unit = math.sqrt(2) * _length(k, P)
    return voigt((x - P.loc) / unit, P.scale / unit)


@register_double_mean(ExpQuad, Cauchy, Cauchy)
@on_line
def cauchy_pair(k: ExpQuad, P: Cauchy, Q: Cauchy) -> Array:
    return lookup_mean(k, Cauchy(P.loc, P.scale + Q.scale), Q.loc.reshape(1, 1))[0]


@register_double_mean(ExpQuad, Cauchy, Uniform)
@on_line
def cauchy_uniform(k: ExpQuad, P: Cauchy, Q: Uniform) -> Array:
    (a, b), centred = interval(Q), P.replace(loc=0 * P.loc)
    moments = peak_moments(
        lambda t: lookup_mean(k, centred, t[:, None]), (_length(k, P) + P.scale) / 2
    )
    return moments(a - P.loc, b - a)[0]


@register_batch_mean(ExpQuad, TruncatedGaussian)
@on_line
def truncated_mean(k: ExpQuad, P: TruncatedGaussian, x: Array) -> Array:
    """The kernel times the density is a narrower Gaussian, taken relative to its highest point."""
    length, (a, b) = _length(k, P), P.finite_ends
    held = clamp(x, a - 40 * length, b + 40 * length)
    widened = hypot(length, P.std)
    centre = held * (P.std / widened) ** 2 + P.mean * (length / widened) ** 2
    top = clamp(centre, a, b)
    height = exp_neg(((held - top) / length) ** 2 / 2 - P.log_height(top))
    return height * relative_gaussian_mean(centre, length * (P.std / widened), a, b) / P.mean_height


def _integral(f: Callable[[Array], Array], Q: Any, breaks: Array, anchor: Array) -> Array:
    """∫f(x − anchor) dQ(x) for a log-concave f and law Q, over Q's standardised variable.

    The `breaks` count from the anchor too, which keeps the digits of a thin layer there.
    """
    norm: Array | float
    if isinstance(Q, TruncatedGaussian):
        (origin, end), ends = Q.finite_ends, (0, 1)
        scale, norm = end - origin, Q.mean_height
    elif isinstance(Q, Laplace):
        origin, scale, norm, ends = Q.loc, Q.scale, 2.0, (-750, 750)
    else:
        origin, scale, norm, ends = 0 * Q.rate, 1 / Q.rate, 1.0, (0, 750)

    shift = jax.lax.stop_gradient(jnp.clip((anchor - origin) / scale, *ends))
    start = origin + scale * shift - anchor

    def integrand(step: Array) -> Array:
        z = shift + step
        surprise = -Q.log_height(origin + scale * z) if ends == (0, 1) else jnp.abs(z)
        return f(start + scale * step) * exp_neg(surprise)

    corners = jnp.append((breaks - start) / scale, -shift)
    return log_concave_integral(integrand, ends[0] - shift, ends[1] - shift, corners) / norm


def _layer(k: Smooth, P: Measure) -> Array:
    return _length(k, P) / (1 if isinstance(k, ExpQuad) else (2 * k.nu) ** 0.25)


@register_batch_mean(Matern, TruncatedGaussian)
@on_line
def matern_truncated_mean(k: Matern, P: TruncatedGaussian, x: Array) -> Array:
    def one(t: Array) -> Array:
        def kernel(offset: Array) -> Array:
            return tail(k.profile, right_abs(offset) / _length(k, P), 0)

        return _integral(kernel, P, graded_breaks(0 * t, _layer(k, P)), t)

    return map_points(one, x)


def _landmarks(P: Any) -> tuple[Array, Array, Array]:
    """Where the density has corners or ends, where it peaks, and its scale there."""
    if isinstance(P, Uniform):
        return jnp.stack(interval(P)), interval(P)[0], interval(P)[1] - interval(P)[0]
    if isinstance(P, TruncatedGaussian):
        return jnp.stack([*P.finite_ends, P.mode]), P.mode, P.decay_length
    if isinstance(P, Exponential):
        return 0 * P.rate, 0 * P.rate, 1 / P.rate
    centre, scale = (P.loc, P.scale) if isinstance(P, Laplace) else normal(P)
    return centre, centre, scale


def _truncated_double(length: Array, P: TruncatedGaussian) -> Array:
    """Against the density of |x − y|, which is smooth: far quicker to compile than ∫K_P dP."""
    a, b = P.finite_ends
    reach = jax.lax.stop_gradient(
        jnp.minimum(9 * length, jnp.minimum(13 * P.std, 45 * P.decay_length))
    )
    reach = at_most(b - a, reach)
    nodes, weights = legendre_rule(48, a.dtype)
    t = reach * nodes
    top = clamp(P.mean - t / 2, a, b - t)
    height = exp_neg((t / length) ** 2 / 2 - P.log_height(top) - P.log_height(top + t))
    overlap = relative_gaussian_mean(P.mean - t / 2, P.std * 0.5**0.5, a, b - t) * (1 - t / (b - a))
    return 2 * reach / (b - a) * jnp.sum(weights * height * overlap) / P.mean_height**2


@on_line
def log_concave_pair(k: Smooth, P: Any, Q: Any) -> Array:
    """∫K_P dQ. The closed forms are differences that cancel at equal scales, so this is safer."""
    if isinstance(P, Exponential) and isinstance(Q, Exponential):  # x − y is two-sided exponential
        first, second = (lookup_mean(k, R, jnp.zeros_like(R.rate, shape=(1, 1)))[0] for R in (P, Q))
        return (Q.rate * first + P.rate * second) / (P.rate + Q.rate)
    if isinstance(k, ExpQuad) and isinstance(P, Laplace) and P is Q:
        return _bell_under(MaternProfile(1), 0 * P.loc, _length(k, P), math.sqrt(3) * P.scale)
    if isinstance(k, ExpQuad) and isinstance(P, TruncatedGaussian) and P is Q:
        return _truncated_double(_length(k, P), P)
    corners, peak, scale = _landmarks(P)
    breaks = jnp.concatenate([graded_breaks(corners, _layer(k, P)), graded_breaks(peak, scale)])
    anchor = jax.lax.stop_gradient(_landmarks(Q)[1])
    return _integral(lambda x: lookup_mean(k, P, anchor + x[:, None]), Q, breaks - anchor, anchor)


@on_line
def against_gaussian(k: ExpQuad, P: Measure, Q: Gaussian) -> Array:
    """The Gaussian only widens the kernel."""
    length, (centre, std) = _length(k, P), normal(Q)
    widened = hypot(length, std)
    return length / widened * lookup_mean(ExpQuad(widened), P, centre.reshape(1, 1))[0]


for law in (*LOG_CONCAVE, Gamma, Cauchy):
    register_double_mean(ExpQuad, law, Gaussian)(against_gaussian)
for law in LOG_CONCAVE:
    register_double_mean(Matern, Gaussian, law)(log_concave_pair)
for kernel in (ExpQuad, Matern):
    for first, second in itertools.combinations_with_replacement((Uniform, *LOG_CONCAVE), 2):
        if second is not Uniform:
            register_double_mean(kernel, first, second)(log_concave_pair)

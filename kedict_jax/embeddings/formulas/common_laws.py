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
from kedict_jax.integrals.profiles import GAUSSIAN_REACH, tail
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

ExpQuadOrMatern = ExpQuad | Matern
LOG_CONCAVE = (Exponential, Laplace, TruncatedGaussian)
_EXP_REACH = 750  # exp(−t) underflows in float64 before this


def _length(k: ExpQuadOrMatern, P: Measure) -> Array:
    return axis_lengthscales(k, P)[0] if isinstance(k, ExpQuad) else k.lengthscale.reshape(())


@register_batch_mean(ExpQuad, Exponential)
@register_batch_mean(Matern, Exponential)
@on_line
def exponential_mean(k: ExpQuadOrMatern, P: Exponential, x: Array) -> Array:
    """K_P(x) = λ ∫₀^∞ k(x − y) exp(−λy) dy; `integrals.one_sided` has the stable forms."""
    length = _length(k, P)
    if isinstance(k, ExpQuad):
        return expquad_under_exponential(x / length, P.rate * length)
    return matern_under_exponential(MaternProfile(int(k.nu)), x / length, P.rate * length)


def _swap_roles(profile: MaternProfile, offset: Array, length: Array, scale: Array) -> Array:
    """ExpQuad under the density that has the shape of a Matérn profile: the two swap roles."""
    height = math.sqrt(2 * math.pi) / profile.area * length / scale
    return height * smoothed(profile, offset / scale, length / scale)


@register_batch_mean(ExpQuad, Laplace)
@register_batch_mean(Matern, Laplace)
@on_line
def laplace_mean(k: ExpQuadOrMatern, P: Laplace, x: Array) -> Array:
    """K_P(x) = (K_E(x − loc) + K_E(loc − x)) / 2, for the exponential law E of mean `scale`.

    For ExpQuad this is the Matérn ½ profile convolved with a Gaussian.
    """
    if isinstance(k, ExpQuad):
        return _swap_roles(MaternProfile(0), x - P.loc, _length(k, P), P.scale)
    both = jnp.stack([x - P.loc, P.loc - x]).reshape(-1, 1)
    return jnp.mean(lookup_mean(k, Exponential(1 / P.scale), both).reshape(2, -1), axis=0)


@register_batch_mean(ExpQuad, Gamma)
@on_line
def gamma_mean(k: ExpQuad, P: Gamma, x: Array) -> Array:
    """K_P(x) = E exp(−(x − Y)² / 2ℓ²), a parabolic cylinder function, by the trapezoid rule."""
    length = _length(k, P)
    return map_points(lambda t: expquad_under_gamma(t / length, P.shape, P.rate * length), x)


@register_double_mean(ExpQuad, Gamma, Gamma)
@on_line
def gamma_pair(k: ExpQuad, P: Gamma, Q: Gamma) -> Array:
    """K_PP = E (1 + Z² / (rate ℓ)²)^(−shape) for a standard normal Z, by Parseval's identity."""
    if P is not Q:
        raise no_closed_form(k, P, reason="Gamma has K_PP, but no K_PQ with another Gamma.")
    return expquad_under_gamma_difference(P.shape, P.rate * _length(k, P))


@register_batch_mean(ExpQuad, Cauchy)
@on_line
def cauchy_mean(k: ExpQuad, P: Cauchy, x: Array) -> Array:
    """K_P(x) = Re w((x − loc + i scale) / (√2 ℓ)), with the Faddeeva function w."""
    unit = math.sqrt(2) * _length(k, P)
    return voigt((x - P.loc) / unit, P.scale / unit)


@register_double_mean(ExpQuad, Cauchy, Cauchy)
@on_line
def cauchy_pair(k: ExpQuad, P: Cauchy, Q: Cauchy) -> Array:
    """K_PQ = K_R(loc of Q), where R is P with the sum of both scales: X − Y is Cauchy."""
    return lookup_mean(k, Cauchy(P.loc, P.scale + Q.scale), Q.loc.reshape(1, 1))[0]


@register_double_mean(ExpQuad, Cauchy, Uniform)
@on_line
def cauchy_uniform(k: ExpQuad, P: Cauchy, Q: Uniform) -> Array:
    """K_PQ is the mean of the Voigt profile K_P on Q's interval, by graded Gauss panels."""
    (a, b), centred = interval(Q), P.replace(loc=0 * P.loc)
    moments = peak_moments(
        lambda t: lookup_mean(k, centred, t[:, None]), (_length(k, P) + P.scale) / 2
    )
    return moments(a - P.loc, b - a)[0]


@register_batch_mean(ExpQuad, TruncatedGaussian)
@on_line
def truncated_mean(k: ExpQuad, P: TruncatedGaussian, x: Array) -> Array:
    """K_P(x) = ∫ₐᵇ k(x − y) p(y) dy, whose integrand is a Gaussian of std ℓs / √(ℓ² + s²).

    Both it and the density are taken relative to their highest points on [a, b], since the usual
    ratio of differences of Φ is 0/0 far in a tail.
    """
    length, (a, b) = _length(k, P), P.finite_ends
    clamped = clamp(x, a - GAUSSIAN_REACH * length, b + GAUSSIAN_REACH * length)
    widened = hypot(length, P.std)
    centre = clamped * (P.std / widened) ** 2 + P.mean * (length / widened) ** 2
    mode = clamp(centre, a, b)
    height = exp_neg(((clamped - mode) / length) ** 2 / 2 - P.log_height(mode))
    return height * relative_gaussian_mean(centre, length * (P.std / widened), a, b) / P.mean_height


def _integral(f: Callable[[Array], Array], Q: Any, breaks: Array, anchor: Array) -> Array:
    """∫f(x − anchor) dQ(x) for a log-concave f and law Q, over Q's standardised variable.

    The `breaks` count from the anchor too, which keeps the digits of a narrow peak there.
    """
    norm: Array | float
    if isinstance(Q, TruncatedGaussian):
        (origin, end), ends = Q.finite_ends, (0, 1)
        scale, norm = end - origin, Q.mean_height
    elif isinstance(Q, Laplace):
        origin, scale, norm, ends = Q.loc, Q.scale, 2.0, (-_EXP_REACH, _EXP_REACH)
    else:
        origin, scale, norm, ends = 0 * Q.rate, 1 / Q.rate, 1.0, (0, _EXP_REACH)

    shift = jax.lax.stop_gradient(jnp.clip((anchor - origin) / scale, *ends))
    start = origin + scale * shift - anchor

    def integrand(step: Array) -> Array:
        z = shift + step
        neg_log_density = -Q.log_height(origin + scale * z) if ends == (0, 1) else jnp.abs(z)
        return f(start + scale * step) * exp_neg(neg_log_density)

    corners = jnp.append((breaks - start) / scale, -shift)
    return log_concave_integral(integrand, ends[0] - shift, ends[1] - shift, corners) / norm


def _peak_width(k: ExpQuadOrMatern, P: Measure) -> Array:
    """The scale of k near 0: ℓ, or for Matérn the geometric mean of ℓ and ℓ / √(2ν)."""
    return _length(k, P) / (1 if isinstance(k, ExpQuad) else (2 * k.nu) ** 0.25)


@register_batch_mean(Matern, TruncatedGaussian)
@on_line
def matern_truncated_mean(k: Matern, P: TruncatedGaussian, x: Array) -> Array:
    """K_P(x) = ∫ k(x − y) dP(y), by Gauss panels graded from the kernel's corner at y = x."""

    def at_point(t: Array) -> Array:
        def kernel(offset: Array) -> Array:
            return tail(k.profile, right_abs(offset) / _length(k, P), 0)

        return _integral(kernel, P, graded_breaks(0 * t, _peak_width(k, P)), t)

    return map_points(at_point, x)


def _density_features(P: Any) -> tuple[Array, Array, Array]:
    """Where the density has corners or ends, where it peaks, and its scale there."""
    if isinstance(P, Uniform):
        return jnp.stack(interval(P)), interval(P)[0], interval(P)[1] - interval(P)[0]
    if isinstance(P, TruncatedGaussian):
        return jnp.stack([*P.finite_ends, P.mode]), P.mode, P.decay_length
    if isinstance(P, Exponential):
        return 0 * P.rate, 0 * P.rate, 1 / P.rate
    centre, scale = (P.loc, P.scale) if isinstance(P, Laplace) else normal(P)
    return centre, centre, scale


def _truncated_double_mean(length: Array, P: TruncatedGaussian) -> Array:
    """K_PP = ∫ k(t) g(t) dt for the density g of |X − Y|; it compiles faster than ∫K_P dP."""
    a, b = P.finite_ends
    # The least distance at which the kernel, exp(−t²/2ℓ²), or the density of |x − y|, which falls
    # like exp(−t²/4s²) or exp(−t / decay_length), is below about 1e-18.
    reach = jax.lax.stop_gradient(
        jnp.minimum(9 * length, jnp.minimum(13 * P.std, 45 * P.decay_length))
    )
    reach = at_most(b - a, reach)
    nodes, weights = legendre_rule(48, a.dtype)
    t = reach * nodes
    mode = clamp(P.mean - t / 2, a, b - t)
    height = exp_neg((t / length) ** 2 / 2 - P.log_height(mode) - P.log_height(mode + t))
    overlap = relative_gaussian_mean(P.mean - t / 2, P.std * 0.5**0.5, a, b - t) * (1 - t / (b - a))
    return 2 * reach / (b - a) * jnp.sum(weights * height * overlap) / P.mean_height**2


@on_line
def log_concave_pair(k: ExpQuadOrMatern, P: Any, Q: Any) -> Array:
    """K_PQ = ∫K_P dQ by graded Gauss panels, since the closed forms cancel at equal scales.

    Three cases use the law of X − Y instead. For exponentials of rates λ and μ it gives (μ K_P(0) +
    λ K_Q(0)) / (λ + μ). For one Laplace law its density is a Matérn 3/2 profile. For one truncated
    Gaussian, see `_truncated_double_mean`.
    """
    if isinstance(P, Exponential) and isinstance(Q, Exponential):  # x − y is two-sided exponential
        first, second = (lookup_mean(k, R, jnp.zeros_like(R.rate, shape=(1, 1)))[0] for R in (P, Q))
        return (Q.rate * first + P.rate * second) / (P.rate + Q.rate)
    if isinstance(k, ExpQuad) and isinstance(P, Laplace) and P is Q:
        return _swap_roles(MaternProfile(1), 0 * P.loc, _length(k, P), math.sqrt(3) * P.scale)
    if isinstance(k, ExpQuad) and isinstance(P, TruncatedGaussian) and P is Q:
        return _truncated_double_mean(_length(k, P), P)
    corners, peak, scale = _density_features(P)
    at_corners = graded_breaks(corners, _peak_width(k, P))
    breaks = jnp.concatenate([at_corners, graded_breaks(peak, scale)])
    anchor = jax.lax.stop_gradient(_density_features(Q)[1])
    return _integral(lambda x: lookup_mean(k, P, anchor + x[:, None]), Q, breaks - anchor, anchor)


@on_line
def against_gaussian(k: ExpQuad, P: Measure, Q: Gaussian) -> Array:
    """K_PQ = (ℓ/v) K_P(m) for Q = N(m, s²), with K_P at the lengthscale v = √(ℓ² + s²)."""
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

"""ExpQuad and Matérn kernels under the common laws on the line."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.coordinates import normal, on_line
from kedict_jax.embeddings.formulas.expquad import axis_lengthscales
from kedict_jax.embeddings.registry import (
    lookup_mean,
    register_batch_mean,
    register_double_mean,
)
from kedict_jax.integrals.gamma import expquad_under_gamma, expquad_under_gamma_difference
from kedict_jax.integrals.matern import MaternProfile
from kedict_jax.integrals.one_sided import (
    clamp,
    expquad_under_exponential,
    matern_under_exponential,
    relative_gaussian_mean,
)
from kedict_jax.integrals.profiles import GAUSSIAN_REACH
from kedict_jax.integrals.smoothing import smoothed
from kedict_jax.kernels.radial import ExpQuad, Matern
from kedict_jax.measures.base import Measure
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.measures.laws import Cauchy, Coordinatewise, Exponential, Gamma, Laplace
from kedict_jax.measures.truncated import TruncatedGaussian
from kedict_jax.special.elementary import at_most, hypot
from kedict_jax.special.exponential import exp_neg
from kedict_jax.special.gauss_rules import legendre_rule
from kedict_jax.special.voigt import voigt
from kedict_jax.sums.batches import map_points

ExpQuadOrMatern = ExpQuad | Matern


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
    if not k.has_profile:
        return NotImplemented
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
    if not k.has_profile:
        return NotImplemented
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
        return NotImplemented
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


@register_batch_mean(ExpQuad, TruncatedGaussian)
@on_line
def truncated_mean(k: ExpQuad, P: TruncatedGaussian, x: Array) -> Array:
    """K_P(x) = ∫ₐᵇ k(x − y) p(y) dy, whose integrand is a Gaussian of std ℓs / √(ℓ² + s²).

    Both it and the density are taken relative to their highest points on [a, b], since the usual
    ratio of differences of Φ is 0/0 far in a tail.
    """
    origin, P = P.centred()
    x, length, (a, b) = x - origin, _length(k, P), P.finite_ends
    clamped = clamp(x, a - GAUSSIAN_REACH * length, b + GAUSSIAN_REACH * length)
    widened = hypot(length, P.std)
    centre = clamped * (P.std / widened) ** 2 + P.mean * (length / widened) ** 2
    mode = clamp(centre, a, b)
    height = exp_neg(((clamped - mode) / length) ** 2 / 2 - P.log_height(mode))
    return height * relative_gaussian_mean(centre, length * (P.std / widened), a, b) / P.mean_height


@register_double_mean(ExpQuad, TruncatedGaussian)
@on_line
def truncated_pair(k: ExpQuad, P: TruncatedGaussian, Q: TruncatedGaussian) -> Array:
    """K_PP = ∫ k(t) g(t) dt for the density g of |X − Y|; it compiles faster than ∫K_P dP."""
    if P is not Q:
        return NotImplemented
    length, (a, b) = _length(k, P), P.finite_ends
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


@register_double_mean(ExpQuad, Exponential)
@register_double_mean(Matern, Exponential)
@on_line
def exponential_pair(k: ExpQuadOrMatern, P: Exponential, Q: Exponential) -> Array:
    """K_PQ = (μ K_P(0) + λ K_Q(0)) / (λ + μ), for the rates λ and μ."""
    first, second = (lookup_mean(k, R, jnp.zeros_like(R.rate, shape=(1, 1)))[0] for R in (P, Q))
    return (Q.rate * first + P.rate * second) / (P.rate + Q.rate)


@register_double_mean(ExpQuad, Laplace)
@on_line
def laplace_pair(k: ExpQuad, P: Laplace, Q: Laplace) -> Array:
    """K_PP is the mean of k under the density of X − Y, which is a Matérn 3/2 profile."""
    if P is not Q:
        return NotImplemented
    return _swap_roles(MaternProfile(1), 0 * P.loc, _length(k, P), math.sqrt(3) * P.scale)


@register_double_mean(ExpQuad, Coordinatewise, Gaussian)
@on_line
def against_gaussian(k: ExpQuad, P: Measure, Q: Gaussian) -> Array:
    """K_PQ = (ℓ/v) K_P(m) for Q = N(m, s²), with K_P at the lengthscale v = √(ℓ² + s²)."""
    length, (centre, std) = _length(k, P), normal(Q)
    widened = hypot(length, std)
    return length / widened * lookup_mean(ExpQuad(widened), P, centre.reshape(1, 1))[0]

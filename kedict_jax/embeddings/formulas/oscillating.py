"""Spectral mixtures under Gaussians, and the exp-sine-squared kernel on intervals and angles."""

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.coordinates import interval, on_line
from kedict_jax.embeddings.registry import (
    no_closed_form,
    register_batch_mean,
    register_double_mean,
)
from kedict_jax.integrals.peaks import Moments, difference_mean, peak_moments, periodic_moments
from kedict_jax.integrals.periodic import TAU
from kedict_jax.kernels.oscillating import ExpSineSquared, SpectralMixture
from kedict_jax.linalg.dense import log_diagonal_sum, matmul, whitener
from kedict_jax.measures.boxes import Uniform
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.measures.von_mises import VonMises
from kedict_jax.special.bessel import scaled_i0
from kedict_jax.special.exponential import exp_neg
from kedict_jax.special.trigonometric import half_turn_sine
from kedict_jax.sums.batches import map_points, weighted_sum


def _spectral(k: SpectralMixture, offsets: Array, covariance: Array) -> Array:
    def term(row: tuple[Array, Array]) -> Array:
        lengthscale, frequency = row
        whiten = whitener(jnp.diag(lengthscale**2) + covariance)
        z, wave = matmul(offsets, whiten.T), matmul(whiten, lengthscale**2 * frequency)
        damping = jnp.sum(wave * matmul(whiten, matmul(covariance, frequency))) / 2
        log_height = log_diagonal_sum(whiten * lengthscale[None]) - damping
        return exp_neg(jnp.sum(z * z, axis=1) / 2 - log_height) * jnp.cos(matmul(z, wave))

    return weighted_sum(term, k.component_rows, k.weights, len(offsets) > 1)


@register_batch_mean(SpectralMixture, Gaussian)
def spectral_mean(k: SpectralMixture, P: Gaussian, points: Array) -> Array:
    return _spectral(k, points - P.mean.reshape(1, -1), P.covariance)


@register_double_mean(SpectralMixture, Gaussian, Gaussian)
def spectral_pair(k: SpectralMixture, P: Gaussian, Q: Gaussian) -> Array:
    offset = P.mean.reshape(1, -1) - Q.mean.reshape(1, -1)
    return _spectral(k, offset, P.covariance + Q.covariance)[0]


def _peak_width(concentration: Array) -> Array:
    """In turns, and well inside the peak, since its tails fall ever faster."""
    return (concentration + 1) ** -0.5 / (4 * TAU)


def _moments(k: ExpSineSquared) -> Moments:
    return periodic_moments(k.of_turns, _peak_width(k.lengthscale.reshape(()) ** -2))


@register_batch_mean(ExpSineSquared, Uniform)
@on_line
def uniform_mean(k: ExpSineSquared, P: Uniform, x: Array) -> Array:
    a, b = interval(P)
    return map_points(lambda t: _moments(k)((a - t) / k.full_period, (b - a) / k.full_period)[0], x)


@register_double_mean(ExpSineSquared, Uniform, Uniform)
def uniform_uniform(k: ExpSineSquared, P: Uniform, Q: Uniform) -> Array:
    origin = jax.lax.stop_gradient(interval(P)[0])
    ends = ((end - origin) / k.full_period for end in (*interval(P), *interval(Q)))
    return difference_mean(_moments(k), *ends)


def _sharpness(k: ExpSineSquared, P: VonMises) -> Array:
    if k.period is not None:
        raise no_closed_form(k, P, reason="Angles have the period 2π: leave period out.")
    return k.lengthscale.reshape(()) ** -2


def _under_von_mises(sharpness: Array, kappa: Array, turns: Array) -> Array:
    """exp(−A) I_0(R) / I_0(κ), where R = |A e^(iδ) + κ|, with the exponents taken together."""
    total, loss = sharpness + kappa, 4 * sharpness * kappa * half_turn_sine(turns) ** 2
    kept = (sharpness - kappa) ** 2 + 4 * sharpness * kappa * half_turn_sine(turns + 0.5) ** 2
    (top, radius), (bottom, own) = scaled_i0(kept), scaled_i0(kappa * kappa)
    shortfall = jnp.where(radius > 0, loss / (radius + total), total)
    return exp_neg(shortfall - jnp.where(own > 0, 0, kappa)) * top / bottom


@register_batch_mean(ExpSineSquared, VonMises)
@on_line
def von_mises_mean(k: ExpSineSquared, P: VonMises, x: Array) -> Array:
    return _under_von_mises(_sharpness(k, P), P.concentration, (x - P.loc) / TAU)


@register_double_mean(ExpSineSquared, VonMises, VonMises)
@on_line
def von_mises_pair(k: ExpSineSquared, P: VonMises, Q: VonMises) -> Array:
    """A series in three Bessel functions, summed as the mean of K_P under the sharper law."""
    swap = P.concentration > Q.concentration
    wide, sharp = (jax.tree.map(lambda p, q, s=s: jnp.where(s, q, p), P, Q) for s in (swap, ~swap))

    def integrand(turns: Array) -> Array:
        shifted = turns + (sharp.loc - wide.loc) / TAU
        density = TAU * jnp.exp(sharp.log_density_at_offset(TAU * turns))
        return density * _under_von_mises(_sharpness(k, P), wide.concentration, shifted)

    whole = jnp.ones_like(sharp.loc)
    return peak_moments(integrand, _peak_width(sharp.concentration))(-whole / 2, whole)[0]


@register_double_mean(ExpSineSquared, VonMises, Uniform)
@on_line
def von_mises_uniform(k: ExpSineSquared, P: VonMises, Q: Uniform) -> Array:
    sharpness, (a, b) = _sharpness(k, P), interval(Q)
    moments = periodic_moments(
        lambda turns: _under_von_mises(sharpness, P.concentration, turns),
        _peak_width(jnp.minimum(sharpness, P.concentration)),
    )
    return moments((a - P.loc) / TAU, (b - a) / TAU)[0]

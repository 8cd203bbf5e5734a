"""Spectral mixtures under Gaussians, and the exp-sine-squared kernel on intervals and angles."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.coordinates import interval, on_line
from kedict_jax.embeddings.registry import (
    EITHER,
    RULE,
    listed_as,
    register_batch_mean,
    register_double_mean,
)
from kedict_jax.integrals.intervals import shorter_first
from kedict_jax.integrals.periodic import TAU
from kedict_jax.kernels.oscillating import ExpSineSquared, SpectralMixture
from kedict_jax.linalg.dense import log_diagonal_sum, matmul, whitener
from kedict_jax.measures.boxes import Uniform
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.measures.von_mises import VonMises
from kedict_jax.special.bessel import scaled_i0
from kedict_jax.special.exponential import exp_neg
from kedict_jax.special.gauss_rules import panel_rule
from kedict_jax.special.trigonometric import half_turn_sine
from kedict_jax.sums.batches import map_points, weighted_sum

# From (lo, width): the means of f(t) and of u f(t), for t = lo + width u and u in [0, 1].
Moments = Callable[[Array, Array], tuple[Array, Array]]

_PANELS = 20  # on each side of a peak: over 1e8 widths, each is 2.5 times as long as the last


def _convolved_spectral(k: SpectralMixture, offsets: Array, covariance: Array) -> Array:
    """E k(δ + ε) for ε ~ N(0, Σ), at each row δ of `offsets`.

    With Λ = diag(ℓ²) and V = Λ + Σ, a component gives √(|Λ| / |V|) exp(−(δᵀV⁻¹δ + ωᵀΛV⁻¹Σω) / 2)
    cos(δᵀV⁻¹Λω). The product ΛV⁻¹Σ stands for Λ − ΛV⁻¹Λ, which cancels for a small Σ.
    """

    def term(row: tuple[Array, Array]) -> Array:
        lengthscale, frequency = row
        whiten = whitener(jnp.diag(lengthscale**2) + covariance)
        z, wave = matmul(offsets, whiten.T), matmul(whiten, lengthscale**2 * frequency)
        damping = jnp.sum(wave * matmul(whiten, matmul(covariance, frequency))) / 2
        log_height = log_diagonal_sum(whiten * lengthscale[None]) - damping
        return exp_neg(jnp.sum(z * z, axis=1) / 2 - log_height) * jnp.cos(matmul(z, wave))

    return weighted_sum(term, k.component_rows, k.weights, in_turn=len(offsets) > 1)


@register_batch_mean(SpectralMixture, Gaussian)
def spectral_mean(k: SpectralMixture, P: Gaussian, points: Array) -> Array:
    """K_P(x) = E k(x − m + ε) for P = N(m, Σ) and ε ~ N(0, Σ); see `_convolved_spectral`."""
    return _convolved_spectral(k, points - P.mean.reshape(1, -1), P.covariance)


@register_double_mean(SpectralMixture, Gaussian, Gaussian)
def spectral_pair(k: SpectralMixture, P: Gaussian, Q: Gaussian) -> Array:
    """K_PQ = E k(m − n + ε) for P = N(m, Σ), Q = N(n, T) and ε ~ N(0, Σ + T)."""
    offset = P.mean.reshape(1, -1) - Q.mean.reshape(1, -1)
    return _convolved_spectral(k, offset, P.covariance + Q.covariance)[0]


def _graded_edges(lo: Array, width: Array, unit: Array, peaks: tuple[float, ...]) -> Array:
    lo, width, unit = jax.lax.stop_gradient((lo, width, unit))
    width = jnp.maximum(width, unit * 1e-10)  # an empty interval must not divide by 0
    grades = jnp.linspace(0, 1, _PANELS + 1, dtype=lo.dtype)
    edges = [jnp.array([0, 1], lo.dtype)]
    for peak in peaks:
        nearest = jnp.clip((peak - lo) / width, 0, 1)
        for sign, room in ((-1, nearest), (1, 1 - nearest)):
            steps = jnp.expm1(grades[:-1] * jnp.log1p(room * width / unit))
            edges.append(nearest + sign * steps * (unit / width))
    return jnp.sort(jnp.concatenate(edges))


def _peak_moments(
    f: Callable[[Array], Array], unit: Array, peaks: tuple[float, ...] = (0.0,)
) -> Moments:
    """For an f that changes over `unit` at a peak, and more slowly away from it.

    The Gauss panels widen geometrically from the peak, and are fixed fractions of the interval
    under differentiation. They are exact to rounding on intervals of up to 1e8 peak widths.
    """

    def moments(lo: Array, width: Array) -> tuple[Array, Array]:
        u, weights = panel_rule(_graded_edges(lo, width, unit, peaks))
        terms = weights * f(lo + width * u)
        return jnp.sum(terms), jnp.sum(terms * u)

    return moments


def _periodic_moments(f: Callable[[Array], Array], unit: Array) -> Moments:
    """For an f of period 1 that peaks at the integers. Whole periods are summed in closed form."""
    within = jax.vmap(_peak_moments(f, unit, (0.0, 1.0)), (None, 0))

    def moments(lo: Array, width: Array) -> tuple[Array, Array]:
        n = jnp.floor(width)
        rest = width - n
        means, u_means = within(lo - jnp.round(lo), jnp.stack([jnp.ones_like(rest), rest]))
        total = jnp.where(n > 0, width, 1)
        whole_periods = n * (u_means[0] + (n - 1) / 2 * means[0])
        u_integral = whole_periods + rest * (n * means[1] + rest * u_means[1])
        mean = means[0] + rest * (means[1] - means[0]) / total
        mean = jnp.where(n > 0, mean, means[1])
        return mean, jnp.where(n > 0, u_integral / total**2, u_means[1])

    return moments


def _difference_mean(moments: Moments, a: Array, b: Array, c: Array, d: Array) -> Array:
    """The mean of an even f(y − x) for x on [a, b] and y on [c, d].

    The density of y − x is a trapezium, so this takes the moments of f on its three pieces.
    """
    a, b, c, d = shorter_first(a, b, c, d)
    short, long = b - a, d - c
    starts, widths = jnp.stack([c - b, a - d, c - a]), jnp.stack([short, short, long - short])
    means, u_means = jax.vmap(moments)(starts, widths)
    return means[2] + short / long * (u_means[0] + u_means[1] - means[2])


def _peak_width(concentration: Array) -> Array:
    """In turns, and well inside the peak, since its tails fall ever faster."""
    return (concentration + 1) ** -0.5 / (4 * TAU)


def _moments(k: ExpSineSquared) -> Moments:
    return _periodic_moments(k.of_turns, _peak_width(k.lengthscale.reshape(()) ** -2))


@register_batch_mean(ExpSineSquared, Uniform)
@on_line
@listed_as(RULE)
def uniform_mean(k: ExpSineSquared, P: Uniform, x: Array) -> Array:
    """K_P(x) = ∫ₐᵇ k(y − x) dy / (b − a), by Gauss panels on one period and on the remainder."""
    a, b = interval(P)
    return map_points(lambda t: _moments(k)((a - t) / k.full_period, (b - a) / k.full_period)[0], x)


@register_double_mean(ExpSineSquared, Uniform, Uniform)
@listed_as(RULE)
def uniform_uniform(k: ExpSineSquared, P: Uniform, Q: Uniform) -> Array:
    """K_PQ = E k(Y − X), against the trapezoidal density of Y − X."""
    origin = jax.lax.stop_gradient(interval(P)[0])
    ends = ((end - origin) / k.full_period for end in (*interval(P), *interval(Q)))
    return _difference_mean(_moments(k), *ends)


def _kernel_concentration(k: ExpSineSquared) -> Array:
    """α = 1/ℓ², for which the kernel is exp(α (cos(x − y) − 1))."""
    return k.lengthscale.reshape(()) ** -2


def _under_von_mises(alpha: Array, kappa: Array, turns: Array) -> Array:
    """exp(−α) I_0(R) / I_0(κ), where R = |α e^(iδ) + κ| and δ = 2π turns.

    Each factor can overflow, so the exponents are summed first. The sum cancels, and is taken as α
    + κ − R = 4ακ sin²(δ/2) / (α + κ + R).
    """
    total, square_deficit = alpha + kappa, 4 * alpha * kappa * half_turn_sine(turns) ** 2
    radius_squared = (alpha - kappa) ** 2 + 4 * alpha * kappa * half_turn_sine(turns + 0.5) ** 2
    i0_radius, radius = scaled_i0(radius_squared)
    i0_kappa, log_scale = scaled_i0(kappa * kappa)
    deficit = jnp.where(radius > 0, square_deficit / (radius + total), total)
    return exp_neg(deficit - jnp.where(log_scale > 0, 0, kappa)) * i0_radius / i0_kappa


@register_batch_mean(ExpSineSquared, VonMises)
@on_line
@listed_as(EITHER)
def von_mises_mean(k: ExpSineSquared, P: VonMises, x: Array) -> Array:
    """K_P(x) = exp(−1/ℓ²) I_0(|e^(i(x − loc)) / ℓ² + κ|) / I_0(κ)."""
    if k.period is not None:
        return NotImplemented
    return _under_von_mises(_kernel_concentration(k), P.concentration, (x - P.loc) / TAU)


@register_double_mean(ExpSineSquared, VonMises, VonMises)
@on_line
@listed_as(RULE)
def von_mises_pair(k: ExpSineSquared, P: VonMises, Q: VonMises) -> Array:
    """K_PQ = exp(−1/ℓ²) Σ_n I_n(1/ℓ²) I_n(κ) I_n(κ′) cos(nδ) / (I_0(κ) I_0(κ′)), over all integers.

    Here δ is the difference of the locations. The series is long and cancels for sharp laws, so it
    is computed as the mean of one law's embedding under the sharper law.
    """
    if k.period is not None:
        return NotImplemented
    swap = P.concentration > Q.concentration
    wide, sharp = (jax.tree.map(lambda p, q, s=s: jnp.where(s, q, p), P, Q) for s in (swap, ~swap))

    def integrand(turns: Array) -> Array:
        shifted = turns + (sharp.loc - wide.loc) / TAU
        density = TAU * jnp.exp(sharp.log_density_at_offset(TAU * turns))
        return density * _under_von_mises(_kernel_concentration(k), wide.concentration, shifted)

    whole = jnp.ones_like(sharp.loc)
    return _peak_moments(integrand, _peak_width(sharp.concentration))(-whole / 2, whole)[0]


@register_double_mean(ExpSineSquared, VonMises, Uniform)
@on_line
def von_mises_uniform(k: ExpSineSquared, P: VonMises, Q: Uniform) -> Array:
    """K_PQ is the mean of the periodic K_P on Q's interval, by graded Gauss panels."""
    if k.period is not None:
        return NotImplemented
    alpha, (a, b) = _kernel_concentration(k), interval(Q)
    moments = _periodic_moments(
        lambda turns: _under_von_mises(alpha, P.concentration, turns),
        _peak_width(jnp.minimum(alpha, P.concentration)),
    )
    return moments((a - P.loc) / TAU, (b - a) / TAU)[0]

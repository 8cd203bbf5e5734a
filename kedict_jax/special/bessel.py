"""The mean of exp(κ cos θ) over a sphere: Γ(ν + 1) (2/κ)^ν I_ν(κ), for 2ν + 2 coordinates."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial

from kedict_jax.special.exponential import exp_neg, log
from kedict_jax.special.polynomials import horner

# From this value of R = √(ν² + κ²) on, Debye's expansion is exact to rounding.
DEBYE_RADIUS = 24.0


def _trimmed(coefficients: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Drops the last coefficients that are far below rounding, for a variable in [0, 1]."""
    size = float(np.finfo(dtype).eps) / 64 * np.abs(coefficients).max()
    return coefficients[: np.flatnonzero(np.abs(coefficients) > size)[-1] + 1]


@functools.cache
def _debye_coefficients(nu: float) -> np.ndarray:
    """Σ_k u_k(ν/R) / ν^k as a polynomial in max(ν, DEBYE_RADIUS) / R."""
    unit, p = max(nu, DEBYE_RADIUS), Polynomial([0, 1])
    u, total = Polynomial([1.0]), np.zeros(64)
    for k in range(21):
        j = np.arange(k, len(u.coef))
        total[j] += u.coef[k:].astype(float) * (nu / unit) ** (j - k) / unit**k
        u = p**2 * (1 - p**2) * u.deriv() / 2 + ((1 - 5 * p**2) * u).integ() / 8
    return total


def _stirling_remainder(nu: float) -> float:
    """log Γ(ν + 1) − ν log ν + ν."""
    # Stirling's series, where the difference below would cancel.
    if nu > 100:
        return math.log(2 * math.pi * nu) / 2 + (1 / 12 - (1 / 360 - 1 / 1260 / nu**2) / nu**2) / nu
    return math.lgamma(nu + 1) - nu * math.log(nu or 1) + nu


def _series_limit(nu: float) -> float:
    """The κ² at which Debye's expansion takes over, or for ν = ½ the form sinh κ / κ."""
    return 1 if nu == 0.5 else max(DEBYE_RADIUS**2 - nu**2, 1)


def is_small(nu: float, kappa_squared: Array) -> Array:
    """Whether `sphere_series` applies; elsewhere `scaled_sphere_mean` does."""
    return kappa_squared < _series_limit(nu)


def sphere_series(nu: float, kappa_squared: Array) -> Array:
    """The mean as Σ_k (κ²/4)^k / (k! (ν + 1)_k): a function of κ², and so smooth at 0."""
    limit = _series_limit(nu)
    ratios = [1] + [limit / (4 * k * (nu + k)) for k in range(1, 60)]
    return horner(_trimmed(np.cumprod(ratios), kappa_squared.dtype), kappa_squared / limit)


def scaled_sphere_mean(nu: float, kappa: Array) -> Array:
    """e^(−κ) times the mean, by Debye's expansion of I_ν, with all exponents taken together."""
    if nu == 0.5:
        return (1 - exp_neg(2 * kappa)) / (2 * kappa)
    radius = kappa * jnp.sqrt(1 + (nu / kappa) ** 2)
    series = horner(_trimmed(_debye_coefficients(nu), kappa.dtype), max(nu, DEBYE_RADIUS) / radius)
    exponent = 2 * nu * kappa / (radius + kappa + nu) - _stirling_remainder(nu)
    if nu:
        excess = kappa * (kappa / (radius + nu)) / (2 * nu)
        # The faster log(1 + x) will do until ν magnifies its rounding error.
        exponent += nu * (jnp.log1p(excess) if nu > 8 else log(1 + excess))
    return exp_neg(exponent) * series / jnp.sqrt(2 * math.pi * radius)


def scaled_i0(kappa_squared: Array) -> tuple[Array, Array]:
    """(f, e) with I_0(κ) = f exp(e), where e is κ, or 0 for a small κ. Both are smooth in κ²."""
    small = is_small(0, kappa_squared)
    kappa = jnp.sqrt(jnp.where(small, DEBYE_RADIUS**2, kappa_squared))
    series = sphere_series(0, jnp.where(small, kappa_squared, 0))
    return jnp.where(small, series, scaled_sphere_mean(0, kappa)), jnp.where(small, 0, kappa)

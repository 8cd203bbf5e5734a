"""Trigonometric functions that keep their digits and vectorise."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.special.polynomials import horner


def sinc(x: Array) -> Array:
    """sin(x) / x, with derivatives that keep their digits near 0."""
    small = jnp.abs(x) < 1
    inner, outer = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = horner(((-1) ** j / math.factorial(2 * j + 1) for j in range(11)), inner * inner)
    return jnp.where(small, series, jnp.sin(outer) / outer)


def _cos_sin_pi(t: Array) -> tuple[Array, Array]:
    """cos πt and sin πt, up to one sign. The period is removed exactly; the series vectorise."""
    x = math.pi * (t - jnp.round(t))
    # Enough Taylor terms to reach rounding on |x| ≤ π/2.
    terms = range(11 if t.dtype == jnp.float64 else 7)
    cosine = horner(((-1) ** j / math.factorial(2 * j) for j in terms), x * x)
    return cosine, x * horner(((-1) ** j / math.factorial(2 * j + 1) for j in terms), x * x)


def half_turn_sine(t: Array) -> Array:
    """± sin πt."""
    return _cos_sin_pi(t)[1]


def cos_sin_turns(t: Array) -> tuple[Array, Array]:
    """cos 2πt and sin 2πt."""
    c, s = _cos_sin_pi(t)
    return (c - s) * (c + s), 2 * s * c


def cosine_sum(coefficients: Array, t: Array) -> Array:
    """Σ_k c_k cos(2πkt) for k = 1, 2, ..., by Horner's rule on the unit circle."""
    cosine, sine = cos_sin_turns(t)

    def step(total: tuple[Array, Array], c: Array) -> tuple[tuple[Array, Array], None]:
        real, imaginary = total[0] + c, total[1]
        return (real * cosine - imaginary * sine, real * sine + imaginary * cosine), None

    zero = jnp.zeros_like(t)
    unroll = len(coefficients) <= 16
    return jax.lax.scan(step, (zero, zero), coefficients, reverse=True, unroll=unroll)[0][0]

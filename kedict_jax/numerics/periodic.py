"""Functions of period 1: Bernoulli polynomials and trigonometric sums."""

import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from kedict_jax.numerics.polynomials import horner
from kedict_jax.numerics.profiles import Profile

TAU = 2 * math.pi


@functools.cache
def _scaled_bernoulli(n: int) -> np.ndarray:
    """(2π)^n B_n(t) / n! in powers of t. The terms fall like (2π)^j / j! for every n."""

    def number(m: int) -> float:
        if m % 2:
            return -math.pi if m == 1 else 0.0
        return -2 * (-1) ** (m // 2) * float(scipy.special.zeta(m))

    return np.array([number(n - j) * TAU**j / math.factorial(j) for j in range(min(n, 32) + 1)])


def bernoulli_term(n: int, t: Array) -> Array:
    """B_n(t) / n!."""
    return horner(_scaled_bernoulli(n) * TAU**-n, t)


@dataclass(frozen=True)
class KorobovProfile(Profile):
    """2 Σ_k cos(2πkt) / k^(2r)."""

    r: int
    periodic = True

    @property
    def knots(self) -> dict[float, float]:
        return {0.0: -(TAU**2) if self.r == 1 else 0.0}

    def tail(self, t: Array, times: int) -> Array:
        n = 2 * self.r + times
        if n < 0:
            return 0 * t
        phase = t - jnp.floor(t)
        upper = phase > 0.5
        coefficients = (-1) ** (self.r + 1) * (-TAU) ** -times * _scaled_bernoulli(n)
        value = horner(coefficients, jnp.where(upper, 1 - phase, phase))
        return jnp.where(upper, -value, value) if n % 2 else value


def sinc(x: Array) -> Array:
    """sin(x) / x, with derivatives that keep their digits near 0."""
    small = jnp.abs(x) < 1
    inner, outer = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = horner(((-1) ** j / math.factorial(2 * j + 1) for j in range(11)), inner * inner)
    return jnp.where(small, series, jnp.sin(outer) / outer)


def _half_turn(t: Array) -> tuple[Array, Array]:
    """cos πt and sin πt, up to one sign. The period is removed exactly; the series vectorise."""
    x = math.pi * (t - jnp.round(t))
    terms = range(11 if t.dtype == jnp.float64 else 7)
    cosine = horner(((-1) ** j / math.factorial(2 * j) for j in terms), x * x)
    return cosine, x * horner(((-1) ** j / math.factorial(2 * j + 1) for j in terms), x * x)


def half_turn_sine(t: Array) -> Array:
    """± sin πt."""
    return _half_turn(t)[1]


def cosine_sum(coefficients: Array, t: Array) -> Array:
    """Σ_k c_k cos(2πkt) for k = 1, 2, ..., by Horner's rule on the unit circle."""
    c, s = _half_turn(t)
    cosine, sine = (c - s) * (c + s), 2 * s * c

    def step(total: tuple[Array, Array], c: Array) -> tuple[tuple[Array, Array], None]:
        real, imaginary = total[0] + c, total[1]
        return (real * cosine - imaginary * sine, real * sine + imaginary * cosine), None

    zero = jnp.zeros_like(t)
    unroll = len(coefficients) <= 16
    return jax.lax.scan(step, (zero, zero), coefficients, reverse=True, unroll=unroll)[0][0]

"""Functions of period 1: Bernoulli polynomials and trigonometric sums."""

import functools
import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from kedict_jax.integrals.profiles import Profile
from kedict_jax.special.polynomials import horner

TAU = 2 * math.pi


@functools.cache
def _scaled_bernoulli(n: int) -> np.ndarray:
    """(2π)^n B_n(t) / n! in powers of t. The terms fall like (2π)^j / j! for every n."""

    def number(m: int) -> float:
        if m % 2:
            return -math.pi if m == 1 else 0.0
        return -2 * (-1) ** (m // 2) * float(scipy.special.zeta(m))

    # Beyond the power 32, the terms are below rounding for |t| ≤ ½.
    return np.array([number(n - j) * TAU**j / math.factorial(j) for j in range(min(n, 32) + 1)])


def bernoulli_term(n: int, t: Array) -> Array:
    """B_n(t) / n!."""
    return horner(_scaled_bernoulli(n) * TAU**-n, t)


@dataclass(frozen=True)
class KorobovProfile(Profile):
    """2 Σ_k cos(2πkt) / k^(2r) = (−1)^(r+1) (2π)^(2r) B_2r({t}) / (2r)!."""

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

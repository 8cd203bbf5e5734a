"""The moments I_j(u) = ∫₀^∞ t^j exp(−t²/2 − ut) dt for u ≥ 0, to full relative accuracy.

I_0 is √(π/2) erfcx(u/√2), and exp(−u²/2) I_j(u) / j! is the Gaussian tail integrated j more
times. XLA's own `erf` calls libm one element at a time, and its `erfcx` fails near 26.6 in some
releases, so the library builds all of them on this.
"""

import functools
import math

import numpy as np
from jax import Array

from kedict_jax.special.polynomials import horner

_FIT_POINTS = 96


def _by_quadrature(j: int, u: np.ndarray) -> np.ndarray:
    """The trapezoid rule in log t, whose error is far below rounding."""
    step = 1 / 32
    t = np.exp(np.arange(-45, 6, step)) / (u[:, None] + 1)
    return step * np.sum(t ** (j + 1) * np.exp(-t * (t / 2 + u[:, None])), axis=1)


def _change_of_variable(top: int) -> tuple[float, float]:
    """(K, c) such that I_j(u) (u + c)^(j+1) is a short polynomial in (u − K)/(u + K)."""
    centre = 4.5 + top / 8
    if top <= 1:  # saves a division
        return centre, centre
    at_zero = _by_quadrature(top, np.zeros(1))[0]  # this c equates the values at u = 0 and ∞
    return centre, float((math.factorial(top) / at_zero) ** (1 / (top + 1)))


@functools.cache
def _fit(j: int, centre: float, shift: float, dtype: np.dtype) -> np.ndarray:
    """I_j(u) (u + shift)^(j+1) / j! in powers of (u − centre)/(u + centre)."""
    half_angles = np.pi * (np.arange(_FIT_POINTS) + 0.5) / (2 * _FIT_POINTS)
    u = centre / np.tan(half_angles) ** 2
    values = _by_quadrature(j, u) * (u + shift) ** (j + 1) / math.factorial(j)
    spectrum = np.fft.rfft(np.concatenate([values, values[::-1]]))[:_FIT_POINTS]
    phases = np.exp(-0.5j * np.pi * np.arange(_FIT_POINTS) / _FIT_POINTS)
    series = (spectrum * phases).real / _FIT_POINTS  # the cosine transform
    series[0] /= 2
    # The samples' own rounding leaves noise of about 4e-16 in the coefficients.
    negligible = max(float(np.finfo(dtype).eps) / 2, 4e-16) * values.max()
    length = np.flatnonzero(np.abs(series) > negligible)[-1] + 1
    return np.polynomial.chebyshev.cheb2poly(series[:length])


def half_line_moments(top: int, u: Array, scale: Array | float = 1.0) -> list[Array]:
    """scale^j I_j(u) / j! for j = 0, ..., top. Neither factor is formed, since both overflow."""
    centre, shift = _change_of_variable(top)
    inverse = 1 / (u + centre)
    unit = inverse if shift == centre else 1 / (u + shift)
    # I_j(u) (u + shift)^j / j!, from j = top downwards. Only the first two are fitted.
    scaled = [
        unit * horner(_fit(j, centre, shift, u.dtype), 1 - 2 * centre * inverse)
        for j in range(top, max(top - 2, -1), -1)
    ]
    for j in range(top - 1, 0, -1):  # downwards all terms are positive; upwards they cancel
        scaled.append(unit * ((j + 1) * unit * scaled[-2] + u * scaled[-1]))
    return [value * (scale * unit) ** j for j, value in enumerate(reversed(scaled))]

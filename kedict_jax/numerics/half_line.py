"""The moments I_j(u) = ∫₀^∞ t^j exp(−t²/2 − ut) dt for u ≥ 0, to full relative accuracy.

I_0 is √(π/2) erfcx(u/√2), and exp(−u²/2) I_j(u) / j! is the Gaussian tail integrated j more
times. XLA's own `erf` calls libm one element at a time, and its `erfcx` fails near 26.6 in some
releases, so the library builds all of them on this.
"""

import functools
import math

import jax
import numpy as np
import scipy.fft
from jax import Array

from kedict_jax.numerics.polynomials import horner

_FIT_POINTS = 96


def _by_quadrature(j: int, u: np.ndarray) -> np.ndarray:
    """The trapezoid rule in log t, whose error is far below rounding."""
    step = 1 / 32
    t = np.exp(np.arange(-45, 6, step)) / (u[:, None] + 1)
    return step * np.sum(t ** (j + 1) * np.exp(-t * (t / 2 + u[:, None])), axis=1)


@functools.cache
def _fit(j: int, dtype: np.dtype) -> tuple[float, float, np.ndarray]:
    """(K, c, p) with I_j(u) = j! p((u − K)/(u + K)) / (u + c)^(j+1) to rounding."""
    centre = 4.5 + j / 8
    # This c makes p equal at 0 and infinity; low orders can save a division instead.
    at_zero = _by_quadrature(j, np.zeros(1))[0]
    shift = centre if j <= 1 else float((math.factorial(j) / at_zero) ** (1 / (j + 1)))
    half_angles = np.pi * (np.arange(_FIT_POINTS) + 0.5) / (2 * _FIT_POINTS)
    u = centre / np.tan(half_angles) ** 2
    values = _by_quadrature(j, u) * (u + shift) ** (j + 1) / math.factorial(j)
    series = scipy.fft.dct(values) / _FIT_POINTS
    series[0] /= 2
    negligible = max(float(np.finfo(dtype).eps) / 2, 4e-16) * values.max()
    length = np.flatnonzero(np.abs(series) > negligible)[-1] + 1
    return centre, shift, np.polynomial.chebyshev.cheb2poly(series[:length])


def _fitted(j: int, u: Array) -> Array:
    centre, shift, coefficients = _fit(j, u.dtype)
    inverse = 1 / (u + centre)
    decay = inverse if shift == centre else 1 / (u + shift)
    fit = horner(coefficients * float(math.factorial(j)), 1 - 2 * centre * inverse)
    return fit * decay ** (j + 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def half_line_moments(top: int, u: Array) -> list[Array]:
    """[I_0(u), ..., I_top(u)] for u ≥ 0."""
    if top == 0:
        return [_fitted(0, u)]
    moments = [_fitted(top, u), _fitted(top - 1, u)]
    for j in range(top - 1, 0, -1):  # downwards all terms are positive; upwards they cancel
        moments.append((moments[-2] + u * moments[-1]) * (1 / j))
    return moments[::-1]


@half_line_moments.defjvp
def _half_line_moments_jvp(
    top: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[list[Array], list[Array]]:
    moments = half_line_moments(top + 1, primals[0])
    return moments[:-1], [-moment * tangents[0] for moment in moments[1:]]

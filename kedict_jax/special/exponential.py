"""exp(−t), 2^(−t) and log x, the inner loops of nearly every formula.

XLA's float64 `exp` divides two polynomials and guards both ends of its range. With one
polynomial and one guard `exp_neg` is about twice as fast on the CPU, within two units of rounding.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial

from kedict_jax.runtime.lowering import tuned_for_cpu
from kedict_jax.special.polynomials import horner

_LOG2_HIGH = 0.6931471803691238  # ends in 21 zero bits, so its multiples are exact
_LOG2_LOW = 1.9082149292705877e-10
_UNDERFLOW = 709.0  # exp(−t) is below the smallest normal float64 from here on
_SQRT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
_INTEGER_BIAS = 1.5 * 2.0**52  # its low bits hold a small integer exactly
_INTEGER_BIAS_BITS = int(np.float64(_INTEGER_BIAS).view(np.int64))


@functools.cache
def _exp_coefficients() -> np.ndarray:
    """The Taylor series on |r| ≤ log(2)/2, economised to degree 11. exp(0) stays exactly 1."""
    rest = Polynomial([1 / math.factorial(j) for j in range(2, 20)])
    short = rest.convert(kind=Chebyshev, domain=[-0.347, 0.347]).truncate(10)
    return np.concatenate([[1, 1], short.convert(kind=Polynomial).coef])


@tuned_for_cpu(lambda t: jax.lax.exp(-t), lambda t, value: -value)
def exp_neg(t: Array) -> Array:
    """exp(−t) for t > −709, as 2^n exp(r) with −t = n log 2 + r (Cody and Waite's reduction)."""
    t = jnp.where(t > _UNDERFLOW, _UNDERFLOW, t)
    n = jnp.floor(0.5 - t * (1 / math.log(2)))
    r = (n * -_LOG2_HIGH - t) - n * _LOG2_LOW
    return horner(_exp_coefficients(), r) * _power_of_two(n)


def _power_of_two(n: Array) -> Array:
    """Adding 2^52 leaves the biased exponent in the low bits; the shift turns it into 2^n."""
    bits = jax.lax.bitcast_convert_type(n + (2.0**52 + 1023), jnp.int64)
    return jax.lax.bitcast_convert_type(bits << 52, jnp.float64)


@tuned_for_cpu(lambda t: jax.lax.exp(-math.log(2) * t), lambda t, value: -math.log(2) * value)
def exp2_neg(t: Array) -> Array:
    """2^(−t). Quicker than `exp_neg`, for a caller that can fold log 2 into a scale of its own.

    It is 2^(−n) 2^(n − t) for the integer n nearest to t. At n = 1023, the bias, 2^(−n) is 0.
    """
    t = jnp.where(t > 1023, 1023, t)
    n = jnp.round(t)
    coefficients = (c * math.log(2) ** j for j, c in enumerate(_exp_coefficients()))
    return horner(coefficients, n - t) * _power_of_two(-n)


@tuned_for_cpu(jax.lax.log, lambda x, value: 1 / x)
def log(x: Array) -> Array:
    """log x for a finite x > 0. XLA's float64 `log` calls libm one element at a time.

    It is n log 2 + 2 artanh((m − 1)/(m + 1)), where x = 2^n m and √½ ≤ m < √2.
    """
    return _log(x, x - 1)


def _corrected_log(x: Array) -> Array:
    """log(1 + x) with the sum's rounding error put back; XLA's `log1p` takes twice as long."""
    total = jnp.abs(1 + x)  # `abs` keeps XLA from cancelling the two ones
    return jax.lax.log(total) + jnp.where(x < 1, (x - (total - 1)) / total, 0)


@tuned_for_cpu(_corrected_log, lambda x, value: 1 / (1 + x))
def log1p(x: Array) -> Array:
    """log(1 + x) for a finite x > −1, with all its digits where x is small."""
    return _log(1 + x, x)


def _log(x: Array, excess: Array) -> Array:
    """log x, given also x − 1."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    n = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (n << 52), jnp.float64)
    s = jnp.where(n == 0, excess, mantissa - 1) / (mantissa + 1)
    exponent = jax.lax.bitcast_convert_type(n + _INTEGER_BIAS_BITS, jnp.float64)
    exponent = jnp.where(x < jnp.inf, exponent, x) - _INTEGER_BIAS
    return exponent * math.log(2) + s * horner((2 / (2 * j + 1) for j in range(10)), s * s)

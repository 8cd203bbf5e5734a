"""What Stirling's formula leaves of log Γ, and log probabilities in Loader's saddle-point form.

The textbook k log m − m − log k! subtracts terms of size k log k, which leaves no digit in float32
at k = 10⁶. Here log p = −`factorial_rest`(k) − `deviance`(k, m), and both terms are small.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.special.polynomials import horner

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_SERIES_FROM = 10  # from here on, these terms reach rounding
_SMALL_RESTS = np.array([math.log(math.factorial(k) / k**k) + k for k in range(_SERIES_FROM)])


def stirling_rest(x: Array) -> Array:
    """log Γ(x) − ((x − ½) log x − x + ½ log 2π), which is small where log Γ is large."""
    is_small = x < _SERIES_FROM
    small, large = jnp.where(is_small, x, 1), jnp.where(is_small, _SERIES_FROM, x)
    direct = jax.lax.lgamma(small) - (small - 0.5) * jnp.log(small) + small
    series = horner(_STIRLING, (1 / large) ** 2) / large
    return jnp.where(is_small, direct - math.log(2 * math.pi) / 2, series)


def factorial_rest(k: Array) -> Array:
    """log k! − (k log k − k), for whole numbers k ≥ 0."""
    large = jnp.maximum(k, _SERIES_FROM)
    series = jnp.log(2 * math.pi * large) / 2 + horner(_STIRLING, 1 / (large * large)) / large
    index = jnp.minimum(k, _SERIES_FROM - 1).astype(jnp.int32)
    small = jnp.take(_SMALL_RESTS.astype(k.dtype), index, mode="clip")
    return jnp.where(k < _SERIES_FROM, small, series)


def deviance(k: Array, mean: Array, gap: Array) -> Array:
    """k log(k / mean) − gap, for whole numbers k ≥ 0 and gap = k − mean."""
    v = gap / (k + mean)  # log(k / mean) = 2 artanh v
    orders = range(3, 29 if k.dtype == jnp.float64 else 15, 2)  # reaches rounding for |v| < 1/4
    series = gap * v + k * v**3 * horner((2 / order for order in orders), v * v)
    direct = k * (jnp.log(jnp.maximum(k, 1)) - jnp.log(mean)) - gap
    return jnp.where(jnp.abs(v) < 0.25, series, direct)

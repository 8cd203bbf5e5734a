"""The Gaussian kernel's mean between two draws from one law on the integers."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.special.elementary import hypot
from kedict_jax.special.exponential import exp_neg

_NODES = 48
_DEPTH = 50  # the integrand is cut off at exp(−50) of its peak
_SHORT = 0.5  # below this lengthscale five lags reach rounding, and above it eight aliases


def _spectrum(length: Array, frequency: Array) -> Array:
    """Σ exp(−d² / 2ℓ²) cos(dω) over the integers d, as it stands or by Poisson summation."""
    is_short = length < _SHORT
    short, long = jnp.where(is_short, length, _SHORT), jnp.where(is_short, _SHORT, length)
    lags = np.arange(1, 6, dtype=frequency.dtype)[:, None]
    shifts = (2 * math.pi * np.arange(-4, 4)).astype(frequency.dtype)[:, None]
    direct = exp_neg((lags / short) ** 2 / 2) * jnp.cos(lags * frequency[None])
    aliases = exp_neg((long * (frequency[None] + shifts)) ** 2 / 2)
    return jnp.where(is_short, 1 + 2 * sum(direct), math.sqrt(2 * math.pi) * long * sum(aliases))


def expquad_under_lattice_difference(
    length: Array, std: Array, power: Callable[[Array], Array]
) -> Array:
    """E exp(−(X − Y)² / 2ℓ²), by Parseval's identity and the midpoint rule on [0, π].

    `power` gives the squared characteristic function from s = sin²(ω / 2). It must be at most
    exp(−4 std² s), and the law's tails no heavier than Poisson's.
    """
    decay = hypot(2 / math.pi * std, length / math.sqrt(2))
    top = jax.lax.stop_gradient(jnp.minimum(math.pi, math.sqrt(_DEPTH) / decay))
    frequency = top * ((np.arange(_NODES) + 0.5) / _NODES).astype(top.dtype)
    values = power(jnp.sin(frequency / 2) ** 2) * _spectrum(length, frequency)
    return top / math.pi * jnp.mean(values)

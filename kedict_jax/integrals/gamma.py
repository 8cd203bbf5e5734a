"""Integrals against a gamma density, by the trapezoid rule in the logarithm of the variable.

These give the parabolic cylinder and confluent hypergeometric functions that the dictionary needs,
with derivatives in their orders as well.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.special.elementary import at_most, hypot
from kedict_jax.special.exponential import exp_neg

EXACT_NODES = 211


@functools.cache
def _stretched(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a peak of width 1 with a tail on the left as slow as exp(s / 1e6)."""
    v, step = np.linspace(-8.5, 2, count, retstep=True)
    pull = np.exp(-v - 6)
    weights = 3.2 * step * np.cosh(v - pull) * (1 + pull)
    return (3.2 * np.sinh(v - pull)).astype(dtype), weights.astype(dtype)


def _unnormalised(shape: Array, count: int) -> tuple[Array, Array]:
    offsets, weights = _stretched(count, shape.dtype)
    held = jax.lax.stop_gradient(shape)
    width = (held + 1) ** -0.5
    s = jnp.log1p(1 / held) + width * offsets
    # The nodes stay put in log(g / shape), so that only the weights follow the shape.
    return s, width * weights * exp_neg(shape * (jnp.expm1(s) - s))


def gamma_rule(shape: Array, count: int) -> tuple[Array, Array]:
    """Nodes log(g / shape) and weights that sum to one, for g ~ Gamma(shape, 1)."""
    s, weights = _unnormalised(shape, count)
    return s, weights / jnp.sum(weights)


def expquad_under_gamma(x: Array, shape: Array, rate: Array) -> Array:
    """E exp(−(x − Y)² / 2) for Y ~ Gamma(shape, rate); all scalars."""
    offsets, weights = _stretched(EXACT_NODES, x.dtype)
    x = -at_most(-at_most(x, 1e15), 1e15)
    drift, order = jax.lax.stop_gradient((x - rate, shape + 1))
    root = hypot(jnp.abs(drift), 2 * jnp.sqrt(order))
    mode = jnp.where(drift > 0, (root + drift) / 2, 2 * order / (root + jnp.abs(drift)))
    width = 1 / hypot(jnp.sqrt(order), mode)
    s, ratio = width * offsets, mode * rate / shape
    growth = jnp.expm1(s)
    surprise = shape * ((ratio - 1 - jnp.log(ratio)) + (ratio * growth - s))
    terms = weights * exp_neg(surprise + ((mode - x) + mode * growth) ** 2 / 2)
    return width * jnp.sum(terms) / jnp.sum(_unnormalised(shape, EXACT_NODES)[1])


def expquad_under_gamma_difference(shape: Array, rate: Array) -> Array:
    """E exp(−(X − Y)² / 2) for two such variables: the mean of (1 + Z²/rate²)^−shape."""
    # Z² / 2 is gamma of shape ½. The rule is centred where the faster of the two factors falls.
    width = jax.lax.stop_gradient(1 / hypot(jnp.ones_like(rate), jnp.sqrt(2 * shape + 1) / rate))
    v = np.arange(-7, 28, 1 / 12)
    log_z = v - np.exp(-v - 3)
    z = width * np.exp(log_z).astype(rate.dtype)
    weights = ((1 + np.exp(-v - 3)) / 12 * math.sqrt(2 / math.pi)).astype(rate.dtype)
    held = at_most(z, 40.0)
    return jnp.sum(weights * z * exp_neg(held * held / 2 + shape * jnp.log1p((held / rate) ** 2)))


def mean_norm(squares: Array, variances: Array, counts: int) -> Array:
    """E ‖X‖ for a normal X, from √q = ∫(1 − exp(−tq)) t^(−3/2) dt / 2√π.

    Entry i describes `counts` coordinates: the squared norm of their mean, and their variance.
    """
    v = np.arange(-7.5, 13.6, 0.25)
    up, down = np.exp(v - 9), np.exp(-v - 3)
    s = np.clip(v + up - down, *((-200, 200) if squares.dtype == jnp.float64 else (-36, 36)))
    weights = (1 + up + down) * np.exp(-(v + up - down) / 2) / (8 * math.sqrt(math.pi))
    weights = weights * np.exp(np.minimum(v + up - down - s, 0))
    total = jax.lax.stop_gradient(jnp.sum(squares + counts * variances))
    t = np.exp(s).astype(total.dtype)[:, None]
    spread = 2 * t * (variances / total)[None]
    exponent = t * (squares / total)[None] / (1 + spread) + counts / 2 * jnp.log1p(spread)
    return -jnp.sqrt(total) * jnp.sum(weights.astype(t.dtype) * jnp.expm1(-jnp.sum(exponent, 1)))


def laguerre_rule(shape: Array, n: int) -> tuple[Array, Array]:
    """The Gauss rule of Gamma(shape, 1), by the method of Golub and Welsch."""
    j = jnp.arange(n, dtype=shape.dtype)
    side = jnp.diag(jnp.sqrt(j[1:] * (j[1:] + shape - 1)), 1)
    nodes, vectors = jnp.linalg.eigh(jnp.diag(2 * j + shape) + side + side.T)
    return nodes, vectors[0] ** 2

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

from kedict_jax.integrals.profiles import GAUSSIAN_REACH
from kedict_jax.special.elementary import at_most, clip_magnitude, hypot
from kedict_jax.special.exponential import exp_neg

EXACT_NODES = 211  # a step of 1/20 in `_sinh_rule`, which is exact to rounding


@functools.cache
def _sinh_rule(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a peak of width 1 with a tail on the left as slow as exp(s / 1e6).

    This is the trapezoid rule in v for s = 3.2 sinh(v − exp(−v − 6)), a double-exponential map.
    """
    v, step = np.linspace(-8.5, 2, count, retstep=True)
    stretch = np.exp(-v - 6)
    weights = 3.2 * step * np.cosh(v - stretch) * (1 + stretch)
    return (3.2 * np.sinh(v - stretch)).astype(dtype), weights.astype(dtype)


def _unnormalised_gamma_rule(shape: Array, count: int) -> tuple[Array, Array]:
    offsets, weights = _sinh_rule(count, shape.dtype)
    fixed_shape = jax.lax.stop_gradient(shape)
    width = (fixed_shape + 1) ** -0.5
    s = jnp.log1p(1 / fixed_shape) + width * offsets
    # The nodes stay put in log(g / shape), so that only the weights follow the shape.
    return s, width * weights * exp_neg(shape * (jnp.expm1(s) - s))


def gamma_rule(shape: Array, count: int) -> tuple[Array, Array]:
    """Nodes log(g / shape) and weights that sum to one, for g ~ Gamma(shape, 1)."""
    s, weights = _unnormalised_gamma_rule(shape, count)
    return s, weights / jnp.sum(weights)


def expquad_under_gamma(x: Array, shape: Array, rate: Array) -> Array:
    """E exp(−(x − Y)² / 2) for Y ~ Gamma(shape, rate); all scalars.

    The integrand in log y has one peak, at the positive root of y² − (x − rate) y = shape + 1. The
    rule is centred there, and the same rule gives the normalising constant, so that no large log
    Γ(shape) has to cancel.
    """
    offsets, weights = _sinh_rule(EXACT_NODES, x.dtype)
    x = clip_magnitude(x, 1e15)  # so that x² is finite in float32
    drift, order = jax.lax.stop_gradient((x - rate, shape + 1))
    root = hypot(jnp.abs(drift), 2 * jnp.sqrt(order))
    mode = jnp.where(drift > 0, (root + drift) / 2, 2 * order / (root + jnp.abs(drift)))
    width = 1 / hypot(jnp.sqrt(order), mode)
    s, ratio = width * offsets, mode * rate / shape
    growth = jnp.expm1(s)
    neg_log_density = shape * ((ratio - 1 - jnp.log(ratio)) + (ratio * growth - s))
    terms = weights * exp_neg(neg_log_density + ((mode - x) + mode * growth) ** 2 / 2)
    return width * jnp.sum(terms) / jnp.sum(_unnormalised_gamma_rule(shape, EXACT_NODES)[1])


def expquad_under_gamma_difference(shape: Array, rate: Array) -> Array:
    """E exp(−(X − Y)² / 2) for two such variables: the mean of (1 + Z²/rate²)^−shape."""
    # Z² / 2 is gamma of shape ½. The rule is centred where the faster of the two factors falls.
    width = jax.lax.stop_gradient(1 / hypot(jnp.ones_like(rate), jnp.sqrt(2 * shape + 1) / rate))
    v = np.arange(-7, 28, 1 / 12)
    log_z = v - np.exp(-v - 3)
    z = width * np.exp(log_z).astype(rate.dtype)
    weights = ((1 + np.exp(-v - 3)) / 12 * math.sqrt(2 / math.pi)).astype(rate.dtype)
    capped = at_most(z, GAUSSIAN_REACH)
    exponent = capped * capped / 2 + shape * jnp.log1p((capped / rate) ** 2)
    return jnp.sum(weights * z * exp_neg(exponent))


def laguerre_rule(shape: Array, n: int) -> tuple[Array, Array]:
    """The Gauss rule of Gamma(shape, 1), by the method of Golub and Welsch."""
    j = jnp.arange(n, dtype=shape.dtype)
    off_diagonal = jnp.diag(jnp.sqrt(j[1:] * (j[1:] + shape - 1)), 1)
    nodes, vectors = jnp.linalg.eigh(jnp.diag(2 * j + shape) + off_diagonal + off_diagonal.T)
    return nodes, vectors[0] ** 2

"""The law of Z = logit(Y) − log(a / b) for Y ~ Beta(a, b), with derivatives in a and b.

Its density is smooth and log-concave, with its mode at 0. Student's t with ν degrees of freedom is
√ν sinh(Z / 2) for a = b = ν / 2.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.special.elementary import at_most, expm1_less_linear
from kedict_jax.special.gauss_rules import legendre_rule
from kedict_jax.special.stirling import stirling_rest

_LINEAR_FROM = 30  # an exponent beyond which exp is not formed
_MOST_STEPS = 50


def log_peak(a: Array, b: Array) -> Array:
    """The log density at 0."""
    of_total, of_a, of_b = stirling_rest(jnp.stack([a + b, a, b]))
    return jnp.log(a / (a + b) * b / (2 * math.pi)) / 2 + of_total - of_a - of_b


def log_height(z: Array, a: Array, b: Array) -> Array:
    """The log density less `log_peak`: −(a + b) log(q exp(−pz) + p exp(qz)), for the mean p."""
    p, q = a / (a + b), b / (a + b)
    exponent = jnp.where(z < 0, -p * z, q * z)
    is_far = exponent > _LINEAR_FROM
    near = jnp.where(is_far, 0, z)
    excess = q * expm1_less_linear(-p * near) + p * expm1_less_linear(q * near)
    far = exponent + jnp.where(z < 0, jnp.log(q), jnp.log(p))
    far += jnp.where(z < 0, p / q, q / p) * jnp.exp(-abs(z))
    return -(a + b) * jnp.where(is_far, far, jnp.log1p(excess))


def width(a: Array, b: Array) -> Array:
    """The distance over which the density changes near its mode."""
    return jnp.minimum(jnp.sqrt(1 / a + 1 / b), 1)


def reach(a: Array, b: Array, depth: float) -> Array:
    """A z above which `log_height` is below −depth. With a and b swapped, the same below −z."""
    slow, fast = (depth / shape + jnp.sqrt(2 * depth / shape) for shape in (b, a))
    return slow + jnp.log1p(fast)


def _log_cdf(z: Array, a: Array, b: Array) -> Array:
    """For scalars, by a Gauss rule over the tail that leads away from the mode."""
    is_low = z <= 0
    z, a, b = jnp.where(is_low, z, -z), jnp.where(is_low, a, b), jnp.where(is_low, b, a)
    start, *shapes = jax.lax.stop_gradient((z, a, b))
    top, slope = jax.jvp(lambda t: log_height(t, *shapes), (start,), (jnp.ones_like(z),))
    unit = 2 / (slope + 1 / width(*shapes))
    trials = unit * np.geomspace(2, 2**16, 31, dtype=z.dtype)
    is_past = log_height(start - trials, *shapes) - top < math.log(jnp.finfo(z.dtype).eps)
    end = jnp.arcsinh(jnp.where(is_past, trials, trials[-1]).min() / unit)
    nodes, weights = legendre_rule(64 if z.dtype == jnp.float64 else 32, z.dtype)
    heights = jnp.exp(log_height(z - unit * jnp.sinh(end * nodes), a, b) - top)
    total = unit * end * jnp.sum(weights * jnp.cosh(end * nodes) * heights)
    log_tail = top + log_peak(a, b) + jnp.log(total)
    return jnp.where(is_low, log_tail, jnp.log1p(-jnp.exp(jnp.where(is_low, -1, log_tail))))


def _for_each(function: Callable[..., Array], *arguments: Array) -> Array:
    shape = jnp.broadcast_shapes(*(v.shape for v in arguments))
    return jax.vmap(function)(*(jnp.broadcast_to(v, shape).ravel() for v in arguments)).reshape(
        shape
    )


def cdf(z: Array, a: Array, b: Array) -> Array:
    """P(Z ≤ z), elementwise, for finite z."""
    return jnp.exp(_for_each(_log_cdf, z, a, b))


@jax.custom_jvp
def _root(z: Array, log_level: Array, a: Array, b: Array) -> Array:
    """z, with the derivatives of the solution of `_log_cdf`(z, a, b) = `log_level`."""
    return z


@_root.defjvp
def _root_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    z, (a, b) = _root(*primals), primals[2:]
    level, (in_a, in_b) = jax.value_and_grad(_log_cdf, (1, 2))(z, a, b)
    run = jnp.exp(level - log_height(z, a, b) - log_peak(a, b))
    _, d_level, d_a, d_b = tangents
    return z, run * (d_level - in_a * d_a - in_b * d_b)


def _solve(log_level: Array, a: Array, b: Array) -> Array:
    """Newton's method on the concave `_log_cdf`, from where the density has fallen as far."""
    peak, unit = log_peak(a, b), width(a, b)
    trials = -unit * np.append(0, np.geomspace(0.25, 2**14, 33)).astype(a.dtype)
    start = jnp.where(log_height(trials, a, b) >= log_level + 1, trials, 0).min()
    enough = float(jnp.finfo(a.dtype).eps) ** 0.6

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, _, count = state
        level = _log_cdf(z, a, b)
        step = (log_level - level) * jnp.exp(level - log_height(z, a, b) - peak)
        return z + step, step, count + 1

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        z, step, count = state
        return (abs(step) > enough * (unit + abs(z))) & (count < _MOST_STEPS)

    return jax.lax.while_loop(goes_on, advance, (start, unit - start, jnp.int32(0)))[0]


def quantile(u: Array, a: Array, b: Array) -> Array:
    """The inverse of `cdf`, elementwise. The ends of [0, 1] count as the nearest inner floats."""

    def one(u: Array, a: Array, b: Array) -> Array:
        is_low, limits = u <= 0.5, jnp.finfo(u.dtype)
        share = -at_most(-jnp.where(is_low, u, 1 - u), -float(limits.tiny))
        problem = jnp.log(share), jnp.where(is_low, a, b), jnp.where(is_low, b, a)
        z = _root(_solve(*jax.lax.stop_gradient(problem)), *problem)
        return jnp.where(is_low, z, -z)

    return _for_each(one, u, a, b)


def draw(key: Array, n: int, a: Array, b: Array) -> Array:
    """An (n, d) sample for shapes of d entries, in which each point keeps its quantile."""

    def one(z: Array, a: Array, b: Array) -> Array:
        is_low = z <= 0
        z = _root(-abs(z), jnp.zeros_like(z), jnp.where(is_low, a, b), jnp.where(is_low, b, a))
        return jnp.where(is_low, z, -z)

    shapes = jax.lax.stop_gradient(jnp.stack([a, b]).reshape(2, 1, -1))
    logs = jax.random.loggamma(key, shapes, (2, n, a.size), a.dtype) - jnp.log(shapes)
    return _for_each(one, logs[0] - logs[1], a.reshape(1, -1), b.reshape(1, -1))

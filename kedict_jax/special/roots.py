"""Quantiles from a distribution function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def invert(cdf: Callable[[Array], Array], u: Array, lo: Array, hi: Array) -> Array:
    """The x in [lo, hi] with cdf(x) = u, elementwise, with its first derivatives."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        short = jax.lax.stop_gradient(cdf(middle)) < u
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    lo, hi, _ = jax.lax.stop_gradient(jnp.broadcast_arrays(lo, hi, u))
    x = jax.lax.fori_loop(0, jnp.finfo(u.dtype).nmant + 8, halve, (lo, hi))[1]
    value, slope = jax.jvp(cdf, (x,), (jnp.ones_like(x),))
    miss, slope = u - value, jax.lax.stop_gradient(slope)
    return x + (miss - jax.lax.stop_gradient(miss)) / jnp.where(slope > 0, slope, jnp.inf)

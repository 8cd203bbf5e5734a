"""Quantiles from a distribution function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def invert_cdf(cdf: Callable[[Array], Array], u: Array, lo: Array, hi: Array) -> Array:
    """The x in [lo, hi] with cdf(x) = u, elementwise, with its first derivatives.

    Bisection finds x. A Newton step of value 0 then carries the implicit derivative.
    """

    def bisect(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = jax.lax.stop_gradient(cdf(middle)) < u
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    lo, hi, _ = jax.lax.stop_gradient(jnp.broadcast_arrays(lo, hi, u))
    # One step for each binary digit, and 8 more for a root much smaller than the bracket.
    x = jax.lax.fori_loop(0, jnp.finfo(u.dtype).nmant + 8, bisect, (lo, hi))[1]
    value, slope = jax.jvp(cdf, (x,), (jnp.ones_like(x),))
    residual, slope = u - value, jax.lax.stop_gradient(slope)
    return x + (residual - jax.lax.stop_gradient(residual)) / jnp.where(slope > 0, slope, jnp.inf)

"""W(x, y) = Σ_j q^(j−1) [x and y share their first j binary digits] on [0, 1], and its integrals.

The point 1 is read as 0.111… in binary.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def _digit_count(x: Array) -> int:
    return 8 * x.dtype.itemsize - 1


def _shared_digits(x: Array, y: Array) -> Array:
    def digits(t: Array) -> Array:
        count = _digit_count(t)
        whole = (jax.lax.stop_gradient(t) * 2.0**count).astype(f"uint{count + 1}")
        return whole - (whole >> count)

    return jax.lax.clz(digits(x) ^ digits(y)).astype(jnp.int32) - 1


def _levels(c: Array, q: Array) -> tuple[Array, Array, Array]:
    """Each level's weight and cell width, and how far into its cell the scalar c lies."""
    j = np.arange(_digit_count(c))
    widths = jnp.asarray(0.5 ** (j + 1), c.dtype)
    c0 = jax.lax.stop_gradient(c)  # the cells stay put under differentiation
    offsets = jnp.where(c0 >= 1, widths, c0 - jnp.floor(c0 / widths) * widths) + (c - c0)
    return q ** j.astype(c.dtype), widths, offsets


def shared_digit_sum(x: Array, y: Array, q: Array) -> Array:
    """W(x, y) = (1 − q^n) / (1 − q), where x and y share n digits."""
    return (1 - jnp.where(x == y, 0, q ** _shared_digits(x, y).astype(x.dtype))) / (1 - q)


def shared_digit_integral(x: Array, c: Array, q: Array) -> Array:
    """∫₀^c W(x, y) dy = Σ_j q^(j−1) times the length of x's cell of level j that lies below c."""
    weights, widths, offsets = _levels(c, q)
    zero = jnp.zeros(1, x.dtype)
    shared = jnp.concatenate([zero, jnp.cumsum(weights * offsets)])
    finer = jnp.concatenate([jnp.cumsum((weights * widths)[::-1])[::-1], zero])
    n = _shared_digits(x, c)
    return shared[n] + jnp.where(x < c, finer[n], 0)


def shared_digit_double_integral(c: Array, d: Array, q: Array) -> Array:
    """∫₀^c ∫₀^d W, level by level: the whole cells below min(c, d), and its own. All scalars."""
    low, high = jnp.where(c < d, c, d), jnp.where(c < d, d, c)
    weights, widths, offsets = _levels(low, q)
    same_cell = jnp.arange(len(widths), dtype=jnp.int32) < _shared_digits(c, d)
    partner = jnp.where(same_cell, _levels(high, q)[2], widths)
    return jnp.sum(weights * (widths * (low - offsets) + offsets * partner))

"""W(x, y) = Σ_j q^(j−1) [x and y share their first j binary digits] on [0, 1], and its integrals.

The point 1 is read as 0.111… in binary.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def _depth(x: Array) -> int:
    return 8 * x.dtype.itemsize - 1


def _shared_digits(x: Array, y: Array) -> Array:
    def digits(t: Array) -> Array:
        whole = (jax.lax.stop_gradient(t) * 2.0 ** _depth(t)).astype(f"uint{_depth(t) + 1}")
        return whole - (whole >> _depth(t))

    return jax.lax.clz(digits(x) ^ digits(y)).astype(jnp.int32) - 1


def _levels(c: Array, q: Array) -> tuple[Array, Array, Array]:
    """Each level's weight and cell width, and how far into its cell the scalar c lies."""
    j = np.arange(_depth(c))
    widths = jnp.asarray(0.5 ** (j + 1), c.dtype)
    held = jax.lax.stop_gradient(c)
    depths = jnp.where(held >= 1, widths, held - jnp.floor(held / widths) * widths) + (c - held)
    return q ** j.astype(c.dtype), widths, depths


def shared_digit_sum(x: Array, y: Array, q: Array) -> Array:
    return (1 - jnp.where(x == y, 0, q ** _shared_digits(x, y).astype(x.dtype))) / (1 - q)


def shared_digit_integral(x: Array, c: Array, q: Array) -> Array:
    """∫₀^c W(x, y) dy."""
    weights, widths, depths = _levels(c, q)
    zero = jnp.zeros(1, x.dtype)
    shared = jnp.concatenate([zero, jnp.cumsum(weights * depths)])
    finer = jnp.concatenate([jnp.cumsum((weights * widths)[::-1])[::-1], zero])
    n = _shared_digits(x, c)
    return shared[n] + jnp.where(x < c, finer[n], 0)


def shared_digit_double_integral(c: Array, d: Array, q: Array) -> Array:
    """∫₀^c ∫₀^d W; all scalars."""
    low, high = jnp.where(c < d, c, d), jnp.where(c < d, d, c)
    weights, widths, depths = _levels(low, q)
    together = jnp.arange(len(widths), dtype=jnp.int32) < _shared_digits(c, d)
    partner = jnp.where(together, _levels(high, q)[2], widths)
    return jnp.sum(weights * (widths * (low - depths) + depths * partner))

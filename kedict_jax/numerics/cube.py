"""Points inside the open unit cube."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def _centred(digits: Array, dtype: np.dtype) -> Array:
    """The middle of the binary cell, with as many digits as stay clear of 0 and 1."""
    width = 8 * digits.dtype.itemsize
    kept = min(width, jnp.finfo(dtype).nmant)
    return ((digits >> (width - kept)).astype(dtype) + 0.5) * 2.0**-kept


def random_cube(key: Array, n: int, dim: int, dtype: np.dtype) -> Array:
    return _centred(jax.random.bits(key, (n, dim), f"uint{8 * dtype.itemsize}"), dtype)


@functools.lru_cache(maxsize=16)
def _sobol_directions(dim: int, levels: int) -> np.ndarray:
    """The points whose XOR, over the bits of an index's Gray code, is that Sobol point."""
    from scipy.stats import qmc  # slow to import

    points = qmc.Sobol(dim, scramble=False, bits=32).random_base2(levels)
    return (points[2 ** np.arange(1, levels + 1) - 1] * 2.0**32).astype(np.uint32)


def sobol_cube(key: Array, n: int, dim: int, dtype: np.dtype) -> Array:
    """Sobol points under a random linear scramble and shift. A larger n extends a smaller."""
    levels = max((n - 1).bit_length(), 1)
    noise = jax.random.bits(key, (33, dim), jnp.uint32)
    digits = jnp.uint32(1) << jnp.arange(32, dtype=jnp.uint32)[:, None]
    columns = digits | (noise[:32] & (digits - 1))  # each digit alters only the later ones

    def combine(chosen: Array, terms: Array) -> Array:
        return jax.lax.reduce(
            jnp.where(chosen, terms[None], 0), np.uint32(0), jax.lax.bitwise_xor, [1]
        )

    plain = jnp.asarray(_sobol_directions(dim, levels))
    directions = combine(plain[:, None] & digits[None] > 0, columns)
    index = jnp.arange(n, dtype=jnp.uint32)[:, None, None]
    gray = index ^ (index >> 1)
    return _centred(combine(gray & digits[None, :levels] > 0, directions) ^ noise[32:], dtype)


def choose(u: Array, weights: Array) -> tuple[Array, Array]:
    """The index that a uniform u picks, and a 1 whose derivative is that of its log probability."""
    shares = weights / jnp.sum(weights)
    held = jax.lax.stop_gradient(shares)
    edges = jnp.cumsum(held)
    index = jnp.searchsorted(edges, u * edges[-1])
    return index, shares[index] / held[index]

"""Points inside the open unit cube."""

import functools
from operator import xor
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.runtime.staging import detached, namespace, row_of, to_host
from kedict_jax.runtime.types import Num, Scalar

Digits = TypeVar("Digits", Array, np.ndarray)
A = TypeVar("A", bound=Num)


def cell_centres(digits: Digits, dtype: np.dtype) -> Digits:
    """The middle of the binary cell, with as many digits as stay clear of 0 and 1."""
    width = 8 * digits.dtype.itemsize
    kept = min(width, np.finfo(dtype).nmant)
    return ((digits >> (width - kept)).astype(dtype) + 0.5) * 2.0**-kept


def random_cube(key: Array, n: int, dim: int, dtype: np.dtype) -> Array:
    """n independent uniform points, none of them on the boundary."""
    return cell_centres(jax.random.bits(key, (n, dim), f"uint{8 * dtype.itemsize}"), dtype)


# The primitive polynomial and first direction numbers of each coordinate after the first, from Joe
# and Kuo (2008). SciPy has 21,201 of them, but its statistics are slow to import.
_JOE_KUO = {
    3: (1,),
    7: (1, 3),
    11: (1, 3, 1),
    13: (1, 1, 1),
    19: (1, 1, 3, 3),
    25: (1, 3, 5, 13),
    37: (1, 1, 5, 5, 17),
    41: (1, 1, 5, 5, 5),
    47: (1, 1, 7, 11, 19),
    55: (1, 1, 5, 1, 1),
    59: (1, 1, 1, 3, 11),
    61: (1, 3, 5, 5, 31),
    67: (1, 3, 3, 9, 7, 49),
    91: (1, 1, 1, 15, 21, 21),
    97: (1, 3, 1, 13, 27, 49),
    103: (1, 1, 1, 15, 7, 5),
    109: (1, 3, 1, 15, 13, 25),
    115: (1, 1, 5, 5, 19, 61),
    131: (1, 3, 7, 11, 23, 15, 103),
    137: (1, 3, 7, 13, 13, 15, 69),
    143: (1, 1, 3, 13, 7, 35, 63),
    145: (1, 3, 5, 9, 1, 25, 53),
    157: (1, 3, 1, 13, 9, 35, 107),
}


def _direction_numbers(polynomial: int, first: tuple[int, ...], levels: int) -> list[int]:
    """Extends the `first` numbers by Sobol's recurrence, whose taps are the polynomial's bits."""
    numbers, degree = list(first), len(first)
    while len(numbers) < levels:
        taps = (j for j in range(1, degree + 1) if polynomial >> (degree - j) & 1)
        numbers.append(functools.reduce(xor, (numbers[-j] << j for j in taps), numbers[-degree]))
    return numbers[:levels]


@functools.lru_cache(maxsize=16)
def _sobol_directions(dim: int, levels: int) -> np.ndarray:
    """The points whose XOR, over the bits of an index's Gray code, is that Sobol point."""
    if dim <= len(_JOE_KUO) + 1:
        columns = [[1] * levels, *(_direction_numbers(*row, levels) for row in _JOE_KUO.items())]
        shifts = np.arange(31, 31 - levels, -1)[:, None]
        return (np.array(columns[:dim]).T << shifts).astype(np.uint32)
    from scipy.stats import qmc

    engine, directions = qmc.Sobol(dim, scramble=False, bits=32), []
    for level in range(1, levels + 1):
        directions.append(engine.fast_forward(2**level - 1 - engine.num_generated).random(1)[0])
    return (np.array(directions) * 2.0**32).astype(np.uint32)


def unscrambled_sobol(n: int, dim: int) -> np.ndarray:
    """The first n points, on the host. On the line they are van der Corput's, in his order."""
    digits = np.zeros((1, dim), np.uint32)
    for direction in _sobol_directions(dim, int(n).bit_length()):
        digits = np.concatenate([digits, digits ^ direction])
    return digits[:n] / 2.0**32


def _xor_sum(chosen: Array, terms: Array) -> Array:
    return jax.lax.reduce(jnp.where(chosen, terms[None], 0), np.uint32(0), jax.lax.bitwise_xor, [1])


def _binary_digits() -> Array:
    return jnp.uint32(1) << jnp.arange(32, dtype=jnp.uint32)[:, None]


def scrambled_directions(key: Array, levels: int, dim: int) -> tuple[Array, Array]:
    """Sobol's directions (levels, dim) under a random linear scramble, and a shift (1, dim)."""
    noise, digits = jax.random.bits(key, (33, dim), jnp.uint32), _binary_digits()
    columns = digits | (noise[:32] & (digits - 1))  # each digit alters only the later ones
    unscrambled = jnp.asarray(_sobol_directions(dim, levels))
    return _xor_sum(unscrambled[:, None] & digits[None] > 0, columns), noise[32:]


def sobol_cube(key: Array, n: int, dim: int, dtype: np.dtype) -> Array:
    """Sobol points under a random linear scramble and shift. A larger n extends a smaller."""
    levels = max((n - 1).bit_length(), 1)
    directions, shift = scrambled_directions(key, levels, dim)
    index = jnp.arange(n, dtype=jnp.uint32)[:, None, None]
    chosen = (index ^ (index >> 1)) & _binary_digits()[None, :levels] > 0
    return cell_centres(_xor_sum(chosen, directions) ^ shift, dtype)


def hashed_cube(key: Array, n: int, dim: int, dtype: np.dtype) -> Num:
    """Pseudo-random points that pick subsamples and probes: on the host, they compile nothing.

    Each is MurmurHash3's finaliser of a counter and the key. For simulation, use `random_cube`.
    """
    # The multiplier is 2^32 over the golden ratio, which spreads consecutive counters. They start
    # at 1 because the finaliser keeps a zero, which would put the default key's point in a corner.
    bits = np.arange(1, n * dim + 1, dtype=np.uint32).reshape(n, dim) * np.uint32(0x9E3779B9)
    for word in to_host(jax.random.key_data(key))[-2:]:
        bits = bits ^ word
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
            bits = (bits ^ (bits >> shift)) * np.uint32(factor)
        bits = bits ^ (bits >> 16)
    return cell_centres(bits, dtype)


def numbered_keys(key: Array, n: int) -> Array:
    """n other keys, for `hashed_cube`. They compile far sooner than those of `jax.random.split`."""
    words = jax.random.key_data(key)[None] ^ jnp.arange(1, n + 1, dtype=jnp.uint32)[:, None]
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def categorical_index(u: Scalar, weights: A) -> tuple[A, A]:
    """The index that a uniform u picks, and a 1 whose derivative is that of its log probability."""
    xp, shares = namespace(u, weights), weights / weights.sum()
    fixed_shares = detached(shares)
    edges = xp.cumsum(fixed_shares)
    index = xp.searchsorted(edges, u * edges[-1])
    return index, xp.divide(row_of(shares, index), row_of(fixed_shares, index))

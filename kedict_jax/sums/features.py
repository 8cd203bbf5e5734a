"""Sums over all pairs for a kernel with finitely many features, a block of points at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.linalg.dense import matmul
from kedict_jax.runtime.chunks import in_chunks, joined


class _Tuning(NamedTuple):
    entries: int = 2**17  # of a block's features, which then stay in the cache
    fewest_rows: int = 8  # a vector register
    most_rows: int = 2048  # a longer dot product loses digits in float32


_TUNING = _Tuning()


class Expansion(NamedTuple):
    """K(x, y) = Σ_f c_f φ_f(x) φ_f(y). `features` maps (n, d) points to an (F, n) array."""

    features: Callable[[Array], Array]
    coefficients: Array


def _block_size(kernel: Expansion, count: int) -> int:
    size = max(_TUNING.entries // len(kernel.coefficients), _TUNING.fewest_rows)
    return min(size, _TUNING.most_rows, count)


def _feature_sums(kernel: Expansion, points: Array, weights: Array) -> Array:
    """Σ_i w_i φ(x_i), with Kahan's compensation from block to block."""

    @jax.checkpoint
    def add(state: tuple[Array, Array], block: tuple[Array, Array]) -> tuple[tuple, None]:
        total, excess = state
        term = matmul(kernel.features(block[0]), block[1]) - excess
        following = total + term
        return (following, jax.lax.stop_gradient((following - total) - term)), None

    size = _block_size(kernel, len(points))
    blocks = in_chunks(points, size), in_chunks(weights, size, zeros=True)
    zeros = jnp.zeros(len(kernel.coefficients), points.dtype)
    return jax.lax.scan(add, (zeros, zeros), blocks)[0][0]


def expanded_form(kernel: Expansion, points: Array, weights: Array) -> Array:
    """Σ_ij w_i w_j K(x_i, x_j)."""
    return jnp.sum(kernel.coefficients * _feature_sums(kernel, points, weights) ** 2)


def expanded_rows(kernel: Expansion, x: Array, y: Array, weights: Array) -> Array:
    """Σ_j w_j K(x_i, y_j) for each i."""
    sums = kernel.coefficients * _feature_sums(kernel, y, weights)
    of_block = jax.checkpoint(lambda block: matmul(sums, kernel.features(block)))
    return joined(jax.lax.map(of_block, in_chunks(x, _block_size(kernel, len(x)))), len(x))

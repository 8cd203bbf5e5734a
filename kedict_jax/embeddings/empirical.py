"""Any kernel under a weighted point set: finite sums, taken tile by tile."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.compiled import hide_constants, restore_constants
from kedict_jax.embeddings.registry import mean, register_batch_mean, register_double_mean
from kedict_jax.kernels.base import Kernel
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.numerics.tiles import Weighted, pair_sum, row_sums


def _block(k: Any, rows: Any, columns: Any) -> Array:
    return restore_constants(k)._block(rows, columns)


def _weighted_features(k: Kernel, P: Empirical) -> Weighted:
    points, weights = P.atoms()
    return Weighted(jax.vmap(k.features)(points), weights)


@register_batch_mean(Kernel, Empirical)
def empirical_mean(k: Kernel, P: Empirical, points: Array) -> Array:
    rows = jax.vmap(k.features)(points)
    return row_sums(_block, hide_constants(k), rows, _weighted_features(k, P))


@register_double_mean(Kernel, Empirical, Empirical)
def empirical_pair(k: Kernel, P: Empirical, Q: Empirical) -> Array:
    columns = None if P is Q else _weighted_features(k, Q)
    return pair_sum(_block, hide_constants(k), _weighted_features(k, P), columns)


@register_double_mean(Kernel, Empirical, Measure)
def empirical_against_any(k: Kernel, P: Empirical, Q: Measure) -> Array:
    points, weights = P.atoms()
    return jnp.sum(weights * mean(k, Q, points))

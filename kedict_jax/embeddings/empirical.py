"""Any kernel under a weighted point set: finite sums, taken tile by tile."""

from collections.abc import Callable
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


def _block(shared: Any, rows: Any, columns: Any) -> Array:
    k, entry = shared
    return restore_constants(k)._block(rows, columns)[(..., *entry)]


def _each_entry(k: Kernel, total: Callable[[Any], Array]) -> Array:
    """`total` of the shared operands of `_block`, for each entry of a matrix-valued kernel."""
    if not k.output_shape:
        return total((hide_constants(k), ()))
    entries = tuple(index.ravel() for index in jnp.indices(k.output_shape))
    values = jax.vmap(lambda entry: total((hide_constants(k), entry)), out_axes=-1)(entries)
    return values.reshape(values.shape[:-1] + k.output_shape)


def _weighted_features(k: Kernel, P: Empirical) -> Weighted:
    points, weights = P.atoms()
    return Weighted(jax.vmap(k.features)(points), weights)


@register_batch_mean(Kernel, Empirical)
def empirical_mean(k: Kernel, P: Empirical, points: Array) -> Array:
    rows, columns = jax.vmap(k.features)(points), _weighted_features(k, P)
    return _each_entry(k, lambda shared: row_sums(_block, shared, rows, columns))


@register_double_mean(Kernel, Empirical, Empirical)
def empirical_pair(k: Kernel, P: Empirical, Q: Empirical) -> Array:
    rows, columns = _weighted_features(k, P), None if P is Q else _weighted_features(k, Q)
    return _each_entry(k, lambda shared: pair_sum(_block, shared, rows, columns))


@register_double_mean(Kernel, Empirical, Measure)
def empirical_against_any(k: Kernel, P: Empirical, Q: Measure) -> Array:
    points, weights = P.atoms()
    values = mean(k, Q, points)
    return jnp.sum(weights.reshape(-1, *[1] * len(k.output_shape)) * values, axis=0)

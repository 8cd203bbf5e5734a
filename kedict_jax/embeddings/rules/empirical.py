"""Any kernel under a weighted point set: finite sums, by a fast path or tile by tile."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.fast_sums import fast_pair, fast_rows
from kedict_jax.embeddings.means import batch_mean
from kedict_jax.embeddings.registry import register_batch_mean, register_double_mean
from kedict_jax.embeddings.rules.inner_products import (
    has_product_form,
    is_compact,
    product_block,
    product_total,
)
from kedict_jax.embeddings.rules.uniformity_tiles import discrepancy_total
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.uniformity import Discrepancy
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.runtime.trees import Packed
from kedict_jax.special.elementary import UNROLL_LIMIT
from kedict_jax.sums.tiles import TileFormulas, Weighted, pair_sum, row_sums, tile_size

# The dimensions from which a matrix product beats differences. Row sums switch sooner, because
# their gradient goes through the same form as their value.
_ROW_PRODUCTS_FROM = 6
_PAIR_PRODUCTS_FROM = 9
_DIFFERENCES_AT_ONCE = 2**20  # bounds the memory of a gradient: 8 MiB in float64


def _plain_block(shared: Any, rows: Any, columns: Any) -> Array:
    """Wide features go a few rows at a time, since a gradient stores every pair's differences."""
    k, entry = shared[0].unpack(), shared[1]
    width = sum(leaf[0].size for leaf in jax.tree.leaves(columns))

    def block(rows: Any) -> Array:
        return k.gram_block(rows, columns)[(..., *entry)]

    if width <= UNROLL_LIMIT:
        return block(rows)
    batch = max(_DIFFERENCES_AT_ONCE // (width * len(jax.tree.leaves(columns)[0])), 1)
    of_row = jax.checkpoint(lambda row: block(jax.tree.map(lambda leaf: leaf[None], row))[0])
    return jax.lax.map(of_row, rows, batch_size=batch)


def _product_block(shared: Any, rows: Any, columns: Any) -> Array:
    return product_block(shared[0].unpack(), rows, columns)


def _product_total(shared: Any, rows: Weighted, columns: Weighted) -> Array:
    return product_total(shared[0].unpack(), rows, columns)


def _discrepancy_total(shared: Any, rows: Weighted, columns: Weighted) -> Array:
    return discrepancy_total(shared[0].unpack(), rows, columns)


def _is_compact(shared: Any, rows: Any, columns: Any) -> Array:
    return is_compact(shared[0].unpack(), rows, columns)


def _guarded_block(*operands: Any) -> Array:
    return jax.lax.cond(_is_compact(*operands), _product_block, _plain_block, *operands)


def _tile_formulas(k: Kernel, P: Empirical, products_from: int) -> TileFormulas:
    """How to compute a tile of the Gram matrix: by differences, or by products where compact."""
    if type(k) is Discrepancy and P.event_size <= UNROLL_LIMIT:
        return TileFormulas(_plain_block, _discrepancy_total)
    if not has_product_form(k):
        return TileFormulas(_plain_block)
    if P.event_size >= products_from and len(P.points) > tile_size() // 2:
        return TileFormulas(_guarded_block, _product_total, _is_compact)
    return TileFormulas(_plain_block, _product_total, _is_compact)


def _each_entry(k: Kernel, total: Callable[[Any], Array]) -> Array:
    """`total` of the shared operands of a block, for each entry of a matrix-valued kernel."""
    if not k.output_shape:
        return total((Packed(k), ()))
    entries = tuple(index.ravel() for index in jnp.indices(k.output_shape))
    values = jax.vmap(lambda entry: total((Packed(k), entry)), out_axes=-1)(entries)
    return values.reshape(values.shape[:-1] + k.output_shape)


def _weighted_features(k: Kernel, P: Empirical) -> Weighted:
    points, weights = P.atoms()
    return Weighted(jax.vmap(k.features)(points), weights)


@register_batch_mean(Kernel, Empirical)
def empirical_mean(k: Kernel, P: Empirical, points: Array) -> Array:
    """K_P(x) = Σ wⱼ K(x, yⱼ)."""
    if (values := fast_rows(k, points, *P.atoms())) is not None:
        return values
    rows, columns = jax.vmap(k.features)(points), _weighted_features(k, P)
    formulas = _tile_formulas(k, P, _ROW_PRODUCTS_FROM)
    return _each_entry(k, lambda shared: row_sums(formulas, shared, rows, columns))


@register_double_mean(Kernel, Empirical, Empirical)
def empirical_pair(k: Kernel, P: Empirical, Q: Empirical) -> Array:
    """K_PQ = ΣΣ wᵢ vⱼ K(xᵢ, yⱼ)."""
    if (value := fast_pair(k, P, Q)) is not None:
        return value
    rows, columns = _weighted_features(k, P), None if P is Q else _weighted_features(k, Q)
    formulas = _tile_formulas(k, P, _PAIR_PRODUCTS_FROM)
    return _each_entry(k, lambda shared: pair_sum(formulas, shared, rows, columns))


@register_double_mean(Kernel, Empirical, Measure)
def empirical_against_any(k: Kernel, P: Empirical, Q: Measure) -> Array:
    """K_PQ = Σ wᵢ K_Q(xᵢ)."""
    points, weights = P.atoms()
    values = batch_mean(k, Q, points)
    return jnp.sum(weights.reshape(-1, *[1] * len(k.output_shape)) * values, axis=0)

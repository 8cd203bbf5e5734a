"""Any kernel under a weighted point set: finite sums, by a fast path or tile by tile."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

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
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.uniformity import FORMS, Discrepancy, Form
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.runtime.trees import Packed
from kedict_jax.runtime.types import Tree
from kedict_jax.special.elementary import UNROLL_LIMIT, products_of_others
from kedict_jax.special.fusion import sums_together
from kedict_jax.sums.tiles import TileFormulas, Weighted, pair_sum, row_sums, tile_size


class _Tuning(NamedTuple):
    # The dimensions from which a matrix product beats differences. Row sums switch sooner, because
    # their gradient goes through the same form as their value.
    row_products_from: int = 6
    pair_products_from: int = 9
    differences_at_once: int = 2**20  # bounds the memory of a gradient: 8 MiB in float64


_TUNING = _Tuning()


class _Shared(NamedTuple):
    """What all tiles read: the kernel, and for a matrix-valued one the `entry` that is summed."""

    kernel: Packed[Kernel]
    entry: tuple[Array, ...] = ()


def _plain_block(shared: _Shared, rows: Tree, columns: Tree) -> Array:
    """Wide features go a few rows at a time, since a gradient stores every pair's differences."""
    k, entry = shared.kernel.unpack(), shared.entry
    width = sum(leaf[0].size for leaf in jax.tree.leaves(columns))

    def block(rows: Tree) -> Array:
        return k.gram_block(rows, columns)[(..., *entry)]

    if width <= UNROLL_LIMIT:
        return block(rows)
    batch = max(_TUNING.differences_at_once // (width * len(jax.tree.leaves(columns)[0])), 1)
    of_row = jax.checkpoint(lambda row: block(jax.tree.map(lambda leaf: leaf[None], row))[0])
    return jax.lax.map(of_row, rows, batch_size=batch)


def _product_block(shared: _Shared, rows: Tree, columns: Tree) -> Array:
    return product_block(shared.kernel.unpack(), rows, columns)


def _product_total(shared: _Shared, rows: Weighted, columns: Weighted) -> Array:
    return product_total(shared.kernel.unpack(), rows, columns)


def _is_compact(shared: _Shared, rows: Tree, columns: Tree) -> Array:
    return is_compact(shared.kernel.unpack(), rows, columns)


def _guarded_block(shared: _Shared, rows: Tree, columns: Tree) -> Array:
    operands = shared, rows, columns
    return jax.lax.cond(_is_compact(*operands), _product_block, _plain_block, *operands)


def _halves(form: Form, a: Array) -> tuple[Array, Array]:
    """For a ≥ b, a factor is the first at a, plus the second at b, less 2 square ab."""
    even = form.unary(a) + form.square * a * a
    return even - form.gap * a, even + form.gap * a


def _discrepancy_rows(
    form: Form, x: Array, y: Array, w: Array, *, is_first: bool
) -> tuple[Array, Array]:
    """Σ_j w_j K(x_i, y_j) and its gradient in x_i. At a tie, K's first point counts as greater."""
    dim = x.shape[1]
    folds = 4 if dim <= (4 if form.square else 6) else 2  # LLVM unrolls only a short loop
    values, slopes = jax.jvp(functools.partial(_halves, form), (x.T,), (jnp.ones_like(x.T),))
    padded = jnp.pad(jnp.vstack([y.T, *_halves(form, y.T), w]), ((0, 0), (0, -len(y) % folds)))
    rows, columns = jax.lax.optimization_barrier((jnp.vstack([x.T, *values, *slopes]), padded))
    rows, columns = rows[:, None, None], columns.reshape(len(columns), folds, -1, 1)
    factors, partials = [], []
    for i in range(dim):
        a, upper_a, lower_a, upper_slope, lower_slope = (rows[i + j * dim] for j in range(5))
        b, upper_b, lower_b = (columns[i + j * dim] for j in range(3))
        is_upper = a >= b if is_first else a > b
        factors.append(jnp.where(is_upper, upper_a + lower_b, lower_a + upper_b))
        partials.append(jnp.where(is_upper, upper_slope, lower_slope))
        if form.square:
            factors[i] -= 2 * form.square * b * a
            partials[i] -= 2 * form.square * b
    others = products_of_others(factors, columns[-1])
    parts = sums_together([others[-1] * factors[-1], *map(operator.mul, others, partials)])
    total, *gradient = (matmul(jnp.ones_like(part[:, 0]), part) for part in parts)
    return total, jnp.stack(gradient, axis=1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _discrepancy_sum(form: Form, x: Array, v: Array, y: Array, w: Array) -> Array:
    return jnp.sum(v * _discrepancy_rows(form, x, y, w, is_first=True)[0])


@_discrepancy_sum.defjvp
def _discrepancy_sum_jvp(
    form: Form, primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    """All the slopes in one side's points come from one loop."""
    (x, v, y, w), (dx, dv, dy, dw) = primals, tangents
    rows, by_x = _discrepancy_rows(form, x, y, w, is_first=True)
    columns, by_y = _discrepancy_rows(form, y, x, v, is_first=False)
    in_rows = jnp.sum(rows * dv + v * jnp.sum(by_x * dx, axis=1))
    return jnp.sum(v * rows), in_rows + jnp.sum(columns * dw + w * jnp.sum(by_y * dy, axis=1))


def _discrepancy_total(shared: _Shared, rows: Weighted, columns: Weighted) -> Array:
    """Σ_ij v_i w_j K_ij, as a function of the points, from which their other feature follows."""
    k = shared.kernel.unpack()
    assert isinstance(k, Discrepancy)
    return _discrepancy_sum(
        FORMS[k.kind], rows.items[0], rows.weights, columns.items[0], columns.weights
    )


def _tile_formulas(k: Kernel, P: Empirical, products_from: int) -> TileFormulas:
    """How to compute a tile of the Gram matrix: by differences, or by products where compact."""
    if type(k) is Discrepancy and P.event_size <= UNROLL_LIMIT:
        return TileFormulas(_plain_block, _discrepancy_total)
    if not has_product_form(k):
        return TileFormulas(_plain_block)
    if P.event_size >= products_from and len(P.points) > tile_size() // 2:
        return TileFormulas(_guarded_block, _product_total, _is_compact)
    return TileFormulas(_plain_block, _product_total, _is_compact)


def _each_entry(k: Kernel, total: Callable[[_Shared], Array]) -> Array:
    """`total` of the shared operands of a block, for each entry of a matrix-valued kernel."""
    if not k.output_shape:
        return total(_Shared(Packed(k)))
    entries = tuple(index.ravel() for index in jnp.indices(k.output_shape))
    values = jax.vmap(lambda entry: total(_Shared(Packed(k), entry)), out_axes=-1)(entries)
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
    formulas = _tile_formulas(k, P, _TUNING.row_products_from)
    return _each_entry(k, lambda shared: row_sums(formulas, shared, rows, columns))


@register_double_mean(Kernel, Empirical, Empirical)
def empirical_pair(k: Kernel, P: Empirical, Q: Empirical) -> Array:
    """K_PQ = ΣΣ wᵢ vⱼ K(xᵢ, yⱼ)."""
    if (value := fast_pair(k, P, Q)) is not None:
        return value
    rows, columns = _weighted_features(k, P), None if P is Q else _weighted_features(k, Q)
    formulas = _tile_formulas(k, P, _TUNING.pair_products_from)
    return _each_entry(k, lambda shared: pair_sum(formulas, shared, rows, columns))


@register_double_mean(Kernel, Empirical, Measure)
def empirical_against_any(k: Kernel, P: Empirical, Q: Measure) -> Array:
    """K_PQ = Σ wᵢ K_Q(xᵢ)."""
    points, weights = P.atoms()
    values = batch_mean(k, Q, points)
    return jnp.sum(weights.reshape(-1, *[1] * len(k.output_shape)) * values, axis=0)

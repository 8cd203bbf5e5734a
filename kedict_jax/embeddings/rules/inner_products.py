"""Tiles of radial kernels and their Stein kernels through matrix products.

‖x − y‖² = ‖x‖² + ‖y‖² − 2 x·y is far cheaper in many dimensions, and far cheaper to differentiate
in any. It cancels, so points are centred first and each tile is checked to be compact.
"""

import functools
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.radial import IMQ, ExpQuad, Matern, Radial
from kedict_jax.kernels.stein import Langevin
from kedict_jax.linalg.dense import matmul, whitener
from kedict_jax.runtime.trees import Packed
from kedict_jax.runtime.types import Tree
from kedict_jax.special.elementary import clamp_at_zero
from kedict_jax.sums.tiles import Weighted

Factors = tuple[Array, Array]  # L and R of the matrix L Rᵀ
Total = tuple[Packed[Kernel], Factors, list[Factors]]  # the operands of `_total`

# The error in r² is a few eps times the largest ‖x‖², which these limits therefore bound.
_MAX_SQUARED_NORM_64, _MAX_SQUARED_NORM_32 = 1000, 64


def has_product_form(k: Kernel) -> bool:
    """The kernel must be smooth in r², where the cancellation leaves an absolute error."""
    if isinstance(k, Langevin):
        return type(k.base) in (ExpQuad, IMQ) and _radial(k).radial_scale is not None
    if isinstance(k, Matern) and not k.is_setting("nu"):  # its order may be low
        return False
    return isinstance(k, Radial) and k.is_differentiable


def _radial(k: Kernel) -> Radial:
    """The radial kernel of one that `has_product_form`."""
    return cast(Radial, k.base if isinstance(k, Langevin) else k)


def _standardised(k: Radial, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Both sets of points, about the mean of `rows` and in units of the kernel's lengthscale."""
    centre = jax.lax.stop_gradient(jnp.mean(rows, axis=0, keepdims=True))
    if isinstance(k, ExpQuad) and k.matrix is not None:
        whiten = whitener(k.matrix).T
        return matmul(rows - centre, whiten), matmul(columns - centre, whiten)
    rate = 1 / k.radial_scale.reshape(1, -1)
    return (rows - centre) * rate, (columns - centre) * rate


def is_compact(k: Kernel, rows: Tree, columns: Tree) -> Array:
    """Whether r² keeps an absolute error below 1e-12, or 3e-5 in float32."""
    if isinstance(k, Langevin):
        rows, columns = rows[0], columns[0]
    k = _radial(k)
    squared_norms = jnp.sum(jnp.vstack(_standardised(k, rows, columns)) ** 2, axis=1)
    if isinstance(k, IMQ):  # its peak has the width ℓ / √(2β)
        squared_norms *= jnp.maximum(k.beta, 1)
    limit = _MAX_SQUARED_NORM_64 if rows.dtype == jnp.float64 else _MAX_SQUARED_NORM_32
    return jnp.max(squared_norms) < limit


def _augmented(left: Array, right: Array, own_left: Array, own_right: Array) -> Factors:
    """The factors of left_i·right_j + own_left_i + own_right_j."""
    left = jnp.column_stack([left, own_left, jnp.ones_like(own_left)])
    return left, jnp.column_stack([right, jnp.ones_like(own_right), own_right])


def _distance_factors(x: Array, y: Array) -> Factors:
    return _augmented(-2 * x, y, jnp.sum(x * x, axis=1), jnp.sum(y * y, axis=1))


def _product(factors: Factors) -> Array:
    return matmul(factors[0], factors[1].T)


def _tiles(k: Kernel, q: Array) -> list[Array]:
    """The kernel is a sum of these functions of q = r², each times a matrix of `_low_ranks`."""
    base = _radial(k)
    if not isinstance(k, Langevin):
        return [base.of_squared_radius(q if type(k) in (ExpQuad, IMQ) else clamp_at_zero(q))]
    if not isinstance(base, IMQ):
        return _tiles(base, q)
    value, slope, curvature = base.with_derivatives(q)
    return [value, slope, curvature if base.radial_scale.ndim else curvature * q]


def _low_ranks(k: Kernel, rows: Tree, columns: Tree) -> tuple[Factors, list[Factors]]:
    """The factors of q, and those of the terms of a Stein kernel of φ(q).

    With the scores s, and u − v = (x − y) / ℓ² in the original units, that kernel is
    φ s(x)·s(y) + 2 φ′ drift − 4 φ″ ‖u − v‖², where drift = (u − v)·(s(y) − s(x)) − Σ 1 / ℓ².
    """
    base = _radial(k)
    if not isinstance(k, Langevin):
        return _distance_factors(*_standardised(base, rows, columns)), []
    x, y = _standardised(base, rows[0], columns[0])
    score_x, score_y = rows[1], columns[1]
    rate = jnp.broadcast_to(1 / base.radial_scale, x.shape[1:])[None]
    u, v, trace = x * rate, y * rate, jnp.sum(rate**2)
    if type(base) is ExpQuad:  # φ = −2 φ′ = 4 φ″, so the three terms are one
        a, b = score_x - u, score_y - v
        own = jnp.sum(u * a, axis=1) + trace, jnp.sum(v * b, axis=1)
        return _distance_factors(x, y), [_augmented(jnp.hstack([a, u]), jnp.hstack([b, v]), *own)]
    own = -jnp.sum(u * score_x, axis=1) - trace, -jnp.sum(v * score_y, axis=1)
    drift = _augmented(jnp.hstack([u, score_x]), jnp.hstack([score_y, v]), *own)
    if base.radial_scale.ndim:
        gaps = _distance_factors(u, v)
    else:  # ‖u − v‖² = q / ℓ², and `_tiles` has the q
        gaps = jnp.ones_like(x[:, :1]) / base.radial_scale**2, jnp.ones_like(y[:, :1])
    terms = [(score_x, score_y), (2 * drift[0], drift[1]), (-4 * gaps[0], gaps[1])]
    return _distance_factors(x, y), terms


def _combined(tiles: list[Array], terms: list[Factors]) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, tiles, map(_product, terms)))


def product_block(k: Kernel, rows: Tree, columns: Tree) -> Array:
    """A tile of a radial kernel or of its Stein kernel."""
    distance, terms = _low_ranks(k, rows, columns)
    tiles = _tiles(k, _product(distance))
    return _combined(tiles, terms) if terms else tiles[0]


def product_total(k: Kernel, rows: Weighted, columns: Weighted) -> Array:
    """The weighted sum of that tile, whose gradient takes few passes over it."""
    distance, terms = _low_ranks(k, rows.items, columns.items)
    weights = rows.weights[:, None], columns.weights[:, None]
    return _total(Packed(k), distance, [_scaled(term, weights) for term in terms] or [weights])


def _scaled(factors: Factors, weights: Factors) -> Factors:
    return factors[0] * weights[0], factors[1] * weights[1]


def _gradients(tile: Array, factors: Factors) -> Factors:
    """Those of Σ tile ∘ (L Rᵀ) in L and R. XLA is up to 4 times as quick with the tile second."""
    left, right = jax.lax.optimization_barrier((factors[0].T, factors[1].T))
    by_left, by_right = jax.lax.optimization_barrier((matmul(right, tile.T), matmul(left, tile)))
    return by_left.T, by_right.T


def _inner(first: Tree, second: Tree) -> Array:
    products = jax.tree.map(lambda a, b: jnp.sum(a * b), first, second)
    return functools.reduce(jnp.add, jax.tree.leaves(products))


@jax.custom_jvp
def _total(packed: Packed[Kernel], distance: Factors, terms: list[Factors]) -> Array:
    return jnp.sum(_combined(_tiles(packed.unpack(), _product(distance)), terms))


@_total.defjvp
def _total_jvp(primals: Total, tangents: Total) -> tuple[Array, Array]:
    (packed, distance, terms), q = primals, _product(primals[1])
    k = packed.unpack()
    tiles, slopes = jax.jvp(functools.partial(_tiles, k), (q,), (jnp.ones_like(q),))
    if type(k) is ExpQuad:  # φ′ = −φ / 2, and the columns of ones give the tile's own sums
        left, right = _gradients(tiles[0], _scaled(distance, terms[0]))
        by_terms = [(left[:, -2:-1], right[:, -1:])]
        by_distance = _scaled((-left / 2, -right / 2), terms[0])
    else:
        by_terms = list(map(_gradients, tiles, terms))
        if isinstance(k, Langevin):
            by_distance = _gradients(_combined(slopes, terms), distance)
        else:  # the weights go on the factors, which spares a pass over the tile
            by_distance = _scaled(_gradients(slopes[0], _scaled(distance, terms[0])), terms[0])

    def of_shape(packed: Packed[Kernel]) -> Array:
        return jnp.sum(_combined(_tiles(packed.unpack(), q), terms))

    by_shape = jax.jvp(of_shape, (packed,), tangents[:1])[1]
    value = _inner([left for left, _ in terms], [left for left, _ in by_terms])
    return value, by_shape + _inner((by_distance, by_terms), tuple(tangents[1:]))

"""The Gaussian kernel under boxes and Gaussians.

Averaging it over N(0, s²) gives (ℓ/v) times the same kernel with lengthscale v = √(ℓ² + s²).
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.pytree import rebuilt
from kedict_jax.embeddings.coordinates import box_ends, diagonal_roots, independent_normals
from kedict_jax.embeddings.correlations import with_correlation_slope
from kedict_jax.embeddings.refusals import refusal
from kedict_jax.embeddings.registry import register_batch_mean, register_double_mean
from kedict_jax.integrals.intervals import box_mean, two_interval_mean
from kedict_jax.integrals.profiles import ExpQuadProfile
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.linalg.dense import log_diagonal_sum, matmul, off_diagonal, whitener
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Uniform
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.special.elementary import UNROLL_LIMIT, hypot, squared_distance
from kedict_jax.special.exponential import exp_neg
from kedict_jax.sums.batches import product_over_coordinates
from kedict_jax.sums.tall import TALL, TallFormula


def axis_lengthscales(k: ExpQuad, P: Measure, *, is_guarded: bool = True) -> Array:
    """One lengthscale for each coordinate, where the formula for P needs a product kernel."""
    if k.matrix is None:
        return jnp.broadcast_to(k.lengthscale, (P.event_size,))
    message = refusal(k, P, reason="Its matrix is not diagonal: give a lengthscale.")
    return diagonal_roots(k.matrix, message, is_guarded=is_guarded)


def _by_coordinates(formula: Callable[..., Array]) -> Callable[..., Array]:
    """Adds the slopes off the diagonal to a formula under a box that needs diagonal matrices.

    The kernel is a normal density but for its height, which has no such slope. So its matrix adds
    to the covariance of a Gaussian.
    """

    def shifted(operands: tuple[ExpQuad, Uniform, Measure | Array], shift: Array) -> Array:
        k, P, second = operands
        return formula(k, rebuilt(P, lower=P.lower + shift, upper=P.upper + shift), second)

    @functools.wraps(formula)
    def rule(k: ExpQuad, P: Uniform, second: Measure | Array) -> Array:
        value = formula(k, P, second)
        matrices = [m for m in (k.matrix, getattr(second, "cov", None)) if m is not None]
        if not matrices or P.event_size == 1:
            return value
        ignored = off_diagonal(sum(matrices[1:], matrices[0]))
        return with_correlation_slope(value, ignored, shifted, (k, P, second))

    return rule


@register_batch_mean(ExpQuad, Uniform)
@_by_coordinates
def uniform_mean(k: ExpQuad, P: Uniform, points: Array) -> Array:
    """K_P(x) = Π_i √(2π) ℓ_i (Φ((b_i − x_i)/ℓ_i) − Φ((a_i − x_i)/ℓ_i)) / (b_i − a_i).

    The difference cancels outside the box and on a narrow side; `box_mean` avoids both.
    """
    return box_mean(
        ExpQuadProfile(), points, *box_ends(P), axis_lengthscales(k, P, is_guarded=False)
    )


@register_double_mean(ExpQuad, Uniform, Uniform)
@_by_coordinates
def uniform_uniform(k: ExpQuad, P: Uniform, Q: Uniform) -> Array:
    """K_PQ = Π_i E exp(−(X_i − Y_i)² / 2ℓ_i²), with each factor from `two_interval_mean`."""
    return product_over_coordinates(
        functools.partial(two_interval_mean, ExpQuadProfile()),
        *box_ends(P),
        *box_ends(Q),
        axis_lengthscales(k, P, is_guarded=False),
    )


@register_double_mean(ExpQuad, Uniform, Gaussian)
@_by_coordinates
def uniform_gaussian(k: ExpQuad, P: Uniform, Q: Gaussian) -> Array:
    """K_PQ = Π_i (ℓ_i / v_i) × K_P(m) for Q = N(m, s²), with K_P at the lengthscales v."""
    lengthscales = axis_lengthscales(k, P, is_guarded=False)
    centre, std = independent_normals(k, Q, is_guarded=False)
    widened = hypot(lengthscales, std)
    return jnp.prod(lengthscales / widened) * box_mean(
        ExpQuadProfile(), centre, *box_ends(P), widened
    )


@functools.partial(TallFormula, folds=4)
def _tall_bell(
    x: list[Array], centre: list[Array], rate: list[Array], height: list[Array]
) -> Array:
    squares = (((a - b) * c) ** 2 for a, b, c in zip(x, centre, rate, strict=True))
    return height[0] * exp_neg(0.5 * functools.reduce(jnp.add, squares))


def _convolved(k: ExpQuad, points: Array, centre: Array, *normals: Gaussian) -> Array:
    """E K(x, centre + noise), where the noise has the summed covariance of `normals`."""
    dim = points.shape[-1]
    if k.matrix is None and all(P.cov is None for P in normals):
        widened = k.lengthscale
        for P in normals:
            widened = hypot(widened, P.std)
        height = jnp.prod(jnp.broadcast_to(k.lengthscale / widened, (dim,)))
        if len(points) >= TALL and dim <= UNROLL_LIMIT:
            return _tall_bell(points, centre, 1 / widened, height)
        return height * exp_neg(0.5 * squared_distance(points, centre[None], widened))
    matrix = k.as_matrix(dim)
    whiten = whitener(sum((P.covariance for P in normals), matrix))
    log_height = log_diagonal_sum(jnp.linalg.cholesky(matrix) * whiten)
    z = matmul(points - centre[None], whiten.T)
    return exp_neg(0.5 * jnp.sum(z * z, axis=-1) - log_height)


@register_batch_mean(ExpQuad, Gaussian)
def gaussian_mean(k: ExpQuad, P: Gaussian, points: Array) -> Array:
    """K_P(x) = √(|Λ| / |Λ + Σ|) exp(−(x − m)ᵀ (Λ + Σ)⁻¹ (x − m) / 2), for P = N(m, Σ)."""
    return _convolved(k, points, jnp.ravel(P.mean), P)


@register_double_mean(ExpQuad, Gaussian, Gaussian)
def gaussian_gaussian(k: ExpQuad, P: Gaussian, Q: Gaussian) -> Array:
    """K_PQ = K_R(m) for P = N(m, Σ), Q = N(n, T) and R = N(n, Σ + T)."""
    return _convolved(k, P.mean.reshape(1, -1), jnp.ravel(Q.mean), P, Q)[0]

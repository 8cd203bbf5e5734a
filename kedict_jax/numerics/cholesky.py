"""Cholesky factors of Gram matrices that may be singular, and analytic derivatives through them."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from kedict_jax.numerics.linalg import matmul


def solve_lower(factor: Array, right: Array) -> Array:
    return solve_triangular(factor, right, lower=True)


def solve_upper(factor: Array, right: Array) -> Array:
    """Solves with the transpose of a lower triangular factor."""
    return solve_triangular(factor, right, lower=True, trans="T")


def stabilise(gram: Array, least: Array | float = 0.0) -> tuple[Array, Array, Array]:
    """The matrix with the least jitter that works, its factor as a constant, and that jitter.

    Jitter is a share of each diagonal entry. It works when every pivot is well above rounding.
    """
    eps = float(jnp.finfo(gram.dtype).eps)
    diagonal = jnp.diagonal(gram)
    scale = jnp.where(diagonal > 0, diagonal, jnp.where(diagonal.max() > 0, diagonal.max(), 1))
    held, held_scale = jax.lax.stop_gradient((gram, scale))

    def attempt(jitter: Array) -> tuple[Array, Array]:
        lifted = held + jnp.diag(jitter * held_scale)
        return jitter, jax.lax.linalg.cholesky(lifted, symmetrize_input=False)

    def fails(state: tuple[Array, Array]) -> Array:
        works = jnp.all(jnp.diagonal(state[1]) ** 2 >= 16 * eps * held_scale)
        return ~works & (state[0] < 1e-2)

    first = attempt(jax.lax.stop_gradient(jnp.asarray(least, gram.dtype)))
    jitter, factor = jax.lax.while_loop(
        fails, lambda state: attempt(jnp.maximum(8 * state[0], 32 * eps)), first
    )
    return gram + jnp.diag(jitter * scale), factor, jitter


@jax.custom_jvp
def tracked(matrix: Array, factor: Array) -> Array:
    """The factor of `matrix`, already computed, with its derivative."""
    return factor


@tracked.defjvp
def _tracked_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    factor = tracked(*primals)
    whitened = solve_lower(factor, solve_lower(factor, tangents[0]).T)
    return factor, matmul(factor, jnp.tril(whitened) - jnp.diag(jnp.diagonal(whitened)) / 2)


@jax.custom_jvp
def inverse(matrix: Array, factor: Array) -> Array:
    return solve_upper(factor, solve_lower(factor, jnp.eye(len(factor), dtype=factor.dtype)))


@inverse.defjvp
def _inverse_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    value = inverse(*primals)
    return value, -matmul(value, matmul(tangents[0], value))


@jax.custom_jvp
def gaussian_terms(matrix: Array, factor: Array, columns: Array) -> tuple[Array, Array]:
    """log |K| and Cᵀ K⁻¹ C. Their derivatives are tr(K⁻¹ dK) and −αᵀ dK α, for α = K⁻¹ C."""
    whitened = solve_lower(factor, columns)
    return 2 * jnp.sum(jnp.log(jnp.diagonal(factor))), matmul(whitened.T, whitened)


@gaussian_terms.defjvp
def _gaussian_terms_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (matrix, factor, columns), (step, _, column_step) = primals, tangents
    lower = tracked(matrix, factor)
    alpha = solve_upper(lower, solve_lower(lower, columns))
    mixed = matmul(alpha.T, column_step)
    form_step = mixed + mixed.T - matmul(alpha.T, matmul(step, alpha))
    return gaussian_terms(*primals), (jnp.sum(inverse(matrix, factor) * step), form_step)

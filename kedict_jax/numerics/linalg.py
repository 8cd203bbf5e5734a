"""Dense linear algebra at full precision on every backend."""

import jax
import jax.numpy as jnp
from jax import Array


def matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def whitener(matrix: Array) -> Array:
    """The lower triangular W with Wᵀ W = matrix⁻¹."""
    identity = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


def log_diagonal_sum(triangle: Array) -> Array:
    return jnp.sum(jnp.log(jnp.diagonal(triangle)))


def is_diagonal(matrix: Array) -> Array | bool:
    return len(matrix) == 1 or jnp.all(matrix == jnp.diag(jnp.diagonal(matrix)))

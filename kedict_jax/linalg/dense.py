"""Dense linear algebra at full precision on every backend."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.runtime.staging import namespace


def matmul(a: Any, b: Any) -> Any:
    """a @ b, without the reduced precision that accelerators use by default."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return jnp.matmul(a, b, precision="highest")


def whitener(matrix: Array) -> Array:
    """The lower triangular W with Wᵀ W = matrix⁻¹."""
    identity = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


def log_diagonal_sum(triangle: Array) -> Array:
    """The log determinant of a triangular matrix with a positive diagonal."""
    return namespace(triangle).log(triangle.diagonal()).sum()


def off_diagonal(matrix: Array) -> Array:
    """The matrix with zeros on its diagonal."""
    return jnp.where(np.eye(len(matrix), dtype=bool), 0, matrix)


def is_diagonal(matrix: Array) -> Array | bool:
    return len(matrix) == 1 or jnp.all(off_diagonal(matrix) == 0)

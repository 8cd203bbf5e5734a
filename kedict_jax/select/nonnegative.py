"""The minimiser of wᵀ K w − 2 zᵀ w over weights that are not negative, and its derivative."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from kedict_jax.linalg.cholesky import cholesky, solve_lower
from kedict_jax.linalg.dense import matmul
from kedict_jax.runtime.precision import float_type
from kedict_jax.runtime.staging import to_device
from kedict_jax.runtime.tracing import is_traced

# Shares of the diagonal: the first jitter in units of eps, and the last that stands for rounding.
_JITTER_EPS, _MAX_JITTER = 4, 1e-2
_STEPS_PER_POINT = 30


def nonnegative_weights(matrix: Array, means: Array, constraint: tuple[Any, Any] | None) -> Array:
    """The weights for K and z. A `constraint` holds P's mass, which they then sum to, and K_PP."""
    problem = matrix, means, constraint
    dtype = float_type(problem)
    if is_traced(problem):
        return _differentiable(*jax.tree.map(lambda a: jnp.asarray(a, dtype), problem))
    return to_device(_on_host(*jax.tree.map(lambda a: np.asarray(a, dtype), problem)))


def _on_host(matrix: Any, means: Any, constraint: Any) -> np.ndarray:
    dtype = matrix.dtype
    matrix, means = np.asarray(matrix, float), np.asarray(means, float)
    sizes = matrix.diagonal()
    unit = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 1.0
    if constraint is None:
        return _active_set(matrix / unit, means / unit, dtype).astype(dtype)
    mass, self_term = map(float, constraint)
    if not mass > 0:
        return np.full(len(means), np.nan, dtype)
    # On the simplex the squared MMD is a pure quadratic form, so its minimiser is a multiple of
    # the free one for z = 1. Adding a constant to the form changes neither, and makes it definite.
    form = matrix - (means[:, None] + means[None]) / mass + self_term / mass**2
    weights = _active_set(form / unit + 1, np.ones(len(means)), dtype)
    return (mass * weights / weights.sum()).astype(dtype)


def _active_set(matrix: np.ndarray, means: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Lawson and Hanson's method, with the least jitter that covers the rounding of `dtype`."""
    jitter = _JITTER_EPS * float(np.finfo(dtype).eps)
    sizes = np.diag(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    while jitter < _MAX_JITTER and np.isfinite(means).all():
        if np.isfinite(factor := cholesky(matrix + jitter * sizes)).all():
            steps = _STEPS_PER_POINT * len(means)
            return scipy.optimize.nnls(factor.T, solve_lower(factor, means), maxiter=steps)[0]
        jitter *= 8
    return np.full(len(means), np.nan)


@jax.custom_jvp
def _differentiable(matrix: Array, means: Array, constraint: Any) -> Array:
    result = jax.ShapeDtypeStruct(means.shape, means.dtype)
    return jax.pure_callback(_on_host, result, matrix, means, constraint, vmap_method="sequential")


@_differentiable.defjvp
def _weights_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The zeros stay, and the other weights keep K w − z zero, or constant under a constraint."""
    (matrix, _, constraint), (d_matrix, d_means, d_constraint) = primals, tangents
    weights = _differentiable(*primals)
    used = weights != 0
    jitter = _JITTER_EPS * float(jnp.finfo(matrix.dtype).eps) * matrix.diagonal()
    system = jnp.where(used[:, None] & used[None], matrix, 0) + jnp.diag(jnp.where(used, jitter, 1))
    change = jnp.linalg.solve(system, jnp.where(used, d_means - matmul(d_matrix, weights), 0))
    if constraint is not None:
        along = jnp.linalg.solve(system, used.astype(matrix.dtype))
        change += along / along.sum() * (d_constraint[0] - change.sum())
    return weights, change

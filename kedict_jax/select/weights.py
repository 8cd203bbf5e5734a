"""The best weights for given points."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from kedict_jax.core.arrays import as_point_set
from kedict_jax.core.columns import matched
from kedict_jax.core.constraints import as_finite
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.centring import centred_amid
from kedict_jax.embeddings.means import double_mean, kernel_mean
from kedict_jax.gp.conditioning import condition
from kedict_jax.gp.observations import check_points_of, observe
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.kernels.centred import growing_part
from kedict_jax.kernels.matrices import gram
from kedict_jax.kernels.stein import Langevin
from kedict_jax.linalg.cholesky import cholesky, solve_lower
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import MeasureLike
from kedict_jax.measures.empirical import as_measure
from kedict_jax.runtime.precision import can_widen, float_type, in_float64
from kedict_jax.runtime.staging import to_device, to_host
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num


@dataclass(frozen=True)
class ActiveSet:
    """Lawson and Hanson's method. A jitter is a share of the diagonal."""

    first_jitter: float = 4  # in units of eps: the rounding of a Gram matrix
    jitter_growth: float = 8  # after each factorisation that fails
    last_jitter: float = 1e-2  # a larger one no longer stands for rounding
    steps_per_point: int = 30  # ten times SciPy's default, for nearly singular matrices


ACTIVE_SET = ActiveSet()


class _Total(NamedTuple):
    """For weights that sum to P's `mass`. The `self_term` is K_PP."""

    mass: Array | float
    self_term: Array


_Quadratic = tuple[Array, Array, _Total | None]  # K, z and any constraint


def optimal_weights(
    k: Kernel,
    P: MeasureLike | ArrayLike,
    x: ArrayLike,
    *,
    sum_to_one: bool = False,
    nonnegative: bool = False,
) -> Array:
    """The weights w = K⁻¹ K_P(x) on the points x, which minimise the MMD to P.

    Args:
        k: A scalar-valued kernel.
        P: A measure, or an array of points.
        x: The points, of shape (n,) or (n, d).
        sum_to_one: Whether to minimise among the weights that sum to P's mass. A Stein kernel needs
            this, since its free weights are all 0.
        nonnegative: Whether to minimise among the weights that are not negative. Many are then
            exactly 0. With `sum_to_one` they lie on the simplex.

    Returns:
        A weight for each point. They may be negative, unless `nonnegative`.

    Raises:
        ValueError: If the points do not have P's dimension or number more than 8,192, or a Stein
            kernel comes without `sum_to_one`.
        NoClosedForm: If `k` has no formula under P.

    Examples:
        >>> k, P = kernels.ExpQuad(1.0), measures.Gaussian(0, std=1)
        >>> print(select.optimal_weights(k, P, [-1, 1]).round(3))
        [0.485 0.485]
        >>> print(select.optimal_weights(k, P, [1, 2], nonnegative=True).round(3))
        [0.551 0.   ]
    """
    check_is_kernel(k, scalar_for="optimal_weights")
    if isinstance(k, Langevin) and not sum_to_one:
        raise ValueError("the free weights of a Stein kernel are all zero: give sum_to_one=True")
    P, x = as_measure(P), as_finite(matched(P, x, "P and x"), "x")
    dtype = float_type((k, P, x))
    is_delicate = not sum_to_one and dtype == np.float32 and growing_part(k) is not None
    if is_delicate and can_widen((k, P, x)):
        # Free weights depend on the origin, so a distant one leaves K nearly singular.
        return in_float64(
            lambda: optimal_weights(k, P, np.asarray(x, float), nonnegative=nonnegative)
        )
    data = observe(k, x, np.zeros(x.shape[:1], dtype))
    if sum_to_one and growing_part(k) is not None:  # only then is the origin free to move
        check_points_of(P, x)
        k = centred_amid(k, as_measure(x))
        # The centred kernel vanishes at its centre. A constant makes it definite, at no cost.
        k += jax.lax.stop_gradient(gram(k, x).diagonal().mean())
    check_points_of(P, x)
    if not nonnegative:
        offset = jnp.inf if sum_to_one else None
        return to_device(to_host(condition(k, P, data, 0.0, offset=offset)[0].weights)[:, 0])
    if sum_to_one and not is_traced(mass := P.mass) and not to_host(mass) > 0:
        raise ValueError(f"weights that are not negative cannot sum to P's mass, which is {mass}")
    means = kernel_mean(k, P, as_point_set(to_host(x), "x"))
    constraint = _Total(P.mass, double_mean(k, P)) if sum_to_one else None
    return _nonnegative_weights(gram(k, x), means, constraint)


def _nonnegative_weights(matrix: Array, means: Array, constraint: _Total | None) -> Array:
    """The minimiser of wᵀ K w − 2 zᵀ w over weights that are not negative."""
    problem = matrix, means, constraint
    dtype = float_type(problem)
    if is_traced(problem):
        return _differentiable(*jax.tree.map(lambda a: jnp.asarray(a, dtype), problem))
    return to_device(_on_host(*jax.tree.map(lambda a: np.asarray(a, dtype), problem)))


def _on_host(matrix: Num, means: Num, constraint: _Total | None) -> np.ndarray:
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
    """With the least jitter that covers the rounding of `dtype`."""
    jitter = ACTIVE_SET.first_jitter * float(np.finfo(dtype).eps)
    sizes = np.diag(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    while jitter < ACTIVE_SET.last_jitter and np.isfinite(means).all():
        if np.isfinite(factor := cholesky(matrix + jitter * sizes)).all():
            steps = ACTIVE_SET.steps_per_point * len(means)
            return scipy.optimize.nnls(factor.T, solve_lower(factor, means), maxiter=steps)[0]
        jitter *= ACTIVE_SET.jitter_growth
    return np.full(len(means), np.nan)


@jax.custom_jvp
def _differentiable(matrix: Array, means: Array, constraint: _Total | None) -> Array:
    result = jax.ShapeDtypeStruct(means.shape, means.dtype)
    return jax.pure_callback(_on_host, result, matrix, means, constraint, vmap_method="sequential")


@_differentiable.defjvp
def _weights_jvp(primals: _Quadratic, tangents: _Quadratic) -> tuple[Array, Array]:
    """The zeros stay, and the other weights keep K w − z zero, or constant under a constraint."""
    (matrix, _, _), (d_matrix, d_means, d_constraint) = primals, tangents
    weights = _differentiable(*primals)
    used = weights != 0
    jitter = ACTIVE_SET.first_jitter * float(jnp.finfo(matrix.dtype).eps) * matrix.diagonal()
    system = jnp.where(used[:, None] & used[None], matrix, 0) + jnp.diag(jnp.where(used, jitter, 1))
    change = jnp.linalg.solve(system, jnp.where(used, d_means - matmul(d_matrix, weights), 0))
    if d_constraint is not None:
        along = jnp.linalg.solve(system, used.astype(matrix.dtype))
        change += along / along.sum() * (d_constraint.mass - change.sum())
    return weights, change

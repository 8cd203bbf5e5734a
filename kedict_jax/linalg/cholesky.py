"""Cholesky factors of Gram matrices that may be singular, and analytic derivatives through them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.linalg import solve_triangular

from kedict_jax.linalg.dense import fenced, log_diagonal_sum, matmul
from kedict_jax.runtime.staging import detached, namespace, while_loop
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Flag, Num, Scalar

# As shares of a diagonal entry: a squared pivot below this many eps is mostly rounding error, and
# a jitter above the maximum no longer stands for rounding.
_MIN_PIVOT_EPS = 16
_MAX_JITTER = 1e-2


def _lapack(routine: str, matrix: Num) -> Callable[..., tuple[np.ndarray, int]]:
    return getattr(scipy.linalg.lapack, ("d" if matrix.dtype == np.float64 else "s") + routine)


def cholesky(matrix: Num) -> Num:
    """The lower triangular factor, or NaN."""
    if isinstance(matrix, Array):
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    factor, failure = _lapack("potrf", matrix)(matrix, lower=True)
    return np.full_like(factor, np.nan) if failure else factor


def _solve(factor: Num, right: Num, trans: int) -> Num:
    if namespace(factor, right) is jnp:
        return fenced(solve_triangular(factor, right, lower=True, trans=trans))
    return _lapack("trtrs", factor)(factor, right, lower=True, trans=trans)[0]


def solve_lower(factor: Num, right: Num) -> Num:
    """L⁻¹ right, for a lower triangular factor L."""
    return _solve(factor, right, trans=0)


def solve_upper(factor: Num, right: Num) -> Num:
    """Solves with the transpose of a lower triangular factor."""
    return _solve(factor, right, trans=1)


class _Trial(NamedTuple):
    jitter: Num
    factor: Num
    failed: Flag
    next_jitter: Num


def jittered_cholesky(gram: Num, used: Num, least: Scalar = 0.0) -> tuple[Num, Num, Num]:
    """The matrix with the least jitter that works, its factor as a constant, and that jitter.

    Jitter is a share of each diagonal entry. It works when every pivot is well above rounding.
    Rows that are not `used` become those of the identity.
    """
    xp, eps = namespace(gram), float(np.finfo(gram.dtype).eps)
    diagonal = xp.where(used, gram.diagonal(), 0)
    scale = xp.where(diagonal > 0, diagonal, xp.where(diagonal.max() > 0, diagonal.max(), 1))
    scale = xp.where(used, scale, 0)
    if is_traced(used) or not used.all():
        gram = xp.where(used[:, None] & used[None], gram, xp.eye(len(gram), dtype=gram.dtype))
    fixed_gram, fixed_scale, first = detached((gram, scale, xp.asarray(least, gram.dtype)))

    def attempt(last: _Trial) -> _Trial:
        jitter = last.next_jitter
        factor = cholesky(fixed_gram + xp.diag(jitter * fixed_scale))
        works = (factor.diagonal() ** 2 >= _MIN_PIVOT_EPS * eps * fixed_scale).all()
        next_jitter = xp.maximum(8 * jitter, 2 * _MIN_PIVOT_EPS * eps)
        return _Trial(jitter, factor, ~works & (jitter < _MAX_JITTER), next_jitter)

    found = while_loop(
        lambda trial: trial.failed, attempt, _Trial(first, fixed_gram, np.True_, first)
    )
    return gram + xp.diag(found.jitter * scale), found.factor, found.jitter


@jax.custom_jvp
def factor_with_derivative(matrix: Array, factor: Array) -> Array:
    """The factor of `matrix`, already computed, with its derivative."""
    return factor


@factor_with_derivative.defjvp
def _factor_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    factor = factor_with_derivative(*primals)
    whitened = solve_lower(factor, solve_lower(factor, tangents[0]).T)
    return factor, matmul(factor, jnp.tril(whitened) - jnp.diag(jnp.diagonal(whitened)) / 2)


def inverse(matrix: Num, factor: Num) -> Num:
    """K⁻¹ from the Cholesky factor of K. Its derivative is −K⁻¹ dK K⁻¹."""
    if namespace(factor) is jnp:
        return _inverse(matrix, factor)
    lower = _lapack("potri", factor)(factor, lower=True)[0]
    return lower + lower.T - np.diag(lower.diagonal())


@jax.custom_jvp
def _inverse(matrix: Array, factor: Array) -> Num:
    return solve_upper(factor, solve_lower(factor, jnp.eye(len(factor), dtype=factor.dtype)))


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Num, Num]:
    value = inverse(*primals)
    return value, -matmul(value, matmul(tangents[0], value))


def logdet_and_form(matrix: Num, factor: Num, columns: Num) -> tuple[Num, Num]:
    """log |K| and Cᵀ K⁻¹ C. Their derivatives are tr(K⁻¹ dK) and −αᵀ dK α, for α = K⁻¹ C."""
    return (_terms if namespace(factor) is np else _differentiable_terms)(matrix, factor, columns)


def _terms(matrix: Num, factor: Num, columns: Num) -> tuple[Num, Num]:
    whitened = solve_lower(factor, columns)
    return 2 * log_diagonal_sum(factor), matmul(whitened.T, whitened)


_differentiable_terms = jax.custom_jvp(_terms)


@_differentiable_terms.defjvp
def _gaussian_terms_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[tuple[Num, Num], tuple[Num, Num]]:
    (matrix, factor, columns), (d_matrix, _, d_columns) = primals, tangents
    lower = factor_with_derivative(matrix, factor)
    alpha = solve_upper(lower, solve_lower(lower, columns))
    mixed = matmul(alpha.T, d_columns)
    d_form = mixed + mixed.T - matmul(alpha.T, matmul(d_matrix, alpha))
    return logdet_and_form(*primals), (jnp.sum(inverse(matrix, factor) * d_matrix), d_form)

"""Dense linear algebra at full precision on every backend."""

import functools
from typing import TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from kedict_jax.runtime.releases import FUSES_WRONGLY
from kedict_jax.runtime.staging import namespace
from kedict_jax.runtime.tracing import is_direct_call
from kedict_jax.runtime.types import Num

A = TypeVar("A", bound=Num)


@overload
def matmul(a: Array, b: Num) -> Array: ...
@overload
def matmul(a: Num, b: Array) -> Array: ...
@overload
def matmul(a: Num, b: Num) -> Num: ...
def matmul(a: Num, b: Num) -> Num:
    """a @ b, at full precision on accelerators, and out of reach of XLA's faulty CPU fusion.

    Some releases fuse a product with a reduction that reads it, and then get wrong numbers if its
    second factor is tall and transposed. `vmap`, `grad` and XLA all swap and transpose factors, so
    no way to write a product is safe. Traced code therefore takes every product from here.
    """
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    if _may_fuse():
        return _unfused_product(a, b)
    return jnp.matmul(a, b, precision="highest")


def _may_fuse() -> bool:
    return FUSES_WRONGLY and not is_direct_call()


def fenced(x: Array) -> Array:
    """The same numbers, by a linear operation that the faulty fusion cannot take in.

    It goes after a function whose derivative holds a product, such as a triangular solve. An
    `optimization_barrier` would be removed before XLA fuses.
    """
    if not _may_fuse() or not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    info = jnp.finfo(x.dtype)
    return jax.lax.reduce_precision(x, info.nexp, info.nmant)


@jax.custom_jvp
def _unfused_product(a: Num, b: Num) -> Array:
    return fenced(jnp.matmul(a, b, precision="highest"))


@functools.partial(_unfused_product.defjvp, symbolic_zeros=True)
def _unfused_product_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """A fence before a product is the one after it in reverse mode, at the first order or next."""
    (a, b), (da, db) = map(fenced, primals), tangents
    terms = [] if isinstance(da, SymbolicZero) else [_unfused_product(fenced(da), b)]
    terms += [] if isinstance(db, SymbolicZero) else [_unfused_product(a, fenced(db))]
    return _unfused_product(*primals), sum(terms[1:], terms[0])


def whitener(matrix: Array) -> Array:
    """The lower triangular W with Wᵀ W = matrix⁻¹."""
    identity = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


def log_diagonal_sum(triangle: A) -> A:
    """The log determinant of a triangular matrix with a positive diagonal."""
    return namespace(triangle).log(triangle.diagonal()).sum()


def off_diagonal(matrix: Array) -> Array:
    """The matrix with zeros on its diagonal."""
    return jnp.where(np.eye(len(matrix), dtype=bool), 0, matrix)


def is_diagonal(matrix: Array) -> Array | bool:
    return len(matrix) == 1 or jnp.all(off_diagonal(matrix) == 0)

"""The parameters of a product measure, one value for each coordinate."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.errors import NoClosedForm
from kedict_jax.embeddings.refusals import refusal
from kedict_jax.kernels.base import Kernel
from kedict_jax.linalg.dense import is_diagonal, off_diagonal
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Box
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.measures.laws import Coordinatewise
from kedict_jax.runtime.conditions import require
from kedict_jax.runtime.restricted import restricted


def box_ends(P: Box) -> tuple[Array, Array]:
    """The lower and upper corners, each of shape (d,)."""
    return jnp.ravel(P.lower), jnp.ravel(P.upper)


def interval(P: Box) -> tuple[Array, Array]:
    """The ends of a box on the line, as scalars."""
    return P.lower.reshape(()), P.upper.reshape(())


def normal(P: Gaussian) -> tuple[Array, Array]:
    """The mean and standard deviation of a Gaussian on the line, as scalars."""
    return P.mean.reshape(()), (P.std if P.cov is None else jnp.sqrt(P.cov)).reshape(())


def diagonal_roots(matrix: Array, message: str, *, is_guarded: bool = True) -> Array:
    """The roots of the diagonal of a matrix that must have no other entries.

    The slope in those is NaN if it `is_guarded`. Otherwise the caller supplies it.
    """
    roots = require(is_diagonal(matrix), jnp.sqrt(jnp.diagonal(matrix)), NoClosedForm, message)
    if not is_guarded or len(matrix) == 1:
        return roots
    return restricted(roots, [off_diagonal(matrix)], matrix)


def independent_normals(k: Kernel, P: Gaussian, *, is_guarded: bool = True) -> tuple[Array, Array]:
    """The means and standard deviations of a Gaussian that must be uncorrelated for `k`."""
    if P.cov is None:
        return jnp.ravel(P.mean), jnp.broadcast_to(P.std, (P.event_size,))
    reason = "A correlated Gaussian is not a product: give std=, or a diagonal cov that is fixed."
    return jnp.ravel(P.mean), diagonal_roots(
        P.cov, refusal(k, P, reason=reason), is_guarded=is_guarded
    )


def on_line(rule: Callable[..., Array]) -> Callable[..., Array]:
    """For a rule in one dimension: it gets scalar parameters, and points of shape (n,)."""

    def scalar(P: Measure) -> Measure:
        return P.as_scalar_law() if isinstance(P, Coordinatewise) else P

    @functools.wraps(rule)
    def adapted(k: Kernel, P: Measure, second: Measure | Array) -> Array:
        if P.event_size > 1:
            return NotImplemented
        first = scalar(P)
        if isinstance(second, Measure):
            return rule(k, first, first if second is P else scalar(second))
        return rule(k, first, second[:, 0])

    return adapted

"""The parameters of a product measure, one value for each coordinate."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.compiled import require
from kedict_jax.core.errors import NoClosedForm
from kedict_jax.embeddings.registry import refusal
from kedict_jax.kernels.base import Kernel
from kedict_jax.linalg.dense import is_diagonal
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Box
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.measures.laws import Coordinatewise


def box_ends(P: Box) -> tuple[Array, Array]:
    """The lower and upper corners, each of shape (d,)."""
    return jnp.ravel(P.lower), jnp.ravel(P.upper)


def interval(P: Box) -> tuple[Array, Array]:
    """The ends of a box on the line, as scalars."""
    return P.lower.reshape(()), P.upper.reshape(())


def normal(P: Gaussian) -> tuple[Array, Array]:
    """The mean and standard deviation of a Gaussian on the line, as scalars."""
    return P.mean.reshape(()), (P.std if P.cov is None else jnp.sqrt(P.cov)).reshape(())


def independent_normals(k: Kernel, P: Gaussian) -> tuple[Array, Array]:
    """The means and standard deviations of a Gaussian that must be uncorrelated for `k`."""
    if P.cov is None:
        return jnp.ravel(P.mean), jnp.broadcast_to(P.std, (P.event_size,))
    reason = "A correlated Gaussian is not a product: give std=, or a diagonal cov."
    std, message = jnp.sqrt(jnp.diagonal(P.cov)), refusal(k, P, reason=reason)
    return jnp.ravel(P.mean), require(is_diagonal(P.cov), std, NoClosedForm, message)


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

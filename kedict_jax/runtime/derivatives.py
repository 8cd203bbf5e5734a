"""Tools for custom derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from kedict_jax.runtime.types import Flag, Tree


def partial_jvp(
    function: Callable[..., Array], primals: Tree, tangents: Tree
) -> tuple[Array, Array]:
    """`jax.jvp`, with no work for the tangents that are symbolic zeros."""
    leaves, structure = jax.tree.flatten(primals)
    steps = {
        k: v for k, v in enumerate(jax.tree.leaves(tangents)) if not isinstance(v, SymbolicZero)
    }

    def varied(moving: dict[int, Array]) -> Array:
        return function(
            *jax.tree.unflatten(structure, [moving.get(k, x) for k, x in enumerate(leaves)])
        )

    return jax.jvp(varied, ({k: leaves[k] for k in steps},), (steps,))


def batched_like(flag: Flag, value: Array) -> Array:
    """Under `vmap`, JAX 0.10 fails on a custom derivative that is batched if its value is not."""
    return jnp.where(flag, value, value)


@jax.custom_jvp
def as_symmetric(matrix: Array) -> Array:
    """A symmetric matrix as it is. Its gradient is symmetric whichever triangle a formula reads."""
    return matrix


@as_symmetric.defjvp
def _symmetric_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return as_symmetric(*primals), (tangents[0] + tangents[0].mT) / 2


@jax.custom_jvp
def with_derivative_of(value: Array, proxy: Array) -> Array:
    """`value`, with the derivatives of `proxy`."""
    return batched_like(proxy > 0, value)


@with_derivative_of.defjvp
def _proxy_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivative_of(*primals), tangents[1]

"""The slope in a correlation that a formula needs to be zero, by Price's theorem.

A normal density solves the heat equation, so the slope of any mean in Σij is half its second
derivative in the means i and j. The formula for independent coordinates has that derivative.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from kedict_jax.core.pytree import nodes, rebuilt
from kedict_jax.core.stacks import block_indices, grouped, regrouped
from kedict_jax.measures.base import Measure
from kedict_jax.measures.gaussian import NormalFamily
from kedict_jax.measures.product import Product
from kedict_jax.runtime.restricted import restricted
from kedict_jax.runtime.types import Tree

T = TypeVar("T")


def has_correlations(P: Tree) -> bool:
    """Whether a normal law inside P has a `cov` of more than one coordinate."""
    normals = (node for node in nodes(P) if isinstance(node, NormalFamily))
    return any(node.cov is not None and node.cov.shape[-1] > 1 for node in normals)


def joint_cov(P: Measure, dtype: DTypeLike) -> Array:
    """The (d, d) matrix with the `cov` of each normal factor of P in its place, and else zeros."""
    if isinstance(P, NormalFamily) and P.cov is not None:
        return P.cov
    joint = jnp.zeros((P.event_size, P.event_size), dtype)
    if not isinstance(P, Product):
        return joint
    for group in grouped(P.components):
        places = block_indices(P.block_sizes, group.places)
        blocks = group.map(lambda part: joint_cov(part, dtype))
        joint = joint.at[places[:, :, None], places[:, None]].set(blocks)
    return joint


def with_means_moved(P: Measure, shift: Array) -> Measure:
    """P with its part of `shift`, of shape (d,), added to the mean of each normal factor."""
    if isinstance(P, NormalFamily):
        return rebuilt(P, mean=P.mean + shift.reshape(P.mean.shape))
    if not isinstance(P, Product):
        return P
    groups = [
        group.map(with_means_moved, shift[block_indices(P.block_sizes, group.places)])
        for group in grouped(P.components)
    ]
    return rebuilt(P, components=regrouped(P.components, groups))


def with_correlation_slope(
    value: Array, ignored: Array, shifted: Callable[[T, Array], Array], operands: T
) -> Array:
    """`value`, with its slope in the (d, d) covariances that its formula `ignored`.

    `shifted(operands, shift)` is the value when the normal law's mean moves by `shift`.
    """

    def across(operands: T, steps: list[Array]) -> Array:
        (step,) = steps
        zero = jnp.zeros(len(step), step.dtype)

        def term(axis: Array, row: Array) -> Array:
            def slope(shift: Array) -> Array:
                return jax.jvp(lambda s: shifted(operands, s), (shift,), (axis,))[1]

            return jax.jvp(slope, (zero,), (row,))[1]

        return jnp.sum(jax.vmap(term)(jnp.eye(len(step), dtype=step.dtype), step), axis=0) / 2

    return restricted(value, [ignored], operands, across=across)

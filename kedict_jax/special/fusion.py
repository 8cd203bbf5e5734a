"""Several results from one loop.

On the CPU, XLA gives a loop one output, so a value and its partial derivatives each repeat or store
the work that they share. A reduction is the exception. Over a short leading axis it is unrolled,
and the loop around it is vectorised.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")


def stored(value: Array) -> Array:
    """The same numbers. Without this, a sum of them splits their loop into several."""
    info = jnp.finfo(value.dtype)
    return jax.lax.reduce_precision(value, info.nexp, info.nmant)


def sums_together(terms: Sequence[Array]) -> tuple[Array, ...]:
    """The sum of each array over its first axis, which should have a length from 2 to 4."""
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return jax.lax.reduce(tuple(terms), zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), (0,))


def doubled(array: Array) -> Array:
    """Two copies along a new first axis, as an input of the results of `in_one_loop`."""
    return jnp.broadcast_to(array, (2, *array.shape))


def in_one_loop(results: T) -> T:
    """One copy of each array, for elementwise functions of `doubled` inputs.

    The reduction over the copies has all the results as its outputs. LLVM moves the work out of it,
    since the copies are equal, so it unrolls however long the formulas are.
    """
    leaves, structure = jax.tree.flatten(results)
    is_first = jax.lax.broadcasted_iota(np.int32, leaves[0].shape, 0) == 0
    firsts = sums_together([jnp.where(is_first, leaf, 0) for leaf in leaves])
    return jax.tree.unflatten(structure, firsts)

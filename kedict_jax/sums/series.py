"""Sums whose number of terms is known only at run time.

JAX cannot reverse a loop of unknown length. So the derivative of such a sum is made another one,
of the terms' Jacobians, and that serves every order in both modes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from kedict_jax.runtime.precision import is_float_array

Fixed = TypeVar("Fixed")
Varied = TypeVar("Varied")
Term = Callable[[Array, Fixed, Varied], Array]


class _Partial(NamedTuple):
    terms: Array
    total: Array
    lost: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def series_sum(
    term: Term[Fixed, Varied], size: int, count: Array, fixed: Fixed, operands: Varied
) -> Array:
    """Σ term(i, fixed, operands) over i < count, with derivatives in the few `operands` alone.

    `term` closes over no traced value, and gives a vector of length `size`. That vector and i have
    the float dtype of `count`.
    """

    def add(state: _Partial) -> _Partial:
        # Kahan's compensation, without which float32 would drop a long tail of small terms.
        i, total, lost = state
        step = term(i, fixed, operands) + lost
        return _Partial(i + 1, total + step, step - ((total + step) - total))

    zeros = jnp.zeros(size, count.dtype)
    start = _Partial(jnp.zeros((), count.dtype), zeros, zeros)
    return jax.lax.while_loop(lambda state: state.terms < count, add, start).total


@functools.partial(series_sum.defjvp, symbolic_zeros=True)
def _series_jvp(
    term: Term[Fixed, Varied],
    size: int,
    primals: tuple[Array, Fixed, Varied],
    tangents: tuple[Array, Fixed, Varied],
) -> tuple[Array, Array]:
    steps = {
        place: step
        for place, step in enumerate(jax.tree.leaves(tangents[2]))
        if not isinstance(step, SymbolicZero) and is_float_array(step)
    }
    places, direction = tuple(steps), ravel_pytree(steps)[0]
    if not places:
        return series_sum(term, size, *primals), jnp.zeros(size, primals[0].dtype)
    jacobian = jax.jacfwd if len(direction) <= 2 * size else jax.jacrev

    def with_jacobian(i: Array, fixed: Fixed, operands: Varied) -> Array:
        leaves, structure = jax.tree.flatten(operands)
        start, unravel = ravel_pytree({place: leaves[place] for place in places})

        def varied(vector: Array) -> tuple[Array, Array]:
            moved = map(unravel(vector).get, range(len(leaves)), leaves)
            value = term(i, fixed, jax.tree.unflatten(structure, moved))
            return value, value

        slopes, value = jacobian(varied, has_aux=True)(start)
        return jnp.concatenate([value, slopes.ravel()])

    sums = series_sum(with_jacobian, size * (1 + len(direction)), *primals)
    return sums[:size], jnp.sum(sums[size:].reshape(size, -1) * direction[None], axis=1)

"""Derivatives of a formula that holds only on a subset of its parameters.

The subset is where some `gaps` are zero, such as the correlations of a Gaussian. The formula does
not read them, so its own derivative in them would be a plausible zero.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from kedict_jax.runtime.conditions import nan_unless
from kedict_jax.runtime.derivatives import batched_like, partial_jvp
from kedict_jax.runtime.precision import is_float_array
from kedict_jax.runtime.trees import Packed
from kedict_jax.runtime.types import Tree


def _nan_unless_zero(x: Array) -> Array:
    return nan_unless(x == 0, x)


# Multiplication by an unknown number: unlike NaN times a tangent, it keeps a zero.
_times_unknown = Primitive("times_unknown")
_times_unknown.def_impl(_nan_unless_zero)
_times_unknown.def_abstract_eval(lambda x: x)
mlir.register_lowering(_times_unknown, mlir.lower_fun(_nan_unless_zero, multiple_results=False))
batching.defvectorized(_times_unknown)
ad.deflinear2(_times_unknown, lambda cotangent, _: [_times_unknown.bind(cotangent)])


def _unknown_map(inputs: Sequence[Array], like: Array) -> Array:
    """An unknown linear map. No sum on either side of it can cancel to a false zero."""
    total = sum(jnp.sum(_times_unknown.bind(x)).astype(like.dtype) for x in inputs)
    return _times_unknown.bind(jnp.zeros_like(like) + total)


def _moving(tangents: Tree) -> list[Array]:
    return [t for t in jax.tree.leaves(tangents) if not isinstance(t, SymbolicZero)]


def restricted(
    value: Array,
    gaps: Sequence[Array],
    operands: Tree = (),
    across: Callable[[Tree, Tree], Array] | None = None,
    general: Callable[[Tree], Array] | None = None,
) -> Array:
    """`value`, computed from `operands` by a formula that holds where the `gaps` are zero.

    A derivative that opens a gap is NaN, unless one of two functions gives it. Neither is traced
    before it is needed, and neither may close over a tracer.

    Args:
        value: What the formula gave.
        gaps: Arrays that are zero wherever the value is not NaN.
        operands: A tree of all that the value depends on.
        across: Maps the operands and the gaps' tangents to the first-order change that these add.
        general: Maps the operands to the value by a rule that needs no gap closed, or raises a
            `NotImplementedError`.
    """
    if not gaps:
        return value
    context = contextvars.copy_context()  # a derivative is traced after the public call has ended

    @jax.custom_jvp
    def result(value: Array, gaps: list[Array], operands: Packed[Tree]) -> Array:
        leaves = filter(is_float_array, jax.tree.leaves((gaps, operands)))
        return batched_like(jnp.stack([jnp.any(x > 0) for x in leaves]).any(), value)

    def tangent_of(primals: Tree, tangents: Tree) -> Array:
        (value, gaps, operands), (slope, steps, moves) = primals, tangents
        slope = jnp.zeros_like(value) if isinstance(slope, SymbolicZero) else slope
        if _moving(steps) and across is not None:
            slope += across(operands.unpack(), steps)
        elif _moving(steps):
            if general is not None:
                with contextlib.suppress(NotImplementedError):
                    _, change = partial_jvp(lambda p: general(p.unpack()), (operands,), (moves,))
                    return change.astype(value.dtype).reshape(value.shape)
            slope += _unknown_map(_moving(steps), value)
        # This slope also holds only where the gaps are closed, which a second derivative must see.
        unknown = _unknown_map([gap - jax.lax.stop_gradient(gap) for gap in gaps], value)
        sizes = [_generic_sum(t).astype(value.dtype) for t in _moving((steps, moves))]
        return slope + unknown * sum(sizes[1:], sizes[0]) if sizes else slope

    @functools.partial(result.defjvp, symbolic_zeros=True)
    def _(primals: Tree, tangents: Tree) -> tuple[Array, Array]:
        return result(*primals), context.copy().run(tangent_of, primals, tangents)

    return result(value, list(gaps), Packed(operands))


def _generic_sum(x: Array) -> Array:
    """A sum with irregular weights, which no direction of interest cancels."""
    return jnp.sum(x * np.cos(np.arange(x.size)).astype(x.dtype).reshape(x.shape))

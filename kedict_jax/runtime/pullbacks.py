"""A reverse mode of our own for a function that keeps its forward mode.

`jax.custom_vjp` would forbid forward mode, and `linear_call` has neither a rule for `vmap` nor a
derivative in its residuals.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Places = tuple[int, ...]
Pullback = Callable[[Places, Sequence[Array], Array], list[Array]]


def in_places(function: Callable[..., Array], moving: Places, operands: Sequence[Array]) -> Any:
    """`function` of the operands at the places `moving`, with the others held."""

    def varied(*values: Array) -> Array:
        new = dict(zip(moving, values, strict=True))
        return function(*(new.get(i, operand) for i, operand in enumerate(operands)))

    return varied


def plain_pullback(
    function: Callable[..., Array], moving: Places, operands: Sequence[Array], cotangent: Array
) -> list[Array]:
    """The pullback that JAX would derive."""
    _, pull = jax.vjp(in_places(function, moving, operands), *(operands[i] for i in moving))
    return list(pull(cotangent))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_pullback(function: Callable[..., Array], pullback: Pullback, *operands: Array) -> Array:
    """`function(*operands)`, for which reverse mode stores only the operands.

    `pullback(moving, operands, cotangent)` gives the cotangents of the operands at the places
    `moving`. Neither function may close over a traced value.
    """
    return function(*operands)


@functools.partial(with_pullback.defjvp, symbolic_zeros=True)
def _with_pullback_jvp(
    function: Callable[..., Array], pullback: Pullback, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    steps = {
        i: step
        for i, step in enumerate(tangents)
        if not isinstance(step, SymbolicZero) and step.dtype != jax.dtypes.float0
    }
    moving = tuple(steps)

    def push(operands: Sequence[Array], steps: Sequence[Array]) -> Array:
        varied = in_places(function, moving, operands)
        return jax.jvp(varied, [operands[i] for i in moving], list(steps))[1]

    value = with_pullback(function, pullback, *primals)
    return value, _linear.bind(
        *primals,
        *steps.values(),
        count=len(primals),
        push=push,
        pull=functools.partial(pullback, moving),
        result=jax.typeof(value),
    )


def _pushed(*arguments: Array, count: int, push: Any, **_: Any) -> Array:
    return push(arguments[:count], arguments[count:])


def _transposed(cotangent: Any, *arguments: Any, count: int, pull: Any, **_: Any) -> list[Any]:
    if type(cotangent) is ad.Zero:
        return [None] * len(arguments)
    pairs = zip(arguments[count:], pull(arguments[:count], cotangent), strict=True)
    return [None] * count + [new if ad.is_undefined_primal(old) else None for old, new in pairs]


def _differentiated(primals: Any, tangents: Any, **options: Any) -> tuple[Array, Array]:
    moving = tuple(i for i, step in enumerate(tangents) if type(step) is not ad.Zero)
    varied = in_places(functools.partial(_pushed, **options), moving, primals)
    slope = jax.jvp(varied, [primals[i] for i in moving], [tangents[i] for i in moving])[1]
    return _linear.bind(*primals, **options), slope


def _batched(
    arguments: Any, axes: Any, *, count: int, push: Any, pull: Any, result: Any
) -> tuple[Array, int]:
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)
    steps = [
        jnp.broadcast_to(step, (size, *step.shape)) if axis is None else jnp.moveaxis(step, axis, 0)
        for step, axis in zip(arguments[count:], axes[count:], strict=True)
    ]
    push, pull = (jax.vmap(rule, (tuple(axes[:count]), 0)) for rule in (push, pull))
    result = jax.core.ShapedArray((size, *result.shape), result.dtype)
    options = {"count": count, "push": push, "pull": pull, "result": result}
    return _linear.bind(*arguments[:count], *steps, **options), 0


class _Linear(Primitive):
    """`push(operands, steps)`, which is linear in the steps, and whose transpose is `pull`."""

    operations = 300  # about, for each element


_linear = _Linear("linear")
_linear.def_impl(_pushed)
_linear.def_abstract_eval(lambda *_, result, **__: result)
mlir.register_lowering(_linear, mlir.lower_fun(_pushed, multiple_results=False))
ad.primitive_jvps[_linear] = _differentiated
ad.primitive_transposes[_linear] = _transposed
batching.primitive_batchers[_linear] = _batched

"""A reverse mode of our own for a function that keeps its forward mode.

`jax.custom_vjp` would forbid forward mode, and `linear_call` has neither a rule for `vmap` nor a
derivative in its residuals.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from kedict_jax.runtime.releases import Aval, checked_once, or_else

Places = tuple[int, ...]
Pullback = Callable[[Places, Sequence[Array], Array], list[Array]]


def in_places(
    function: Callable[..., Array], moving: Places, operands: Sequence[Array]
) -> Callable[..., Array]:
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
    function: Callable[..., Array],
    pullback: Pullback,
    primals: Sequence[Array],
    tangents: Sequence[Array],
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
    if not (_IS_REGISTERED and _works()):
        return value, push(primals, list(steps.values()))
    rules = _Rules(len(primals), push, functools.partial(pullback, moving), jax.typeof(value))
    return value, _linear.bind(*primals, *steps.values(), rules=rules)


@dataclass(frozen=True)
class _Rules:
    """For arguments that are `count` operands and then their steps."""

    count: int
    push: Callable[[Sequence[Array], Sequence[Array]], Array]
    pull: Callable[[Sequence[Array], Array], list[Array]]
    result: Aval


def _pushed(*arguments: Array, rules: _Rules) -> Array:
    return rules.push(arguments[: rules.count], arguments[rules.count :])


def _transposed(cotangent: Array, *arguments: Array, rules: _Rules) -> list[Array | None]:
    if isinstance(cotangent, ad.Zero):
        return [None] * len(arguments)
    operands, steps = arguments[: rules.count], arguments[rules.count :]
    pairs = zip(steps, rules.pull(operands, cotangent), strict=True)
    found = [new if ad.is_undefined_primal(old) else None for old, new in pairs]
    return [None] * rules.count + found


def _differentiated(
    primals: Sequence[Array], tangents: Sequence[Array], *, rules: _Rules
) -> tuple[Array, Array]:
    moving = tuple(i for i, step in enumerate(tangents) if not isinstance(step, ad.Zero))
    varied = in_places(functools.partial(_pushed, rules=rules), moving, primals)
    slope = jax.jvp(varied, [primals[i] for i in moving], [tangents[i] for i in moving])[1]
    return _linear.bind(*primals, rules=rules), slope


def _batched(
    arguments: Sequence[Array], axes: Sequence[int | None], *, rules: _Rules
) -> tuple[Array, int]:
    count = rules.count
    size = next(a.shape[axis] for a, axis in zip(arguments, axes, strict=True) if axis is not None)
    steps = [
        jnp.broadcast_to(step, (size, *step.shape)) if axis is None else jnp.moveaxis(step, axis, 0)
        for step, axis in zip(arguments[count:], axes[count:], strict=True)
    ]
    mapped = tuple(axes[:count]), 0
    result = jax.core.ShapedArray((size, *rules.result.shape), rules.result.dtype)
    rules = _Rules(count, jax.vmap(rules.push, mapped), jax.vmap(rules.pull, mapped), result)
    return _linear.bind(*arguments[:count], *steps, rules=rules), 0


class _Linear(Primitive):
    """`push(operands, steps)`, which is linear in the steps, and whose transpose is `pull`."""

    operations = 300  # about, for each element


_linear = _Linear("linear")


def _register() -> bool:
    _linear.def_impl(_pushed)
    _linear.def_abstract_eval(lambda *_, rules: rules.result)
    mlir.register_lowering(_linear, mlir.lower_fun(_pushed, multiple_results=False))
    ad.primitive_jvps[_linear] = _differentiated
    ad.primitive_transposes[_linear] = _transposed
    batching.primitive_batchers[_linear] = _batched
    return True


_IS_REGISTERED = or_else(_register, False)


@checked_once
def _works() -> bool:
    """Whether the rules give the derivatives of a·b in b, and of that in a."""

    def product(a: Array, b: Array) -> Array:
        rules = _Rules(1, lambda x, t: x[0] * t[0], lambda x, c: [x[0] * c], jax.typeof(b))
        return _linear.bind(a, b, rules=rules)

    def slopes(a: Array, b: Array) -> tuple[Array, Array]:
        (in_b,) = jax.linear_transpose(functools.partial(product, a), b)(jnp.ones_like(b))
        return in_b, jax.jacfwd(product)(a, b)

    a, b = np.array([[2, 3], [5, 7]], np.float32)
    return np.array_equal(jax.jit(jax.vmap(slopes))(a, b), (a, b))

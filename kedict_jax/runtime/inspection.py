"""What a traced program shows of its size and its operations."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax.extend import core

from kedict_jax.runtime.releases import WRONG_WHEN_WIDE, or_else, varying_axes
from kedict_jax.runtime.types import Tree

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn

_ASSUMED_TRIPS = 4  # of a loop whose length depends on the numbers
_SLOW_SCOPE, _SLOW_DISCOUNT = "slow_to_optimise", 100
# Operations from floats to floats that jump, or whose derivative JAX does not see.
_JUMPS = frozenset({"atan2", "ceil", "floor", "rem", "round", "sign", "stop_gradient"})


def _inner_programs(parameters: Iterable[object]) -> Iterator[Jaxpr]:
    for value in parameters:
        if isinstance(value, tuple):
            yield from _inner_programs(value)
        elif isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            yield value if isinstance(value, core.Jaxpr) else value.jaxpr


def slow_to_optimise() -> contextlib.AbstractContextManager[None]:
    """Marks loops that take seconds to optimise, and then run only about four times as fast."""
    return jax.named_scope(_SLOW_SCOPE)


def operation_count(
    program: Jaxpr, discount: int = _SLOW_DISCOUNT, without: str | None = None
) -> int:
    """Roughly how many numbers the program computes, outside the named scope `without`.

    They count at a `discount` where `slow_to_optimise`.
    """
    total = 0
    for equation in program.eqns:
        if without and without in str(equation.source_info.name_stack):
            continue
        if parts := list(_inner_programs(equation.params.values())):
            divisor = discount if _SLOW_SCOPE in str(equation.source_info.name_stack) else 1
            inner = max(operation_count(part, discount // divisor, without) for part in parts)
            trips = _ASSUMED_TRIPS if equation.primitive.name == "while" else 1
            total += equation.params.get("length", trips) * inner // divisor
        else:
            size = sum(math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars)
            total += size * getattr(equation.primitive, "operations", 1)
    return total


def count_operations(function: Callable[..., Tree], *args: Tree, without: str) -> float:
    """The `operation_count` of a call, with no discount; infinite if it cannot be told."""
    traced = jax.make_jaxpr(function)(*args)
    return or_else(lambda: operation_count(traced.jaxpr, 1, without), math.inf)


def _equations(program: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in program.eqns:
        yield equation
        for part in _inner_programs(equation.params.values()):
            yield from _equations(part)


def suits_wide_vectors(program: Jaxpr) -> bool:
    return not any(equation.primitive.name in WRONG_WHEN_WIDE for equation in _equations(program))


def is_local(program: Jaxpr) -> bool:
    """False if a user's function brings in a value that varies over a mesh, or communicates."""
    variables = (v for equation in _equations(program) for v in equation.invars)
    return not any(varying_axes(v.aval) for v in (*variables, *program.outvars))


def is_continuous(function: Callable[[jax.Array], Tree], like: jax.ShapeDtypeStruct) -> bool:
    """Whether JAX can trace the function, and finds no operation at which it could jump."""
    try:
        program = jax.make_jaxpr(function)(like).jaxpr
    except Exception:  # a true fault of the function shows again when it gets numbers
        return False
    return or_else(lambda: not _may_jump(program), False)


def _may_jump(program: Jaxpr) -> bool:
    """As a function of the program's arguments. A custom derivative vouches for its function."""
    reached = set(map(id, program.invars))
    for equation in program.eqns:
        if not any(id(v) in reached and _is_real(v.aval) for v in equation.invars):
            continue
        reached.update(map(id, equation.outvars))
        name, parts = equation.primitive.name, list(_inner_programs(equation.params.values()))
        if name.startswith(("custom_jvp", "custom_vjp")):
            continue
        if name in _JUMPS or "callback" in name or any(map(_may_jump, parts)):
            return True
        if not parts and not all(_is_real(v.aval) for v in equation.outvars):  # a comparison
            return True
    return False


def _is_real(kind: object) -> bool:
    return jnp.issubdtype(getattr(kind, "dtype", bool), jnp.inexact)

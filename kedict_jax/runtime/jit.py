"""`jax.jit` for any pytree, with as much optimisation as the size of the program repays."""

import contextlib
import functools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

from kedict_jax.runtime.closures import with_closures
from kedict_jax.runtime.per_device import as_local, as_varying, axes_of
from kedict_jax.runtime.placement import platform, traced_for
from kedict_jax.runtime.releases import WRONG_WHEN_WIDE, cpu_options, varying_axes
from kedict_jax.runtime.tracing import is_direct_call
from kedict_jax.runtime.trees import Packed, shared
from kedict_jax.runtime.types import Tree

P = ParamSpec("P")
T = TypeVar("T")

# Unoptimised, this many operations take a few milliseconds. Optimising them takes a few hundred.
SMALL_PROGRAM = 10**7
_ASSUMED_TRIPS = 4  # of a loop whose length depends on the numbers

_SLOW_SCOPE, _SLOW_DISCOUNT = "slow_to_optimise", 100


def _inner_programs(parameters: Any) -> Iterator[Any]:
    for value in parameters:
        if isinstance(value, tuple):
            yield from _inner_programs(value)
        elif isinstance(value, Jaxpr | ClosedJaxpr):
            yield getattr(value, "jaxpr", value)


def slow_to_optimise() -> contextlib.AbstractContextManager[Any]:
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


def count_operations(function: Callable[..., Tree], *args: Tree, without: str) -> int:
    """The `operation_count` of a call, with no discount."""
    return operation_count(jax.make_jaxpr(function)(*args).jaxpr, 1, without)


def _equations(program: Jaxpr) -> Iterator[Any]:
    for equation in program.eqns:
        yield equation
        for part in _inner_programs(equation.params.values()):
            yield from _equations(part)


def _suits_wide_vectors(program: Jaxpr) -> bool:
    return not any(equation.primitive.name in WRONG_WHEN_WIDE for equation in _equations(program))


def _is_local(program: Jaxpr) -> bool:
    """False if a user's function brings in a value that varies over a mesh, or communicates."""
    variables = (v for equation in _equations(program) for v in equation.invars)
    return not any(varying_axes(v.aval) for v in (*variables, *program.outvars))


def jit(function: Callable[P, T], small: int = SMALL_PROGRAM) -> Callable[P, T]:
    """Compile `function`, without optimisation if it has at most `small` operations.

    Only an outermost `jax.jit` may choose options, so inside a transform this is a plain one.
    So it is on an accelerator.
    """

    def run(inputs: Packed[Any]) -> Packed[T]:
        args, kwargs = inputs.unpack()
        return shared(function(*args, **kwargs))

    @functools.cache
    def run_if(kind: str, suits: Callable[[Jaxpr], bool] | None = None) -> Callable[..., Any]:
        def attempt(inputs: Packed[Any]) -> Packed[T] | None:
            # The verdict is part of the result's structure, so JAX's own cache remembers it.
            return nested(inputs) if not suits or suits(nested.trace(inputs).jaxpr.jaxpr) else None

        attempt.__name__ = run.__name__
        return jax.jit(attempt, compiler_options=cpu_options(kind))

    def is_small(program: Jaxpr) -> bool:
        return operation_count(program) <= small

    def on_cpu(inputs: Packed[Any]) -> Packed[T]:
        return (
            run_if("quick", is_small)(inputs)
            or run_if("wide", _suits_wide_vectors)(inputs)
            or run_if("plain")(inputs)
        )

    def in_transform(inputs: Packed[Any]) -> Packed[T]:
        if axes := axes_of(inputs):
            local = as_local(inputs, axes)
            # A user's function may need the true types. Any other error comes again below.
            with contextlib.suppress(TypeError, ValueError):
                if _is_local(nested.trace(local).jaxpr.jaxpr):
                    return as_varying(nested(local), axes)
        return nested(inputs)

    run.__name__ = getattr(function, "__name__", "function")
    nested = jax.jit(run)

    def enter(arguments: Any) -> T:
        if not is_direct_call():
            return in_transform(shared(arguments)).unpack()
        inputs = Packed(arguments)
        target = platform(inputs.numbers)
        program = on_cpu if target == "cpu" else nested
        if target == platform():
            return program(inputs).unpack()
        with traced_for(target):
            return program(inputs).unpack()

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return with_closures(enter, (args, kwargs), weakref.ref(enter))

    return call

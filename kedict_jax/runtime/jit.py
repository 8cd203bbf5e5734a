"""`jax.jit` for any pytree, with as much optimisation as the size of the program repays."""

import contextlib
import functools
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import jax

from kedict_jax.runtime.closures import with_closures
from kedict_jax.runtime.inspection import is_local, operation_count, suits_wide_vectors
from kedict_jax.runtime.per_device import as_local, as_varying, axes_of
from kedict_jax.runtime.placement import platform, traced_for
from kedict_jax.runtime.releases import cpu_options, or_else
from kedict_jax.runtime.tracing import is_direct_call
from kedict_jax.runtime.trees import Packed, shared
from kedict_jax.runtime.types import Tree

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr

P = ParamSpec("P")
T = TypeVar("T")

# Unoptimised, this many operations take a few milliseconds. Optimising them takes a few hundred.
SMALL_PROGRAM = 10**7


def jit(function: Callable[P, T], small: int = SMALL_PROGRAM) -> Callable[P, T]:
    """Compile `function`, without optimisation if it has at most `small` operations.

    Only an outermost `jax.jit` may choose options, so inside a transform this is a plain one.
    So it is on an accelerator.
    """

    def run(inputs: Packed[Tree]) -> Packed[T]:
        args, kwargs = inputs.unpack()
        return shared(function(*args, **kwargs))

    @functools.cache
    def run_if(kind: str, suits: Callable[["Jaxpr"], bool] | None = None) -> Callable[..., Tree]:
        def attempt(inputs: Packed[Tree]) -> Packed[T] | None:
            # The verdict is part of the result's structure, so JAX's own cache remembers it.
            if suits is not None:
                traced = nested.trace(inputs)
                if not or_else(lambda: suits(traced.jaxpr.jaxpr), False):
                    return None
            return nested(inputs)

        attempt.__name__ = run.__name__
        options = cpu_options(kind)
        return jax.jit(attempt, compiler_options=options) if options else jax.jit(attempt)

    def is_small(program: "Jaxpr") -> bool:
        return operation_count(program) <= small

    def on_cpu(inputs: Packed[Tree]) -> Packed[T]:
        return (
            run_if("quick", is_small)(inputs)
            or run_if("wide", suits_wide_vectors)(inputs)
            or run_if("plain")(inputs)
        )

    def in_transform(inputs: Packed[Tree]) -> Packed[T]:
        if axes := axes_of(inputs):
            local = as_local(inputs, axes)
            # A user's function may need the true types. Any other error comes again below.
            with contextlib.suppress(TypeError, ValueError):
                if is_local(nested.trace(local).jaxpr.jaxpr):
                    return as_varying(nested(local), axes)
        return nested(inputs)

    run.__name__ = getattr(function, "__name__", "function")
    nested = jax.jit(run)

    def enter(arguments: Tree) -> T:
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

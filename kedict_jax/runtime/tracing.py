"""Whether a value or a call is being traced."""

import contextlib
from collections.abc import Callable

import jax
from jax import Array
from jax.core import Tracer

from kedict_jax.runtime.releases import trace_state
from kedict_jax.runtime.types import Num, Tree

with jax.core.eval_context():  # the first import may come inside a transform
    _UNTRACED = trace_state()


def is_direct_call() -> bool:
    """Whether the caller is outside every JAX transform."""
    return trace_state() == _UNTRACED


def is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def evaluated_now() -> contextlib.AbstractContextManager[None]:
    """Concrete values stay concrete inside jit, so that they can still be checked."""
    return contextlib.nullcontext() if is_direct_call() else jax.ensure_compile_time_eval()


def with_explicit_constants(
    function: Callable[[Array], Array], example: Array
) -> tuple[Callable[[Array, list[Num]], Array], list[Num]]:
    """The function with all that it closes over as a second argument, and that argument."""
    closed = jax.make_jaxpr(function)(example)

    def explicit(argument: Array, constants: list[Num]) -> Array:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, argument)[0]

    return explicit, list(closed.consts)

"""The wrapper that holds every public numeric function to the rules of its models."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from kedict_jax.core.constraints import Covariance
from kedict_jax.core.pytree import is_valid, nodes, unwrap_fields
from kedict_jax.runtime.conditions import Failures, collecting, nan_unless, pass_on, raise_cause
from kedict_jax.runtime.derivatives import as_symmetric
from kedict_jax.runtime.jit import SMALL_PROGRAM, jit
from kedict_jax.runtime.mesh import on_devices
from kedict_jax.runtime.precision import float_type, is_float_array, map_floats, working_in
from kedict_jax.runtime.staging import namespace, to_host
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.trees import Packed
from kedict_jax.runtime.types import Tree

P = ParamSpec("P")
T = TypeVar("T")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Constant:
    """Carries a hashable value through `jax.jit`. Pickles of format 1 name it here."""

    value: Tree


def _has_nan(tree: Tree) -> bool:
    floats = filter(is_float_array, to_host(jax.tree.leaves(tree)))
    return any(namespace(x).isnan(x).any() for x in floats)


def _prepared(inputs: Packed[T], dtype: np.dtype) -> T:
    """The inputs in one dtype, with symmetric gradients in their symmetric matrices."""
    tree = map_floats(lambda x: jnp.asarray(x, dtype), inputs.unpack())
    for node in nodes(tree):
        unwrap_fields(node)
    matrices = {
        id(vars(node)[name])
        for node in nodes(tree)
        for name, constraint in node.field_constraints.items()
        if isinstance(constraint, Covariance)
    }
    return map_floats(lambda x: as_symmetric(x) if id(x) in matrices else x, tree)


def compiled(
    function: Callable[P, T], keeps_rows: bool = False, small: int = SMALL_PROGRAM
) -> Callable[P, T]:
    """Jit `function`, with its floats in one dtype and NaN for invalid parameters.

    One that `keeps_rows` has a result for each row of its last argument. `small` is as in `jit`.
    """

    def checked(inputs: Packed[Tree]) -> Packed[tuple[T, Failures]]:
        dtype = float_type(inputs.unpack())
        args, kwargs = _prepared(inputs, dtype)
        with collecting() as failures, working_in(dtype):
            result = function(*args, **kwargs)
        return Packed((nan_unless(is_valid((args, kwargs)), result), failures()))

    @functools.partial(jit, small=small)
    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> tuple[T, Failures]:
        return on_devices(checked, Packed((args, kwargs)), keeps_rows).unpack()

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        result, failures = run(*args, **kwargs)
        if failures.each:
            pass_on(failures)
            main = list(filter(is_float_array, jax.tree.leaves(result)))[:1]
            if not is_traced(main) and _has_nan(main) and not _has_nan((args, kwargs)):
                raise_cause(failures, lambda: jax.tree.leaves(run(*args, **kwargs)))
        return result

    return call

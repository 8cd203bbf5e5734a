"""The kind of device that a call runs on, which chooses tiles, chunks and compiler options."""

from typing import Any

import jax
from jax import Array
from jax.core import Tracer

from kedict_jax.runtime.types import Tree

# A tracer does not know its device. As a user context, this is part of every jit's cache key.
traced_for = jax.make_user_context(default_value=None)


def _placed(tree: Tree) -> list[Array]:
    return [x for x in jax.tree.leaves(tree) if isinstance(x, Array) and not isinstance(x, Tracer)]


def _platform_of(array: Array) -> str:
    devices: set[Any] = array.sharding.device_set  # JAX's `Device` is no valid type
    return next(iter(devices)).platform


def platform(tree: Tree = ()) -> str:
    """Where JAX computes with these arrays: beside a committed one, or on the default device."""
    if traced_for.value is not None:
        return traced_for.value
    if jax.default_backend() == "cpu":  # there is no other device
        return "cpu"
    for array in _placed(tree):
        if array.committed:
            return _platform_of(array)
    default = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(default, "platform", default)


def stays_on_device(value: Tree) -> bool:
    """Whether a trip through NumPy would wait for an accelerator, or undo the user's placement."""
    return any(array.committed or _platform_of(array) != "cpu" for array in _placed(value))

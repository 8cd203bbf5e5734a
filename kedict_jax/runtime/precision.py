"""The dtype that a call works in."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from kedict_jax.runtime.closures import is_closure
from kedict_jax.runtime.jit import jit
from kedict_jax.runtime.placement import platform
from kedict_jax.runtime.releases import enable_x64
from kedict_jax.runtime.staging import to_device, to_host
from kedict_jax.runtime.tracing import is_direct_call, is_traced
from kedict_jax.runtime.types import Num, Tree

T = TypeVar("T")

_working_type = contextvars.ContextVar[DTypeLike]("working_type", default=float)


def is_float_array(value: object) -> bool:
    return isinstance(value, Array | np.ndarray | np.generic) and jnp.issubdtype(
        value.dtype, jnp.floating
    )


@jit
def weakly_typed(values: Num) -> Array:
    # An indexed update keeps the weak type of its target; JAX has no public cast for this.
    blank = jnp.broadcast_to(0.0, values.shape)
    return blank.at[...].set(values.astype(blank.dtype))


def float_type(tree: Tree) -> np.dtype:
    """The dtype that the floats of a tree promote to."""
    return jnp.result_type(float, *filter(is_float_array, jax.tree.leaves(tree, is_closure)))


def working_type() -> np.dtype:
    """The dtype of the public call in progress, for a result that depends on no parameter."""
    return jnp.result_type(_working_type.get())


@contextlib.contextmanager
def working_in(dtype: DTypeLike) -> Iterator[None]:
    """Set the `working_type`. A derivative's rule, which JAX traces after the call, must too."""
    token = _working_type.set(dtype)
    try:
        yield
    finally:
        _working_type.reset(token)


def map_floats(function: Callable[[Array], Array], tree: T) -> T:
    """An array that comes twice is mapped once, and so stays one."""
    floats = {id(x): x for x in jax.tree.leaves(tree, is_closure) if is_float_array(x)}
    images = {key: function(x) for key, x in floats.items()}
    return jax.tree.map(lambda x: images.get(id(x), x), tree, is_leaf=is_closure)


def hosted(tree: T, dtype: DTypeLike) -> T:
    """The tree with its floats in one dtype, and its small arrays on the host."""
    return map_floats(lambda x: x if x.dtype == dtype else x.astype(dtype), to_host(tree))


def can_widen(inputs: Tree) -> bool:
    """Whether `in_float64` can serve: the call is direct, and its device has float64."""
    return is_direct_call() and not is_traced(inputs) and platform(inputs) in ("cpu", "gpu")


def in_float64(compute: Callable[[], T], dtype: DTypeLike = np.float32) -> T:
    """`compute()` with float64 turned on for its duration, and its result rounded to `dtype`."""
    with enable_x64(True):
        result = to_host(compute(), np.inf)
    return to_device(hosted(result, np.dtype(dtype)))

"""Algorithms that are written once, and run on the host or inside a trace.

On concrete input their loops are Python's and their small arrays NumPy's, so only the pieces that
evaluate a kernel are compiled. Once a value is traced, the same code builds JAX's loops.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from kedict_jax.runtime.closures import traced_once
from kedict_jax.runtime.functions import with_detached_functions
from kedict_jax.runtime.jit import jit
from kedict_jax.runtime.per_device import axes_of, varied
from kedict_jax.runtime.placement import platform
from kedict_jax.runtime.releases import constant_loop
from kedict_jax.runtime.tracing import is_direct_call, is_traced
from kedict_jax.runtime.types import Flag, Index, Num, Scalar, Tree

P = ParamSpec("P")
T = TypeVar("T")

# A larger array stays on its device, where compiled pieces read it without a copy.
LARGEST_ON_HOST = 2**16


def namespace(*arrays: object) -> ModuleType:
    """NumPy for values on the host, and `jax.numpy` if any is a JAX array."""
    for array in arrays:
        if not isinstance(array, np.ndarray | np.generic) and isinstance(array, Array):
            return jnp
    return np


def magnitude(x: Num) -> Num:
    """`abs`, whose result a type checker cannot infer for an array of either kind."""
    return x.__abs__()


def fits_on_host(value: object, largest: float = LARGEST_ON_HOST) -> bool:
    """Whether it is a concrete JAX array of numbers that is small, and not split over devices."""
    if isinstance(value, Tracer) or not isinstance(value, Array):
        return False
    return isinstance(value.dtype, np.dtype) and value.size <= largest and value.is_fully_replicated


def to_host(tree: T, largest: float = LARGEST_ON_HOST) -> T:
    """The tree with NumPy arrays in place of the JAX arrays that fit on the host."""
    return jax.tree.map(lambda x: np.asarray(x) if fits_on_host(x, largest) else x, tree)


@jit
def _copied(arrays: list[Num]) -> list[Num]:
    return arrays


def to_device(tree: Tree) -> Tree:
    """The tree with JAX arrays in place of NumPy's, as results have them."""
    leaves, structure = jax.tree.flatten(tree)
    # A compiled copy is ten times quicker than `device_put`, and scalars all share one shape.
    scalars = [i for i, leaf in enumerate(leaves) if _is_hosted(leaf) and not leaf.ndim]
    if len(scalars) > 2 and is_direct_call():
        for i, array in zip(scalars, _copied([leaves[i] for i in scalars]), strict=True):
            leaves[i] = array
    return jax.tree.unflatten(
        structure, [jax.device_put(x) if _is_hosted(x) else x for x in leaves]
    )


def _is_hosted(leaf: object) -> bool:
    return isinstance(leaf, np.ndarray | np.generic)


def detached(tree: T) -> T:
    """The tree without derivatives. Under `grad` alone its values are then concrete."""
    if is_direct_call():
        return tree
    tree = with_detached_functions(tree)
    return jax.tree.map(lambda x: _constant(x) if isinstance(x, Tracer) else x, tree)


def _constant(x: Array) -> Array:
    value = jax.lax.stop_gradient(x)  # which hands back any Python number that `grad` was given
    return value if hasattr(value, "shape") else jnp.asarray(value)


@contextlib.contextmanager
def nans_allowed() -> Iterator[None]:
    """For a search, which tries points where the loss is not finite and rejects them."""
    with np.errstate(all="ignore"), jax.debug_nans(False), jax.debug_infs(False):
        yield


def staged(algorithm: Callable[P, T]) -> Callable[P, T]:
    """Run `algorithm` on the host, or as one compiled program if an argument is traced."""
    whole = jit(algorithm)

    @functools.wraps(algorithm)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with nans_allowed(), traced_once():
            if not is_direct_call() and is_traced((args, kwargs)):
                return whole(*args, **kwargs)
            return algorithm(*args, **kwargs)

    return call


def runs_on_host(tree: Tree) -> bool:
    """Whether dense linear algebra on these arrays belongs on the host, where nothing compiles."""
    rows = max((len(x) for x in jax.tree.leaves(tree) if getattr(x, "ndim", 0)), default=0)
    return not is_traced(tree) and (rows**2 <= LARGEST_ON_HOST or platform(tree) == "cpu")


def dense(algorithm: Callable[P, T]) -> Callable[P, T]:
    """Like `staged`, for one that has no compiled pieces: it is all NumPy, or all one program."""
    whole = jit(algorithm)

    @functools.wraps(algorithm)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with nans_allowed():
            if runs_on_host((args, kwargs)):
                return algorithm(*to_host(args, np.inf), **to_host(kwargs, np.inf))
            return to_host(whole(*args, **kwargs))

    return call


def select(condition: Flag, chosen: T, other: T) -> T:
    """One of two trees of the same structure."""
    if not isinstance(condition, Tracer):
        return chosen if condition else other
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def cond(condition: Flag, chosen: Callable[[], T], other: Callable[[], T]) -> T:
    """Like `select`, but on the host the other tree is never computed."""
    if not isinstance(condition, Tracer):
        return chosen() if condition else other()
    return jax.lax.cond(condition, chosen, other)


def while_loop(goes_on: Callable[[T], Flag], step: Callable[[T], T], state: T) -> T:
    while is_direct_call() or not is_traced(state):
        if not goes_on(state):
            return state
        state = step(state)
    axes = axes_of(state)  # in a `shard_map`, a state cannot start to vary on the way
    start = varied(state, axes)
    return constant_loop(
        lambda: jax.lax.while_loop(goes_on, lambda s: varied(step(s), axes), start)
    )


def fori_loop(count: Index, step: Callable[[Tree, T], T], state: T) -> T:
    """`state = step(i, state)` for i = 0, ..., count − 1."""
    if not is_direct_call() and is_traced((count, state)):
        axes = axes_of((count, state))
        state = varied(state, axes)

        def advance(i: Num, state: T) -> T:
            return varied(step(i, state), axes)

        if isinstance(count, Tracer):
            return jax.lax.fori_loop(np.int32(0), count, advance, state)
        indices = np.arange(int(count), dtype=np.int32)  # a scan has a reverse derivative
        return jax.lax.scan(lambda state, i: (advance(i, state), None), state, indices)[0]
    for i in range(count):
        state = step(np.int32(i), state)
    return state


def map_loop(function: Callable[[Tree], T], items: Tree) -> T:
    """`function` of each row of a tree of arrays, with the results stacked."""
    if not is_direct_call() and is_traced(items):
        return jax.lax.map(function, items)
    return stacked([function(row_of(items, i)) for i in range(len(jax.tree.leaves(items)[0]))])


def stacked(trees: Sequence[T]) -> T:
    return jax.tree.map(lambda *rows: namespace(*rows).stack(rows), *trees)


def row_of(tree: T, index: Index) -> T:
    """One row of stacked results."""
    return jax.tree.map(lambda leaf: namespace(leaf, index).asarray(leaf)[index], tree)


def with_row(array: Num, index: Index, value: Scalar) -> Num:
    """The array with one row replaced. On the host it is overwritten."""
    if isinstance(array, Array) or namespace(index, value) is jnp:
        return jnp.asarray(array).at[index].set(value)
    array[index] = value
    return array

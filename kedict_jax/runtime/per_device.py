"""Calls inside a user's `jax.shard_map`, where each device works on its own numbers.

JAX types each value there by the mesh axes along which it varies. A loop that starts from zeros, a
constant branch and a custom derivative then all fail its checks. So a call's inputs lose that part
of their type, and its results get it back. That is sound for a program that never communicates.
"""

from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import get_abstract_mesh

from kedict_jax.runtime.releases import broadcast_over, varying_axes, with_varying_axes
from kedict_jax.runtime.types import Num, Tree

T = TypeVar("T")
Axes = frozenset[Hashable]

# The identity, from a value that varies along the axes `old` to one that varies along `new`.
_retyped = Primitive("retyped")
_retyped.def_impl(lambda x, old, new: x)
_retyped.def_abstract_eval(lambda x, old, new: with_varying_axes(x, new, get_abstract_mesh()))
mlir.register_lowering(_retyped, lambda context, x, old, new: [x])
batching.defvectorized(_retyped)
ad.deflinear2(_retyped, lambda cotangent, _, old, new: [_retyped.bind(cotangent, old=new, new=old)])


def axes_of(tree: Tree) -> Axes:
    """The axes along which any leaf varies. There are none outside a `shard_map`."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Tracer))
    return frozenset().union(*(varying_axes(jax.typeof(leaf)) for leaf in tracers))


def _map_tracers(function: Callable[[Array], Array], tree: T) -> T:
    return jax.tree.map(lambda x: function(x) if isinstance(x, Tracer) else x, tree)


def varied(tree: T, axes: Axes) -> T:
    """The same numbers, as each device's own. A gradient in them is not summed over devices."""

    def own(leaf: Num) -> Num:
        missing = tuple(sorted(axes - axes_of(leaf), key=get_abstract_mesh().axis_names.index))
        return broadcast_over(jnp.asarray(leaf), missing) if missing else leaf

    return jax.tree.map(own, tree) if axes else tree


def varied_like(function: Callable[[T], Tree], argument: T) -> T:
    """An argument at which the gradient of `function` is each device's own, and not their sum."""
    if not get_abstract_mesh().manual_axes:
        return argument
    return varied(argument, axes_of(function(argument)))


def as_local(tree: T, axes: Axes) -> T:
    """The tree as if no device but this one existed."""
    return _map_tracers(lambda x: _retyped.bind(varied(x, axes), old=axes, new=frozenset()), tree)


def as_varying(tree: T, axes: Axes) -> T:
    """Undoes `as_local`, for what was computed from its result."""
    return _map_tracers(lambda leaf: _retyped.bind(leaf, old=frozenset(), new=axes), tree)

"""Plain functions as fields of a pytree."""

import importlib
import sys
from collections.abc import Callable
from typing import TypeVar

import jax

from kedict_jax.runtime.types import Tree

T = TypeVar("T")


@jax.tree_util.register_static
class Function:
    """A callable with no leaves. Two are equal trees if they hold the same function.

    Compiled code never holds one: `closures.py` traces it at each call. If it `is_detached`,
    no derivative then reaches what it closes over.
    """

    def __init__(self, func: Tree, is_detached: bool = False) -> None:
        self.func, self.is_detached = func, is_detached
        try:
            self._hash, self._identity = hash(func), func
        except TypeError:  # such as a dataclass of arrays, whose == has no truth value
            self._hash = self._identity = id(func)
        self.is_importable = getattr(sys.modules.get(self._module), repr(self), None) is func
        self.is_stateless = self.is_importable and self._module.startswith(("jax.", "kedict_jax."))

    @property
    def _module(self) -> str:
        return getattr(self.func, "__module__", None) or ""

    def __call__(self, *args: Tree) -> Tree:
        return self.func(*args)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Function):
            return False
        if self.func is None or other.func is None:
            return True
        mine, theirs = ((f._hash, f.is_detached, f._identity) for f in (self, other))
        return mine == theirs

    def __repr__(self) -> str:
        return getattr(self.func, "__name__", type(self.func).__name__)

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        """By name where possible: JAX's own functions fail to pickle, or lose their identity."""
        if self.is_importable:
            return _imported, (self._module, repr(self))
        return Function, (self.func,)


# Matches every function, in a tree that need only be shaped like a model.
ANY_FUNCTION = Function(None)


def _imported(module: str, name: str) -> Function:
    return Function(getattr(importlib.import_module(module), name))


def as_callable(function: object, name: str) -> Callable[..., Tree]:
    """A callable pytree: a plain function becomes one that has no leaves."""
    if not callable(function):
        raise TypeError(f"{name} must be callable, got {function!r:.80}")
    return Function(function) if jax.tree_util.all_leaves([function]) else function


def has_state(node: object) -> bool:
    """Whether it is a user's function, which may read anything."""
    return type(node) is Function and not node.is_stateless and node.func is not None


def with_detached_functions(tree: T) -> T:
    """The tree with no derivatives in what its functions close over."""
    return jax.tree.map(
        lambda node: Function(node.func, True) if has_state(node) else node, tree, is_leaf=has_state
    )

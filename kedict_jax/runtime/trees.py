"""Any pytree as its numbers and the rest, so that it can pass a boundary that takes arrays only."""

import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.tree_util import PyTreeDef

from kedict_jax.runtime.types import Num, Tree

T = TypeVar("T")

_NUMBERS = (np.ndarray, float, np.generic, Array)


class Layout(NamedTuple):
    """A tree without its numbers."""

    structure: PyTreeDef
    # For each leaf None, or its type and value. The type tells True from 1.
    others: tuple[tuple[type, Hashable] | None, ...]
    places: tuple[int, ...] | None = None  # of the tree's numbers, if some of them are one

    def filled(self, numbers: Sequence[Num]) -> Tree:
        rest = iter(numbers if self.places is None else [numbers[i] for i in self.places])
        return self.structure.unflatten([next(rest) if x is None else x[1] for x in self.others])


@jax.tree_util.register_pytree_node_class
class Packed(Generic[T]):
    """A tree whose arrays and floats alone are leaves. All else, such as functions, is static."""

    __slots__ = ("layout", "numbers")

    def __init__(self, tree: T) -> None:
        leaves, structure = jax.tree.flatten(tree)
        self.numbers: list[Tree] = [x for x in leaves if isinstance(x, _NUMBERS)]
        others = [None if isinstance(x, _NUMBERS) else (type(x), x) for x in leaves]
        self.layout = Layout(structure, tuple(others))

    def unpack(self) -> T:
        return self.layout.filled(self.numbers)

    def tree_flatten(self) -> tuple[list[Num], Layout]:
        return self.numbers, self.layout

    @classmethod
    def tree_unflatten(cls, layout: Layout, numbers: Iterable[Num]) -> "Packed[T]":
        packed = object.__new__(cls)
        packed.layout, packed.numbers = layout, list(numbers)
        return packed


def shared(tree: T) -> Packed[T]:
    """`Packed`, with one leaf for a tracer that comes twice, so that it is one beyond a boundary.

    By that a rule knows that a kernel holds the very measure that it is integrated under.
    """
    packed = Packed(tree)
    keys = [id(x) if isinstance(x, Tracer) else ~i for i, x in enumerate(packed.numbers)]
    distinct = dict(zip(keys, packed.numbers, strict=True))
    if len(distinct) == len(keys):
        return packed
    places = {key: i for i, key in enumerate(distinct)}
    layout = packed.layout._replace(places=tuple(places[key] for key in keys))
    return Packed.tree_unflatten(layout, distinct.values())


def map_numbers(function: Callable[..., Tree], *trees: T) -> T:
    """`jax.tree.map` over the arrays and floats alone."""
    return jax.tree.map(function, *map(Packed, trees)).unpack()


def signature(tree: Tree) -> Hashable:
    """All that is static about a tree: its structure, settings and shapes."""
    packed = Packed(tree)
    return packed.layout, tuple(map(np.shape, packed.numbers))


def equal_trees(a: Tree, b: Tree) -> Array | bool:
    """False if the trees differ statically, and otherwise whether their numbers agree."""
    if signature(a) != signature(b):
        return False
    pairs = zip(Packed(a).numbers, Packed(b).numbers, strict=True)
    return functools.reduce(operator.and_, (jnp.all(x == y) for x, y in pairs), True)

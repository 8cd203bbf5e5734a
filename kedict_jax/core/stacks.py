"""Sequences of kernels or measures whose like members are stacked, and so compile once."""

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.compiled import Constant
from kedict_jax.core.fields import static
from kedict_jax.core.pytree import Pytree, brief
from kedict_jax.runtime.precision import is_float_array, weakly_typed
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.trees import Packed, map_numbers, signature
from kedict_jax.runtime.types import Num, Tree

# A longer sequence is stored stacked, since every leaf adds to the time of each call.
LONGEST_TUPLE = 32


class Group(NamedTuple):
    """Like members with a leading axis on every leaf, and their places in the sequence."""

    stacked: Tree
    places: tuple[int, ...]

    def member(self, row: Array | int) -> Tree:
        """The member at one row of the stack."""
        return map_numbers(lambda leaf: leaf[row], self.stacked)

    def map(self, function: Callable[..., Tree], *arguments: Tree) -> Tree:
        """`function(member, *arguments at its row)`, stacked."""

        def one(member: Tree, *rest: Tree) -> Tree:
            return Packed(function(member.unpack(), *rest))

        return jax.vmap(one, axis_size=len(self.places))(Packed(self.stacked), *arguments).unpack()

    def split(self, label: Callable[[int], Hashable]) -> list["Group"]:
        """One group for each label of a place."""
        rows: dict[Hashable, list[int]] = {}
        for row, place in enumerate(self.places):
            rows.setdefault(label(place), []).append(row)
        if len(rows) == 1:
            return [self]
        return [
            Group(
                map_numbers(operator.itemgetter(np.array(chosen)), self.stacked),
                tuple(self.places[row] for row in chosen),
            )
            for chosen in rows.values()
        ]


class Stack(Pytree):
    """A sequence stored as groups of stacked members, which reads like a tuple."""

    groups: tuple[Tree, ...]
    places: tuple[tuple[int, ...], ...] = static()

    stacks_members = True

    def __setstate__(self, state: dict[str, Tree]) -> None:
        """Pickles of format 1 hold each leaf that is no number in a `Constant`."""

        def is_wrapped(leaf: object) -> bool:
            return isinstance(leaf, Constant)

        groups = jax.tree.map(
            lambda x: x.value if is_wrapped(x) else x, state["groups"], is_leaf=is_wrapped
        )
        vars(self).update(state, groups=groups)

    def __len__(self) -> int:
        return sum(map(len, self.places))

    def __getitem__(self, index: int | slice) -> Tree:
        place = range(len(self))[index]
        if isinstance(place, range):
            return tuple(self[i] for i in place)
        group = next(group for group in grouped(self) if place in group.places)
        return group.member(group.places.index(place))

    def __iter__(self) -> Iterator[Tree]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return f"[{brief(self[0])}, ... {len(self)} in all]"


Members = tuple[Tree, ...] | Stack


def _stack(*leaves: Num) -> Array:
    if is_traced(leaves):
        return jnp.stack(leaves)
    stacked = np.stack(leaves)  # on the host, where many operands need no compilation
    if not is_float_array(stacked):
        return jnp.asarray(stacked)
    if all(jax.typeof(leaf).weak_type for leaf in leaves):
        return weakly_typed(stacked)
    return jnp.asarray(stacked, jnp.result_type(*leaves))


def grouped(members: Members) -> list[Group]:
    """The members in groups of one structure, each with its leaves stacked."""
    if isinstance(members, Stack):
        return list(map(Group, members.groups, members.places))
    alike: dict[Hashable, list[int]] = {}
    for place, member in enumerate(members):
        alike.setdefault(signature(member), []).append(place)
    return [
        Group(map_numbers(_stack, *(members[i] for i in places)), tuple(places))
        for places in alike.values()
    ]


def examples(members: Members) -> Sequence[Tree]:
    """Members that between them show every structure in the sequence."""
    return (
        [group.member(0) for group in grouped(members)] if isinstance(members, Stack) else members
    )


def regrouped(members: Members, stacked: Sequence[Tree]) -> Members:
    """A sequence stored like `members`, from new contents for each of its groups."""
    stack = Stack(tuple(stacked), tuple(g.places for g in grouped(members)))
    return stack if isinstance(members, Stack) else tuple(stack)


def map_members(function: Callable[[Tree], Array], members: Members) -> Array:
    """`function` of each member, stacked in order."""
    groups = grouped(members)
    order = np.argsort(np.concatenate([group.places for group in groups]))
    return jnp.concatenate([group.map(function) for group in groups])[order]


def sizes_of(members: Members, size: Callable[[Tree], int]) -> tuple[int, ...]:
    """A static property of each member."""
    if not isinstance(members, Stack):
        return tuple(map(size, members))
    sizes = np.zeros(len(members), int)
    for group in grouped(members):
        sizes[list(group.places)] = size(group.member(0))
    return tuple(sizes.tolist())


def block_indices(sizes: Sequence[int], places: Sequence[int]) -> np.ndarray:
    """The coordinates of equally long blocks, one row for each of `places`."""
    starts = np.cumsum([0, *sizes])[list(places)]
    return starts[:, None] + np.arange(sizes[places[0]])


def as_members(value: Tree, kind: type, name: str) -> Members:
    """From a sequence, or from one object that `jax.vmap` has given a leading axis."""
    if isinstance(value, Stack):
        return value
    if isinstance(value, kind):
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(value)}
        if len(lengths) != 1 or () in lengths:
            raise ValueError(f"{name} must be a sequence, or one object stacked by jax.vmap")
        return Stack((value,), (tuple(range(lengths.pop()[0])),))
    members = tuple(value)
    if not members:
        raise ValueError(f"{name} must not be empty")
    for member in members:
        if not isinstance(member, kind):
            raise TypeError(f"{name} must each be a {kind.__name__}, got {member!r:.80}")
    if len(members) <= LONGEST_TUPLE:
        return members
    return Stack(*map(tuple, zip(*grouped(members), strict=True)))

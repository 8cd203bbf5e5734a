"""Any pytree as named parameters, and the map to valid ones from a vector of free coordinates."""

import fnmatch
import functools
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from kedict_jax.core.arrays import as_float
from kedict_jax.core.constraints import (
    Between,
    Constraint,
    Location,
    MoveContext,
    NonNegative,
    Positive,
    Probability,
    Real,
)
from kedict_jax.core.fields import static
from kedict_jax.core.pytree import KeyPath, Pytree, owners, rebuilt
from kedict_jax.linalg.dense import matmul
from kedict_jax.runtime.closures import is_closure
from kedict_jax.runtime.functions import ANY_FUNCTION, has_state
from kedict_jax.runtime.staging import namespace, to_host
from kedict_jax.runtime.types import Num, Tree

Fixed = str | Iterable[str]
Bounds = Mapping[str, tuple[float | None, float | None]]

_UNCONSTRAINED = Real()


def as_patterns(fixed: Fixed) -> tuple[str, ...]:
    return (fixed,) if isinstance(fixed, str) else tuple(fixed)


def dotted(path: KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _is_function(node: object) -> bool:
    """Kept whole among the leaves, where compiled code finds it and no search moves it."""
    return has_state(node) or is_closure(node) or node is ANY_FUNCTION


def _is_numeric(leaf: object) -> bool:
    if isinstance(leaf, Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.number)
    return type(leaf) in (int, float)


def _can_move(leaf: object) -> bool:
    """Unsigned integers are counters, or random keys of the older constraint."""
    return not (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.unsignedinteger))


def _matching(names: dict[int, str], pattern: str, argument: str) -> list[int]:
    """The leaves that `pattern` or a parent names. In it * is a wildcard, and a[0] means a.0."""
    plain = re.sub(r"\[['\"]?([^\]'\"]*)['\"]?\]", r".\1", str(pattern)).lstrip(".")
    places = [
        place
        for place, name in names.items()
        if fnmatch.fnmatchcase(name, plain) or fnmatch.fnmatchcase(name, plain + ".*")
    ]
    if not places:
        raise ValueError(
            f"{argument}: {pattern!r} matches no parameter; the model has "
            f"{', '.join(names.values()):.600}"
        )
    return places


def _narrowed(constraint: Constraint, name: str, low: float | None, high: float | None) -> Between:
    if type(constraint) not in (Real, Location, Positive, NonNegative, Probability, Between):
        raise ValueError(f"bounds: {name} is tied to other numbers and takes no bounds")
    floor = getattr(
        constraint, "low", 0.0 if isinstance(constraint, Positive | Probability) else -np.inf
    )
    ceiling = getattr(constraint, "high", 1.0 if isinstance(constraint, Probability) else np.inf)
    return Between(
        floor if low is None else max(floor, float(low)),
        ceiling if high is None else min(ceiling, float(high)),
    )


class Slot(NamedTuple):
    """One free leaf: its place among all leaves, and the places of its owner's other fields."""

    place: int
    name: str
    constraint: Constraint
    siblings: tuple[tuple[str, int | None], ...]


class Parameters(Pytree):
    """The leaves of a model, of which those in `slots` are free.

    Searches see two flat vectors: the `values` of the free leaves, and unconstrained coordinates
    that `constrain` maps to values. With a `basis`, coordinates are multiples of its columns.
    """

    leaves: list[Tree]
    structure: jax.tree_util.PyTreeDef = static()
    slots: tuple[Slot, ...] = static()
    basis: Num | None = None

    @classmethod
    def of(cls, model: Tree, fixed: Fixed = (), bounds: Bounds | None = None) -> Self:
        pairs, structure = jax.tree.flatten_with_path(model, _is_function)
        leaves = [leaf for _, leaf in pairs]
        places = {path: place for place, (path, _) in enumerate(pairs)}
        names = {
            place: dotted(path) for path, place in places.items() if _is_numeric(leaves[place])
        }
        held = {i for pattern in as_patterns(fixed) for i in _matching(names, pattern, "fixed")}
        constraints = {path: node.field_constraints for path, node in owners(model)}

        slots = {}
        for place, name in names.items():
            if place in held or not _can_move(leaves[place]):
                continue
            leaves[place] = as_float(leaves[place], name or "model")
            path = pairs[place][0]
            fields = constraints.get(path[:-1], {}) if path else {}
            constraint = fields.get(path[-1].name, _UNCONSTRAINED) if fields else _UNCONSTRAINED
            keys = {field: (*path[:-1], jax.tree_util.GetAttrKey(field)) for field in fields}
            siblings = tuple((field, places.get(key)) for field, key in keys.items())
            slots[place] = Slot(place, name, constraint, siblings)

        for pattern, (low, high) in (bounds or {}).items():
            for place in slots.keys() & _matching(names, pattern, "bounds"):
                constraint = _narrowed(slots[place].constraint, names[place], low, high)
                constraint.check(f"bounds: the start of {names[place]}", leaves[place], {})
                slots[place] = slots[place]._replace(constraint=constraint)
        return cls(leaves, structure, tuple(slots.values()))

    @property
    def start(self) -> list[Tree]:
        """The free leaves."""
        return [self.leaves[slot.place] for slot in self.slots]

    @property
    def blanks(self) -> list[Tree]:
        """Stand-ins for the leaves, which hold nothing."""
        return [ANY_FUNCTION if _is_function(leaf) else None for leaf in self.leaves]

    @property
    def model(self) -> Tree:
        return self.structure.unflatten(self.leaves)

    @property
    def values(self) -> Num:
        return flattened(self.start)

    @property
    def origin(self) -> Num:
        """The coordinates that `constrain` maps to the present values."""
        if self.basis is not None:
            return namespace(self.basis).zeros_like(self.basis[0])
        return flattened([slot.constraint.origin(self.leaves[slot.place]) for slot in self.slots])

    def with_basis(self, basis: Num | None) -> Self:
        return rebuilt(self, basis=basis)

    def with_leaves(self, free: Iterable[Tree], others: Iterable[Tree] | None = None) -> Self:
        leaves = list(self.leaves if others is None else others)
        for slot, leaf in zip(self.slots, free, strict=True):
            leaves[slot.place] = leaf
        return rebuilt(self, leaves=leaves)

    def split(self, vector: Num) -> list[Tree]:
        """A flat vector as arrays shaped and typed like the free leaves."""
        parts, offset = [], 0
        for leaf in self.start:
            parts.append(vector[offset : offset + leaf.size].reshape(leaf.shape).astype(leaf.dtype))
            offset += leaf.size
        return parts

    def at(self, values: Num) -> Self:
        """The same parameters with other values."""
        return self.with_leaves(self.split(values))

    def typed(self, dtype: DTypeLike, everywhere: bool = False) -> Self:
        """With `dtype` for the free leaves that came from Python numbers, or `everywhere`."""
        types = [dtype if everywhere or jax.typeof(x).weak_type else x.dtype for x in self.start]
        hosted = to_host(self.start, np.inf)
        return self.with_leaves(map(lambda x, t: namespace(x).asarray(x, t), hosted, types))

    def constrain(self, coordinates: Num) -> Self:
        """The parameters at any real coordinates, each valid by construction."""
        if self.basis is not None:
            coordinates = self.with_basis(None).origin + matmul(self.basis, coordinates)
        moved = list(self.leaves)
        is_free = [False] * len(moved)
        for slot in self.slots:
            is_free[slot.place] = True
        for slot, u in zip(self.slots, self.split(coordinates), strict=True):
            context = MoveContext(
                *(
                    {name: None if i is None else table[i] for name, i in slot.siblings}
                    for table in (self.leaves, moved, is_free)
                )
            )
            start = self.leaves[slot.place]
            moved[slot.place] = slot.constraint.move(start, u, context).astype(start.dtype)
        return rebuilt(self, leaves=moved)

    def free_leaves_of(self, other: Tree) -> list[Tree]:
        """The leaves at the free places of a model of the same structure."""
        leaves = self.structure.flatten_up_to(other)
        return [leaves[slot.place] for slot in self.slots]


def flattened(arrays: list[Tree]) -> Num:
    """One vector, in the widest of the arrays' dtypes."""
    if not arrays:
        return np.zeros(0, np.float32)
    dtype = functools.reduce(np.promote_types, (array.dtype for array in arrays))
    return namespace(*arrays).concatenate([array.ravel().astype(dtype) for array in arrays])

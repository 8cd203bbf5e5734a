"""Any pytree as a set of named parameters with free coordinates."""

import fnmatch
import re
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_float
from kedict_jax.core.kinds import (
    Between,
    Kind,
    Location,
    Move,
    NonNegative,
    Positive,
    Probability,
    Real,
)
from kedict_jax.core.pytree import KeyPath, owners

Fixed = str | Iterable[str]
Bounds = Mapping[str, tuple[float | None, float | None]]


def as_patterns(fixed: Fixed) -> tuple[str, ...]:
    return (fixed,) if isinstance(fixed, str) else tuple(fixed)


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.number)
    return type(leaf) in (int, float)


def dotted(path: KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _matches(name: str, pattern: str) -> bool:
    """Whether `pattern`, in which * is a wildcard and a[0] means a.0, names it or a parent."""
    pattern = re.sub(r"\[['\"]?([^\]'\"]*)['\"]?\]", r".\1", pattern).lstrip(".")
    return fnmatch.fnmatchcase(name, pattern) or fnmatch.fnmatchcase(name, pattern + ".*")


class Parameters:
    """The numeric leaves of a model that are not fixed, and the map to them from real arrays."""

    def __init__(self, model: Any, fixed: Fixed = (), bounds: Bounds | None = None) -> None:
        pairs, self._structure = jax.tree.flatten_with_path(model)
        self._leaves: dict[KeyPath, Any] = dict(pairs)
        self._owners = dict(owners(model))
        self._names = {path: dotted(path) for path, leaf in pairs if _is_numeric(leaf)}
        self._free = dict.fromkeys(self._names, True)
        for pattern in as_patterns(fixed):
            self._free.update(dict.fromkeys(self._select(pattern, "fixed"), False))
        self.paths = [path for path, free in self._free.items() if free]
        for path in self.paths:
            self._leaves[path] = as_float(self._leaves[path], self._names[path] or "model")
        self._bounded: dict[KeyPath, Kind] = {}
        for pattern, (low, high) in (bounds or {}).items():
            for path in self._select(pattern, "bounds"):
                if self._free[path]:
                    self._bound(path, low, high)

    def _bound(self, path: KeyPath, low: float | None, high: float | None) -> None:
        kind, name = self._kind(path), self._names[path]
        if type(kind) not in (Real, Location, Positive, NonNegative, Probability, Between):
            raise ValueError(f"bounds: {name} is tied to other numbers and takes no bounds")
        floor = getattr(kind, "low", 0.0 if isinstance(kind, Positive | Probability) else -np.inf)
        ceiling = getattr(kind, "high", 1.0 if isinstance(kind, Probability) else np.inf)
        self._bounded[path] = Between(
            floor if low is None else max(floor, float(low)),
            ceiling if high is None else min(ceiling, float(high)),
        )
        self._bounded[path].check(f"bounds: the start of {name}", self._leaves[path], {})

    def _select(self, pattern: str, argument: str) -> list[KeyPath]:
        paths = [path for path, name in self._names.items() if _matches(name, str(pattern))]
        if not paths:
            raise ValueError(
                f"{argument}: {pattern!r} matches no parameter; the model has "
                f"{', '.join(self._names.values()):.600}"
            )
        return paths

    def is_free(self, name: str) -> bool:
        """Whether the parameter of this name moves without bounds of its own."""
        return any(self._names[path] == name and path not in self._bounded for path in self.paths)

    def _kind(self, path: KeyPath) -> Kind:
        owner = self._owners.get(path[:-1]) if path else None
        kind = owner._kinds.get(path[-1].name, Real()) if owner is not None else Real()
        return self._bounded.get(path, kind)

    @property
    def start(self) -> list[Array]:
        return [self._leaves[path] for path in self.paths]

    def settle_types(self, dtype: Any) -> None:
        """Give `dtype` to the leaves that came from Python numbers."""
        for path in self.paths:
            if jax.typeof(self._leaves[path]).weak_type:
                self._leaves[path] = jnp.asarray(self._leaves[path], dtype)

    def origin(self) -> list[Array]:
        """The coordinates of the model as it was given."""
        return [self._kind(path).origin(self._leaves[path]) for path in self.paths]

    def values(self, coordinates: Iterable[Array]) -> list[Array]:
        """The free leaves at any real coordinates, each valid by construction."""
        moved = dict(self._leaves)
        for path, u in zip(self.paths, coordinates, strict=True):
            start = self._leaves[path]
            owner = self._owners.get(path[:-1])
            names = owner._kinds if owner is not None else {}
            keys = {name: (*path[:-1], jax.tree_util.GetAttrKey(name)) for name in names}
            tables: list[dict[KeyPath, Any]] = [self._leaves, moved, self._free]
            context = Move(*({name: t.get(key) for name, key in keys.items()} for t in tables))
            moved[path] = self._kind(path).move(start, u.astype(start.dtype), context)
            moved[path] = moved[path].astype(start.dtype)
        return [moved[path] for path in self.paths]

    def model(self, values: Iterable[Any]) -> Any:
        """The model with these free leaves."""
        leaves = self._leaves | dict(zip(self.paths, values, strict=True))
        return jax.tree.unflatten(self._structure, leaves.values())

    def shaped_like_model(self, values: Iterable[Any]) -> Any:
        """The model's structure with these free leaves, and None in place of all others."""
        leaves = dict.fromkeys(self._leaves) | dict(zip(self.paths, values, strict=True))
        return jax.tree.unflatten(self._structure, leaves.values())

    def taken_from(self, other: Any) -> list[Array]:
        """The free leaves of a model of the same structure."""
        leaves = dict(jax.tree.leaves_with_path(other))
        return [leaves[path] for path in self.paths]

    def placed_in(self, other: Any, values: Iterable[Any]) -> Any:
        """A model of the same structure, with these values for its free leaves."""
        leaves = dict(jax.tree.leaves_with_path(other)) | dict(zip(self.paths, values, strict=True))
        return jax.tree.unflatten(self._structure, leaves.values())

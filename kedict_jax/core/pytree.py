"""The frozen dataclass behind every kernel, measure and result."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_float, evaluated_now
from kedict_jax.core.constraints import Constraint, Square
from kedict_jax.core.fields import (
    between,
    nonnegative,
    parameter,
    positive,
    positive_definite,
    positive_semi_definite,
    real,
    simplex,
    static,
)
from kedict_jax.core.staging import is_traced

KeyPath = tuple[Any, ...]
T = TypeVar("T")


# Not declared frozen: mypy would then give an inherited `Parameter` the type of its argument.
@dataclass_transform(
    eq_default=False,
    field_specifiers=(
        between,
        nonnegative,
        parameter,
        positive,
        positive_definite,
        positive_semi_definite,
        real,
        simplex,
        static,
    ),
)
class Pytree:
    """Subclasses become frozen dataclasses and JAX pytrees.

    The constructor converts and checks the fields that declare a constraint. JAX rebuilds objects
    without it, since gradients and optimiser states have the same structure but break the rules.
    `jax.tree_util.register_dataclass` reruns the checks, and can confuse classes with equal fields.
    """

    # Fields that hold a scalar, or one value for each coordinate.
    per_coordinate: ClassVar[tuple[str, ...]] = ()
    stacks_members: ClassVar[bool] = False
    field_constraints: ClassVar[dict[str, Constraint]]
    dynamic_fields: ClassVar[tuple[str, ...]]
    _static: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        own_init = "__init__" in vars(cls)
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False, init=not own_init)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        cls.field_constraints = {
            f.name: f.metadata["constraint"] for f in fields if "constraint" in f.metadata
        }
        cls._static = tuple(f.name for f in fields if f.metadata.get("static"))
        cls.dynamic_fields = tuple(f.name for f in fields if f.name not in cls._static)
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    def __post_init__(self) -> None:
        if not self.field_constraints and type(self).validate is Pytree.validate:
            return
        fields = vars(self)
        defaults = {f.name: f.default for f in dataclasses.fields(self)}  # type: ignore[arg-type]
        given = [
            n for n in self.field_constraints if fields[n] is not None or defaults[n] is not None
        ]
        for name in given:
            fields[name] = as_float(fields[name], name)
            if isinstance(self.field_constraints[name], Square):
                fields[name] = _as_square(fields[name], name)
        with evaluated_now():
            fields.update(self.validate() or {})
        for name in given:
            self.field_constraints[name].check(
                f"{type(self).__name__}: {name}", fields[name], fields
            )

    def validate(self) -> dict[str, Any] | None:
        """Check shapes and static fields; may return fields to store in a standard form."""
        return None

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, checked like a new object."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        fields = vars(self)
        return [fields[n] for n in self.dynamic_fields], tuple([fields[n] for n in self._static])

    def _flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children, settings = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, self.dynamic_fields)
        return list(zip(keys, children, strict=True)), settings

    @classmethod
    def _unflatten(cls, settings: tuple[Any, ...], children: Iterable[Any]) -> Self:
        node = object.__new__(cls)
        vars(node).update(
            zip(cls._static + cls.dynamic_fields, (*settings, *children), strict=True)
        )
        return node

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        names = (f.name for f in sorted(fields, key=lambda f: f.kw_only is True) if f.repr)
        shown = (f"{n}={brief(vars(self)[n])}" for n in names if vars(self)[n] is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def unchecked(cls: type[T], fields: dict[str, Any]) -> T:
    """An object from fields that are valid by construction, with no conversion or check."""
    node = object.__new__(cls)
    vars(node).update(fields)
    return node


def rebuilt(node: T, **changes: Any) -> T:
    """Like `replace`, but `unchecked`."""
    return unchecked(type(node), vars(node) | changes)


def _as_square(value: Array, name: str) -> Array:
    if value.ndim == 0:
        with jax.ensure_compile_time_eval():
            return value.reshape(1, 1)
    if value.ndim != 2 or value.shape[0] != value.shape[1] or value.size == 0:
        raise ValueError(f"{name} must be a square matrix, got shape {value.shape}")
    return value


def brief(value: Any) -> str:
    """A few digits of a small array, and only the type of a large or traced one."""
    if isinstance(value, Array | np.ndarray):
        if value.size > 9 or is_traced(value):
            return f"{value.dtype}{list(value.shape)}"
        return brief(np.asarray(value).tolist())
    if type(value) in (list, tuple):
        items = [brief(item) for item in value[:9]] + ["..."] * (len(value) > 9)
        return f"[{', '.join(items)}]"
    if isinstance(value, float):
        return f"{value:.6g}"
    return getattr(value, "__name__", None) or repr(value)


def owners(tree: Any, prefix: KeyPath = ()) -> Iterator[tuple[KeyPath, Pytree]]:
    """Every `Pytree` inside a tree with its path, parents first."""
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=lambda x: isinstance(x, Pytree)):
        if isinstance(node, Pytree):
            yield prefix + path, node
            for key, child in node._flatten_with_keys()[0]:
                yield from owners(child, (*prefix, *path, key))


def nodes(tree: Any) -> Iterator[Pytree]:
    return (node for _, node in owners(tree))


def map_per_coordinate(function: Callable[[Array], Array], tree: T) -> T:
    """Apply `function` to each parameter that has one value for each coordinate."""
    stacks = [path for path, node in owners(tree) if node.stacks_members]
    paths = {
        (*path, jax.tree_util.GetAttrKey(name))
        for path, node in owners(tree)
        for name in node.per_coordinate
        if not any(path[: len(stack)] == stack for stack in stacks)
    }
    return jax.tree.map_with_path(
        lambda path, leaf: function(leaf) if path in paths and jnp.ndim(leaf) == 1 else leaf, tree
    )


def is_valid(tree: Any) -> Array | bool:
    """Whether every declared parameter in a tree meets its rule."""
    valid: Array | bool = True
    for node in nodes(tree):
        fields = jax.lax.stop_gradient({name: vars(node)[name] for name in node.field_constraints})
        for name, constraint in node.field_constraints.items():
            if fields[name] is not None:
                valid &= jnp.all(constraint.holds(fields[name], fields, jnp))
    return valid

"""The frozen dataclass behind every kernel, measure and result."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_float, unwrapped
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
    static_unless_array,
)
from kedict_jax.runtime.tracing import evaluated_now, is_traced
from kedict_jax.runtime.types import Tree

KeyPath = jax.tree_util.KeyPath
T = TypeVar("T")

_MOST_SHOWN = 9  # entries in a repr: enough for a 3 x 3 matrix


# Not declared frozen: mypy would then give an inherited `Parameter` the type of its argument.
@dataclass_transform(
    eq_default=False,
    field_specifiers=(
        dataclasses.field,
        between,
        nonnegative,
        parameter,
        positive,
        positive_definite,
        positive_semi_definite,
        real,
        simplex,
        static,
        static_unless_array,
    ),
)
class Pytree:
    """The base of kernels, measures and models: a subclass is a frozen dataclass and a pytree.

    A subclass declares its fields with `real`, `positive`, `static` and the like, and may override
    `validate` and `per_coordinate`. The constructor converts and checks the fields that declare a
    constraint. JAX rebuilds objects without it, since gradients and optimiser states have the same
    structure but break the constraints.

    Attributes:
        per_coordinate: The fields that hold a scalar or one value for each coordinate, and so are
            indexed when a kernel or a measure is split into coordinates.
        stacks_members: Whether the leaves' first axis runs over members, and not over coordinates.
        field_constraints: The constraint of each field that declares one; set for each subclass.
        dynamic_fields: The names of the fields that are not static; set for each subclass.

    Examples:
        >>> class Decay(core.Pytree):
        ...     rate: core.Parameter = core.positive()
        >>> jax.grad(lambda model: model.rate**2)(Decay(3))
        Decay(rate=6)
    """

    per_coordinate: ClassVar[tuple[str, ...]] = ()
    stacks_members: ClassVar[bool] = False
    field_constraints: ClassVar[dict[str, Constraint]]
    dynamic_fields: ClassVar[tuple[str, ...]]
    _static: ClassVar[tuple[str, ...]]
    _promoted: ClassVar[tuple[str, ...]] = ()  # an object's static fields that are leaves after all

    def __init_subclass__(cls, **kwargs: object) -> None:
        # `jax.tree_util.register_dataclass` would rerun the checks, and can confuse classes with
        # equal fields.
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
        unwrap_fields(self)
        if promoted := tuple(
            n for n in self._static if n in self.field_constraints and isinstance(fields[n], Array)
        ):
            fields["_promoted"] = promoted
        given = [
            n
            for n in self.field_constraints
            if not self.is_setting(n) and (fields[n] is not None or defaults[n] is not None)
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

    def is_setting(self, name: str) -> bool:
        """Whether a field of this object is static.

        Args:
            name: The name of the field.

        Returns:
            True if it is no leaf, so that `fit` and `jax.grad` pass it by.

        Examples:
            >>> kernels.Matern(1.5).is_setting("nu")
            True
        """
        return name in self._static and name not in self._promoted

    def validate(self) -> dict[str, Tree] | None:
        """Check shapes and static fields, after conversion and before the constraints' checks.

        Returns:
            None, or the fields to store in a standard form.
        """
        return None

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed, checked like a new object.

        Args:
            **changes: New values, by the names of their fields.

        Returns:
            An object of the same class.

        Raises:
            TypeError: If a name is not that of a field.
            ValueError: If the constructor refuses a value.

        Examples:
            >>> measures.Uniform(0, 1).replace(upper=2)
            Uniform(lower=0, upper=2)
        """
        kept = {n: as_float(vars(self)[n], n) for n in self._promoted}  # they may be on the host
        return dataclasses.replace(self, **kept | changes)  # type: ignore[type-var]

    def __setstate__(self, state: dict[str, Tree]) -> None:
        """A field that is newer than the pickle takes its default."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
        vars(self).update(defaults | state)

    def _flatten(self) -> tuple[list[Tree], tuple[Tree, ...]]:
        """The names of promoted fields follow the settings, and their values the children."""
        fields = vars(self)
        if promoted := self._promoted:
            settings = [None if n in promoted else fields[n] for n in self._static]
            return [fields[n] for n in self.dynamic_fields + promoted], (*settings, *promoted)
        return [fields[n] for n in self.dynamic_fields], tuple([fields[n] for n in self._static])

    def _flatten_with_keys(self) -> tuple[list[tuple[Tree, Tree]], tuple[Tree, ...]]:
        children, settings = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, self.dynamic_fields + self._promoted)
        return list(zip(keys, children, strict=True)), settings

    @classmethod
    def _unflatten(cls, settings: tuple[Tree, ...], children: Iterable[Tree]) -> Self:
        node, names = object.__new__(cls), cls._static + cls.dynamic_fields
        if promoted := settings[len(cls._static) :]:
            vars(node)["_promoted"] = promoted
            names, settings = names + promoted, settings[: len(cls._static)]
        vars(node).update(zip(names, (*settings, *children), strict=True))
        return node

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        names = (f.name for f in sorted(fields, key=lambda f: f.kw_only is True) if f.repr)
        shown = (f"{n}={brief(vars(self)[n])}" for n in names if vars(self)[n] is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def unwrap_fields(node: Pytree) -> None:
    """Take a new object's parameters out of boxes such as Flax's `nnx.Param`."""
    vars(node).update({name: unwrapped(vars(node)[name]) for name in node.field_constraints})


def unchecked(cls: type[T], fields: dict[str, Tree]) -> T:
    """An object from fields that are valid by construction, with no conversion or check."""
    node = object.__new__(cls)
    vars(node).update(fields)
    return node


def rebuilt(node: T, **changes: object) -> T:
    """Like `replace`, but `unchecked`."""
    return unchecked(type(node), vars(node) | changes)


def _as_square(value: Array, name: str) -> Array:
    if value.ndim == 0:
        with jax.ensure_compile_time_eval():
            return value.reshape(1, 1)
    if value.ndim != 2 or value.shape[0] != value.shape[1] or value.size == 0:
        raise ValueError(f"{name} must be a square matrix, got shape {value.shape}")
    return value


def brief(value: Tree) -> str:
    """A few digits of a small array, and only the type of a large or traced one."""
    if isinstance(value, Array | np.ndarray):
        if value.size > _MOST_SHOWN or is_traced(value):
            return f"{value.dtype}{list(value.shape)}"
        return brief(np.asarray(value).tolist())
    if type(value) in (list, tuple):
        items = [brief(item) for item in value[:_MOST_SHOWN]] + ["..."] * (len(value) > _MOST_SHOWN)
        return f"[{', '.join(items)}]"
    if isinstance(value, float):
        return f"{value:.6g}"
    return getattr(value, "__name__", None) or repr(value)


def owners(tree: Tree, prefix: KeyPath = ()) -> Iterator[tuple[KeyPath, Pytree]]:
    """Every `Pytree` inside a tree with its path, parents first."""
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=lambda x: isinstance(x, Pytree)):
        if isinstance(node, Pytree):
            yield prefix + path, node
            for key, child in node._flatten_with_keys()[0]:
                yield from owners(child, (*prefix, *path, key))


def nodes(tree: Tree) -> Iterator[Pytree]:
    """Every `Pytree` inside a tree, parents first."""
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


def is_valid(tree: Tree) -> Array | bool:
    """Whether every declared parameter in a tree meets its rule."""
    valid: Array | bool = True
    for node in nodes(tree):
        names = [name for name in node.field_constraints if not node.is_setting(name)]
        fields = jax.lax.stop_gradient({name: vars(node)[name] for name in names})
        for name in names:
            if fields[name] is not None:
                valid &= jnp.all(node.field_constraints[name].holds(fields[name], fields, jnp))
    return valid

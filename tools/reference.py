"""The API reference of the manual: a page for each public module, which follows its `__all__`."""

import inspect
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import griffe

import kedict_jax as kd

IMPORTS = (
    "The examples assume that the names of this page and of `kedict_jax` are imported, with `jax`, "
    "`jax.numpy` as `jnp` and `numpy` as `np`, and that `jax_enable_x64` is on."
)


def public_members(module: ModuleType) -> dict[str, Any]:
    return {name: getattr(module, name) for name in module.__all__}


def public_modules(module: ModuleType = kd) -> Iterator[ModuleType]:
    yield module
    for member in public_members(module).values():
        if inspect.ismodule(member):
            yield from public_modules(member)


def page(module: ModuleType) -> str:
    members = public_members(module).items()
    names = [name for name, member in members if not inspect.ismodule(member)]
    entries = [f"::: {module.__name__}.{name}" for name in sorted(names, key=str.lower)]
    return "\n\n".join([f"# {module.__name__}", inspect.getdoc(module) or "", IMPORTS, *entries])


def files() -> dict[str, str]:
    """The pages, by their path in the site."""
    return {f"reference/{module.__name__}.md": page(module) for module in public_modules()}


def constructor(cls: type, documented: griffe.Class) -> griffe.Function:
    """The `__init__` that `dataclasses` wrote, with each annotation as the source spells it."""
    parameters = []
    for parameter in inspect.signature(cls.__init__).parameters.values():
        annotation = getattr(documented.all_members.get(parameter.name), "annotation", None)
        accepted = {"Parameter": "ArrayLike", "OptionalParameter": "ArrayLike | None"}
        parameters.append(
            griffe.Parameter(
                parameter.name,
                annotation=accepted.get(str(annotation), annotation),
                kind=griffe.ParameterKind[parameter.kind.name.lower()],
                default=None if parameter.default is parameter.empty else repr(parameter.default),
            )
        )
    return griffe.Function("__init__", parameters=griffe.Parameters(*parameters))


class Constructors(griffe.Extension):
    """A `Pytree` becomes a dataclass only at run time, which a reader of the source cannot see."""

    def on_package(self, *, pkg: griffe.Module, **kwargs: Any) -> None:
        for module in public_modules() if pkg.name == kd.__name__ else ():
            for cls in public_members(module).values():
                if inspect.isclass(cls) and issubclass(cls, kd.core.Pytree):
                    documented = pkg.modules_collection[f"{cls.__module__}.{cls.__name__}"]
                    if "__init__" not in documented.members:
                        documented.set_member("__init__", constructor(cls, documented))

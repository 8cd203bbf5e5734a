"""Plain functions as fields of a pytree."""

import importlib
import sys
from typing import Any

import jax

from kedict_jax.core.fields import static
from kedict_jax.core.pytree import Pytree


class Function(Pytree):
    """A callable with no leaves. Two are equal trees if they hold the same function."""

    func: Any = static()

    def __call__(self, *args: Any) -> Any:
        return self.func(*args)

    def __repr__(self) -> str:
        return getattr(self.func, "__name__", type(self.func).__name__)

    def __reduce__(self) -> tuple[Any, ...]:
        """By name where possible: JAX's own functions fail to pickle, or lose their identity."""
        module, name = getattr(self.func, "__module__", ""), repr(self)
        if getattr(sys.modules.get(module), name, None) is self.func:
            return _imported, (module, name)
        return Function, (self.func,)


def _imported(module: str, name: str) -> Function:
    return Function(getattr(importlib.import_module(module), name))


def as_callable(function: Any, name: str) -> Any:
    """A callable pytree: a plain function becomes one that has no leaves."""
    if not callable(function):
        raise TypeError(f"{name} must be callable, got {function!r:.80}")
    return Function(function) if jax.tree_util.all_leaves([function]) else function

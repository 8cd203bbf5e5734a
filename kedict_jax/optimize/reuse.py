"""The compiled losses of the latest fits that took `args`."""

import collections
import contextlib
from typing import Any

from kedict_jax.optimize.objective import Loss

_CAPACITY = 16

# A `Loss` holds its function, so the ids in a key stay taken while the entry lasts.
_recent: collections.OrderedDict[Any, tuple[Loss, list[Any]]] = collections.OrderedDict()


def _identity(function: Any) -> tuple[int, int]:
    """The same for each access to a bound method, and defined for a callable with no hash."""
    return id(getattr(function, "__func__", function)), id(getattr(function, "__self__", None))


def _surroundings(function: Any) -> list[Any]:
    """The objects that a function reads from its instance, its closure and its module."""
    found = list(getattr(getattr(function, "__self__", function), "__dict__", {}).values())
    for cell in getattr(function, "__closure__", None) or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            found.append(cell.cell_contents)
    names = function.__code__.co_names if hasattr(function, "__code__") else ()
    return found + [function.__globals__.get(name) for name in names]


def recalled(function: Any) -> Loss | None:
    """The compiled loss of an earlier fit, unless a name that it reads has been bound anew."""
    loss, before = _recent.get(_identity(function), (None, []))
    return loss if list(map(id, before)) == list(map(id, _surroundings(function))) else None


def remember(function: Any, loss: Loss) -> None:
    _recent[_identity(function)] = loss, _surroundings(function)
    _recent.move_to_end(_identity(function))
    if len(_recent) > _CAPACITY:
        _recent.popitem(last=False)

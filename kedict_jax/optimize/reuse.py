"""Sparing a loss with `args` a new trace, where nothing that it can read has changed."""

import collections
import contextlib
import hashlib
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from kedict_jax.core.closures import traced_once
from kedict_jax.core.jit import is_direct_call
from kedict_jax.core.pytree import Pytree

_CAPACITY = 16
_MOST_OBJECTS = 1000  # beyond these, or these bytes in one array, tracing is the cheaper check
_MOST_BYTES = 2**20
_STATELESS = {"builtins", "jax", "jaxlib", "kedict_jax", "math", "numpy", "optax", "scipy"}

_recent: collections.OrderedDict[Any, tuple[list[Any], dict[Any, Any]]] = collections.OrderedDict()


def _is_stateless(module: Any) -> bool:
    return str(module).partition(".")[0] in _STATELESS


def _names(code: types.CodeType) -> list[str]:
    inner = (c for c in code.co_consts if isinstance(c, types.CodeType))
    return [*code.co_names, *(name for c in inner for name in _names(c))]


def _parts(item: Any) -> list[Any] | None:
    """All that can be read through an object, or None if that is not known."""
    if type(item) in (list, tuple):
        return list(item)
    if type(item) is dict:
        return [*item, *item.values()]
    if isinstance(item, Pytree) and _is_stateless(type(item).__module__):
        return list(vars(item).values())
    if isinstance(item, types.ModuleType):
        return [] if _is_stateless(item.__name__) else None
    if isinstance(item, types.FunctionType):
        try:
            cells = [cell.cell_contents for cell in item.__closure__ or ()]
        except ValueError:  # one is not yet assigned
            return None
        if _is_stateless(item.__globals__.get("__name__")):
            return None if cells else []  # a wrapper may hold a user's function
        named = [item.__globals__.get(name) for name in _names(item.__code__)]
        return [*cells, *named, item.__defaults__, item.__kwdefaults__, vars(item)]
    if isinstance(item, type):
        return [] if _is_stateless(item.__module__) else None
    return [] if isinstance(item, jax.Array) and not isinstance(item, jax.core.Tracer) else None


def _state(function: Any, operands: Any) -> list[Any] | None:
    """A list that changes with anything that the function can read, or None if none can be made."""
    state: list[Any] = [jax.config.read("jax_enable_x64")]
    leaves = jax.tree.leaves(operands)  # those that are no numbers reach the function as they are
    waiting = [function, *(x for x in leaves if not isinstance(x, np.ndarray | jax.Array | float))]
    while waiting and len(state) < _MOST_OBJECTS:
        item = waiting.pop()
        if type(item) in (type(None), bool, int, float, str) or isinstance(item, np.number):
            state.append((type(item), repr(item)))
        elif type(item) is np.ndarray and item.nbytes <= _MOST_BYTES and not item.dtype.hasobject:
            state.append((item.shape, item.dtype, hashlib.sha256(item.tobytes()).digest()))
        elif (parts := _parts(item)) is None:
            return None
        else:  # the object is held, so that its id stays its own
            state.append((id(item), len(parts), item))
            waiting += parts
    return None if waiting else state


@contextlib.contextmanager
def traced_as_before(loss: Any, operands: Any) -> Iterator[None]:
    """Like `traced_once`, with the traces of the last such fit if they still hold."""
    if not is_direct_call() or not isinstance(loss, types.FunctionType):
        with traced_once():
            yield
        return
    before, traces = _recent.pop(loss, (None, {}))
    memo = traces if before is not None and before == _state(loss, operands) else {}
    with traced_once(memo):
        yield
    if (state := _state(loss, operands)) is not None:
        _recent[loss] = state, {key: found for key, found in memo.items() if key[0].func is loss}
        if len(_recent) > _CAPACITY:
            _recent.popitem(last=False)

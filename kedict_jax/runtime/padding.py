"""A few shared sizes for small input, so that a new number of rows compiles nothing.

Rows are added and removed on the host, since JAX would compile even that for each size. An array
that `stays_on_device` pays for that small program instead, as does a size that comes very often.
The new rows repeat the last real one, where every formula is as finite as on the data.
"""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.runtime.placement import stays_on_device
from kedict_jax.runtime.precision import weakly_typed
from kedict_jax.runtime.tracing import is_direct_call
from kedict_jax.runtime.types import Num, Tree

P = ParamSpec("P")
T = TypeVar("T")

# Padding may double the rows, so the dearer the work, the sooner it stops.
LINEAR, QUADRATIC, CUBIC = 16_384, 1024, 256

_SIZES = (16, *(2**power for power in range(7, 15)))
_WIDEST = 2**20  # entries in all
_TRIPS_PER_PROGRAM = 500  # through the host, which together cost as much as compiling one


def shared_size(count: int) -> int:
    return next(size for size in _SIZES if size >= count)


def padded_size(rows: Num, limit: int) -> int | None:
    """How many rows this array is padded to, or None if it is left alone."""
    count = len(rows)
    if not 1 < count <= limit or rows.size > _WIDEST or not is_direct_call():
        return None
    if isinstance(rows, Array) and len(rows.sharding.device_set) > 1:
        return None
    return shared_size(count)


@functools.lru_cache(maxsize=1024)
def _trips(*shapes: tuple[int, ...]) -> Iterator[int]:
    return itertools.count()


def _repays_a_program(array: Tree, shape: tuple[int, ...]) -> bool:
    is_frequent = (
        isinstance(array, Array) and next(_trips(array.shape, shape)) >= _TRIPS_PER_PROGRAM
    )
    return is_frequent or stays_on_device(array)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _pad_on_device(rows: Num, size: int, zeros: bool) -> Array:
    filling = jnp.zeros_like(rows[-1]) if zeros else rows[-1]
    return jnp.broadcast_to(filling, (size, *rows.shape[1:])).at[: len(rows)].set(rows)


@functools.partial(jax.jit, static_argnums=1)
def _cut_on_device(values: Num, counts: tuple[int, ...]) -> Num:
    return values[tuple(map(slice, counts))]


def pad_rows(rows: Tree, size: int | None, zeros: bool = False) -> Tree:
    """The array with `size` rows: its own, then copies of its last or `zeros`."""
    if size is None or len(rows) == size:
        return rows
    if _repays_a_program(rows, (size,)):
        return _pad_on_device(rows, size, zeros)
    host = np.asarray(rows)
    padded = np.empty((size, *host.shape[1:]), host.dtype)
    padded[: len(host)], padded[len(host) :] = host, 0 if zeros else host[-1]
    return weakly_typed(padded) if getattr(rows, "weak_type", False) else padded


def padded_rows(rows: Tree, limit: int) -> Tree:
    return pad_rows(rows, padded_size(rows, limit))


def unpadded(values: Tree, *counts: int) -> Tree:
    """The first `counts` entries along the leading axes."""
    if values.shape[: len(counts)] == counts:
        return values
    if _repays_a_program(values, counts):
        return _cut_on_device(values, counts)
    return jax.device_put(np.asarray(values)[tuple(map(slice, counts))])


class TooLarge(Exception):
    """Raised by `pad` for an argument beside which nothing is padded."""


@functools.singledispatch
def pad(item: Tree, limit: int) -> Tree:
    """An argument at a shared size. A class with rows registers how its new ones drop out.

    An array repeats its last row, and a boolean one is a mask that goes on with False. Any other
    tree, such as a kernel, has no rows, and need only be small.
    """
    if not isinstance(item, Array | np.ndarray):
        if item is not None and sum(getattr(x, "size", 1) for x in jax.tree.leaves(item)) > LINEAR:
            raise TooLarge
        return item
    if not item.ndim or len(item) <= 1:
        return item
    if (size := padded_size(item, limit)) is None:
        raise TooLarge
    return pad_rows(item, size, zeros=item.dtype == bool)


def padded(
    limit: int | Callable[..., int], *names: str, result: Tree = "", least: int = 0
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Decorate a function, so that a direct call runs at shared sizes and its result is cut back.

    One large argument leaves all alone, since padding the others would multiply real work.

    Args:
        limit: The most rows of an argument, or a function of the arguments that gives it.
        *names: The arguments that go through `pad`. They must be passed by position.
        result: The arguments whose lengths the result's leading axes have, as in "X Y". It is a
            tuple of these for a tuple of results, and a dict of them for a named tuple's fields.
            An argument that is None stands for the one before it.
        least: The fewest rows that an array of points is given, so that more sizes share a program.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        places = {name: i for i, name in enumerate(inspect.signature(function).parameters)}
        chosen = {places[name] for name in names}

        def cut(axes: Tree, found: Tree, args: tuple[Tree, ...]) -> Tree:
            if isinstance(axes, tuple):
                return tuple(cut(*pair, args) for pair in zip(axes, found, strict=True))
            if isinstance(axes, dict):
                return found._replace(**{n: cut(axes[n], getattr(found, n), args) for n in axes})
            counts: list[int] = []
            for name in axes.split():
                counts.append(counts[-1] if (rows := args[places[name]]) is None else len(rows))
            return jax.tree.map(lambda x: unpadded(x, *counts), found) if counts else found

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if not is_direct_call():
                return function(*args, **kwargs)
            most = limit(*args) if callable(limit) else limit
            try:
                shared: Tree = [pad(x, most) if i in chosen else x for i, x in enumerate(args)]
            except TooLarge:
                shared = None
            if shared is None:
                return function(*args, **kwargs)
            for i in chosen if least else ():
                shared[i] = pad_rows(shared[i], max(len(shared[i]), least))
            return cut(result, function(*shared, **kwargs), args)

        return call

    return decorate


def first_of(sequence: Callable[[int], T], count: int, least: int = 0) -> T:
    """`sequence(count)` for a function whose rows at a larger count begin with these."""
    if count > LINEAR or not is_direct_call():
        return sequence(count)
    return jax.tree.map(lambda x: unpadded(x, count), sequence(max(shared_size(count), least)))

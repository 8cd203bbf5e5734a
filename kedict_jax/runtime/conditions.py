"""Conditions that only the numbers can decide, and the errors that they raise from compiled code.

Compiled code cannot raise, so a failed condition turns its value NaN. A direct call that ends in
NaN then raises the error. If its formulas have several conditions, it runs once more to learn which
of them failed, so that only a failing call pays for the answer.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from kedict_jax.runtime.precision import map_floats
from kedict_jax.runtime.types import Flag

T = TypeVar("T")

Failure = tuple[type[Exception], str]

_possible = contextvars.ContextVar[list[Failure] | None]("possible_failures", default=None)
_is_reporting = jax.make_user_context(default_value=False)  # part of every jit's cache key
_reports: list[set[Failure]] = []  # a callback may run in another thread than its call


@jax.tree_util.register_static
@dataclass(frozen=True)
class Failures:
    """The conditions of a program, in the order of its trace."""

    each: tuple[Failure, ...]


def nan_unless(holds: Flag, tree: T) -> T:
    """Multiplies where it might select, so that derivatives turn NaN as well."""
    if holds is True:
        return tree

    def scaled(x: Array) -> Array:
        one = jnp.where(holds, x.dtype.type(1), x.dtype.type(0))
        return x * (one / one)  # a constant NaN would stop a healthy call under `debug_nans`

    return map_floats(scaled, tree)


def require(holds: Array | bool, value: T, error: type[Exception], message: str) -> T:
    """`value`, or NaN where the condition fails; a public call on concrete input raises `error`.

    The message names one cause. Give each cause a condition of its own.
    """
    if holds is not True:
        pass_on(Failures(((error, message),)))
        if _is_reporting.value:
            jax.debug.callback(
                functools.partial(_report, (error, message)), _everywhere(jnp.asarray(holds))
            )
    return nan_unless(holds, value)


@custom_vmap
def _everywhere(holds: Array) -> Array:
    """One verdict, also under `vmap`, which would compile a callback for each row."""
    return jnp.all(holds)


@_everywhere.def_vmap
def _in_all_rows(size: int, is_batched: list[bool], holds: Array) -> tuple[Array, bool]:
    return _everywhere(holds), False


def _report(failure: Failure, holds: Array) -> None:
    if not holds:
        for failed in _reports:
            failed.add(failure)


def pass_on(failures: Failures) -> None:
    """Tell the enclosing call of these conditions."""
    if (possible := _possible.get()) is not None:
        possible.extend(failures.each)


@contextlib.contextmanager
def collecting() -> Iterator[Callable[[], Failures]]:
    """Gives a function that lists the conditions which were traced inside."""
    found: list[Failure] = []
    token = _possible.set(found)
    try:
        yield lambda: Failures(tuple(dict.fromkeys(found)))
    finally:
        _possible.reset(token)


def raise_cause(failures: Failures, rerun: Callable[[], object]) -> None:
    """For a call that gave NaN: raise the error of its first condition that failed, if any did."""
    failed = set(failures.each)
    if len(failed) > 1:
        _reports.append(failed := set())
        try:
            with _is_reporting(True):
                jax.block_until_ready(rerun())
                jax.effects_barrier()
        finally:
            _reports[:] = [other for other in _reports if other is not failed]
    for error, message in filter(failed.__contains__, failures.each):
        raise error(message)

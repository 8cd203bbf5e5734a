"""The wrapper that gives every public numeric function the same behaviour."""

import contextlib
import contextvars
import functools
import operator
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import is_float_array
from kedict_jax.core.closures import is_closure
from kedict_jax.core.constraints import Covariance
from kedict_jax.core.derivatives import as_symmetric
from kedict_jax.core.jit import SMALL_PROGRAM, Packed, jit
from kedict_jax.core.mesh import on_devices
from kedict_jax.core.pytree import is_valid, nodes, unwrap_fields
from kedict_jax.core.staging import is_traced, namespace, to_host

P = ParamSpec("P")
T = TypeVar("T")

Failure = tuple[type[Exception], str]

_possible_failures: contextvars.ContextVar[list[Failure] | None] = contextvars.ContextVar(
    "possible_failures", default=None
)
_working_type: contextvars.ContextVar[Any] = contextvars.ContextVar("working_type", default=float)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Constant:
    """Carries a hashable value through `jax.jit`."""

    value: Any


def float_type(tree: Any) -> np.dtype:
    """The dtype that the floats of a tree promote to."""
    return jnp.result_type(float, *filter(is_float_array, jax.tree.leaves(tree, is_closure)))


def working_type() -> np.dtype:
    """The dtype of the public call in progress, for a result that depends on no parameter."""
    return jnp.result_type(_working_type.get())


@contextlib.contextmanager
def working_in(dtype: Any) -> Iterator[None]:
    """Set the `working_type`. A derivative's rule, which JAX traces after the call, must too."""
    token = _working_type.set(dtype)
    try:
        yield
    finally:
        _working_type.reset(token)


def map_floats(function: Callable[[Array], Array], tree: T) -> T:
    """An array that comes twice is mapped once, and so stays one."""
    floats = {id(x): x for x in jax.tree.leaves(tree, is_closure) if is_float_array(x)}
    images = {key: function(x) for key, x in floats.items()}
    return jax.tree.map(lambda x: images.get(id(x), x), tree, is_leaf=is_closure)


def hosted(tree: T, dtype: Any) -> T:
    """The tree with its floats in one dtype, and its small arrays on the host."""
    return map_floats(lambda x: x if x.dtype == dtype else x.astype(dtype), to_host(tree))


def nan_unless(holds: Array | bool, tree: T) -> T:
    """Multiplies where it might select, so that derivatives turn NaN as well."""
    if holds is True:
        return tree
    return map_floats(lambda x: x * jnp.where(holds, x.dtype.type(1), x.dtype.type(np.nan)), tree)


def require(holds: Array | bool, value: T, error: type[Exception], message: str) -> T:
    """`value`, given a condition that only the numbers can decide.

    Where it fails the value is NaN, and a public call on concrete input raises `error`.
    """
    if holds is not True:
        _record(((error, message),))
    return nan_unless(holds, value)


def _record(failures: tuple[Failure, ...]) -> None:
    if (recorded := _possible_failures.get()) is not None:
        recorded.extend(failures)


def _has_nan(tree: Any) -> bool:
    floats = filter(is_float_array, to_host(jax.tree.leaves(tree)))
    return any(namespace(x).isnan(x).any() for x in floats)


def _prepared(inputs: Packed[T], dtype: Any) -> T:
    """The inputs in one dtype, with symmetric gradients in their symmetric matrices."""
    tree = map_floats(lambda x: jnp.asarray(x, dtype), inputs.unpack())
    for node in nodes(tree):
        unwrap_fields(node)
    matrices = {
        id(vars(node)[name])
        for node in nodes(tree)
        for name, constraint in node.field_constraints.items()
        if isinstance(constraint, Covariance)
    }
    return map_floats(lambda x: as_symmetric(x) if id(x) in matrices else x, tree)


def compiled(
    function: Callable[P, T], keeps_rows: bool = False, small: int = SMALL_PROGRAM
) -> Callable[P, T]:
    """Jit `function`, with its floats in one dtype and NaN for invalid parameters.

    One that `keeps_rows` has a result for each row of its last argument. `small` is as in `jit`.
    """

    def checked(inputs: Packed[Any]) -> Packed[tuple[T, Constant]]:
        dtype = float_type(inputs.unpack())
        args, kwargs = _prepared(inputs, dtype)
        failures: list[Failure] = []
        token = _possible_failures.set(failures)
        try:
            with working_in(dtype):
                result = function(*args, **kwargs)
        finally:
            _possible_failures.reset(token)
        result = nan_unless(is_valid((args, kwargs)), result)
        return Packed((result, Constant(tuple(dict.fromkeys(failures)))))

    @functools.partial(jit, small=small)
    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> tuple[T, Constant]:
        return on_devices(checked, Packed((args, kwargs)), keeps_rows).unpack()

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        result, failures = run(*args, **kwargs)
        if failures.value:
            _record(failures.value)
            main = list(filter(is_float_array, jax.tree.leaves(result)))[:1]
            if not is_traced(main) and _has_nan(main) and not _has_nan((args, kwargs)):
                messages = [message for _, message in failures.value]
                raise failures.value[0][0](" Or: ".join(messages))
        return result

    return call


def signature(tree: Any) -> Hashable:
    """All that is static about a tree: its structure, settings and shapes."""
    packed = Packed(tree)
    return packed.layout, tuple(map(np.shape, packed.numbers))


def equal_trees(a: Any, b: Any) -> Array | bool:
    """False if the trees differ statically, and otherwise whether their numbers agree."""
    if signature(a) != signature(b):
        return False
    pairs = zip(Packed(a).numbers, Packed(b).numbers, strict=True)
    return functools.reduce(operator.and_, (jnp.all(x == y) for x, y in pairs), True)

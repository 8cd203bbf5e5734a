"""Computing in float64 whatever JAX's setting, also inside a transform.

JAX differentiates, batches and lowers a program after its trace has ended, when `enable_x64` no
longer holds. So the computation is one primitive, each of whose rules turns float64 on again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray, Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import DTypeLike

from kedict_jax.runtime.precision import is_float_array
from kedict_jax.runtime.releases import enable_x64
from kedict_jax.runtime.staging import namespace, to_device, to_host
from kedict_jax.runtime.tracing import is_direct_call
from kedict_jax.runtime.trees import Packed, map_numbers
from kedict_jax.runtime.types import Num, Tree

T = TypeVar("T")
Flat = Callable[..., Sequence[Array]]

_PARTS = 3  # so many float32 numbers hold every bit of a float64


def widely(compute: Callable[[], T]) -> T:
    """`compute()` with float64 turned on. It may close over tracers, and must round its result."""
    if jax.config.read("jax_enable_x64"):
        return compute()
    layouts = []

    def numbers() -> list[Num]:
        layouts.append((packed := Packed(compute())).layout)
        return packed.numbers

    with enable_x64(True):
        if is_direct_call():
            return compute()
        closed = jax.make_jaxpr(numbers)()
    is_open = [isinstance(x, Tracer) for x in closed.consts]
    fixed, tracers = _split(closed.consts, is_open)
    program = closed.jaxpr

    def run(*values: Array) -> list[Array]:
        return jax.core.eval_jaxpr(program, _merged(fixed, values, is_open))

    return layouts[0].filled(_bind(run, *tracers))


def rounded(tree: T, dtype: DTypeLike) -> T:
    """The tree's floats in this dtype. Concrete ones are cast on the host, to compile nothing."""
    cast = map_numbers(lambda x: x.astype(dtype) if is_float_array(x) else x, to_host(tree, np.inf))
    return to_device(cast)


def in_parts(tree: T, dtype: DTypeLike) -> tuple[T, ...]:
    """Trees of this dtype that sum to a float64 tree, so that it passes `jit` with all its bits."""
    parts = [rounded(tree, dtype)]
    while dtype == np.float32 and len(parts) < _PARTS:
        tree = map_numbers(_remainder, to_host(tree, np.inf))
        parts.append(rounded(tree, dtype))
    return tuple(parts)


def _remainder(x: Num) -> Num:
    if not is_float_array(x):
        return x
    xp = namespace(x)
    finite = xp.where(xp.isfinite(x), x, 0)
    # XLA may drop a cast and its inverse.
    return finite - (finite.astype("f4") if xp is np else jax.lax.reduce_precision(finite, 8, 23))


def whole(parts: Sequence[T]) -> T:
    """The float64 tree again, inside `widely`."""

    def total(*terms: Num) -> Num:
        if not is_float_array(terms[0]):
            return terms[0]
        return functools.reduce(lambda a, b: b + a, (x.astype(np.float64) for x in terms[::-1]))

    return parts[0] if len(parts) == 1 else to_device(map_numbers(total, *to_host(parts, np.inf)))


def _split(values: Sequence[Tree], is_second: Sequence[bool]) -> tuple[list[Tree], list[Tree]]:
    pairs = list(zip(values, is_second, strict=True))
    return [x for x, flag in pairs if not flag], [x for x, flag in pairs if flag]


def _merged(first: Sequence[Tree], second: Sequence[Tree], is_second: Sequence[bool]) -> list[Tree]:
    sources = iter(first), iter(second)
    return [next(sources[flag]) for flag in is_second]


_widened = Primitive("in_float64")
_widened.multiple_results = True


def _bind(function: Flat, *values: Array) -> list[Array]:
    with enable_x64(True):
        shapes = jax.eval_shape(function, *values)
    types = tuple(ShapedArray(x.shape, x.dtype) for x in shapes)
    return _widened.bind(*values, function=function, types=types)


def _evaluate(*values: Array, function: Flat, types: Tree) -> Sequence[Array]:
    with enable_x64(True):
        return function(*values)


def _lower(context: Tree, *values: Tree, function: Flat, types: Tree) -> Tree:
    with enable_x64(True):
        return mlir.lower_fun(function, multiple_results=True)(context, *values)


def _batch(values: Sequence[Array], axes: Tree, *, function: Flat, types: Tree) -> Tree:
    if all(axis is None for axis in axes):
        return _widened.bind(*values, function=function, types=types), axes[:1] * len(types)
    return _bind(jax.vmap(function, tuple(axes)), *values), [0] * len(types)


def _jvp(values: Sequence[Array], tangents: Tree, *, function: Flat, types: Tree) -> Tree:
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]

    def slopes(*both: Array) -> Sequence[Array]:
        fixed, moving = _split(both[: len(moves)], moves)
        steps = list(both[len(moves) :])
        return jax.jvp(lambda x: function(*_merged(fixed, x, moves)), (moving,), (steps,))[1]

    results = _widened.bind(*values, function=function, types=types)
    return results, _bind(slopes, *values, *_split(tangents, moves)[1])


def _transpose(cotangents: Tree, *values: Tree, function: Flat, types: Tree) -> list[Tree]:
    is_linear = list(map(ad.is_undefined_primal, values))
    known, unknown = _split(values, is_linear)
    shapes, count = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in unknown], len(known)

    def pulled(*both: Array) -> Sequence[Array]:
        def linear(steps: list[Array]) -> list[Array]:
            return list(function(*_merged(both[:count], steps, is_linear)))

        return jax.linear_transpose(linear, shapes)(list(both[count:]))[0]

    dense = map(ad.instantiate_zeros, cotangents)
    return _merged([None] * count, _bind(pulled, *known, *dense), is_linear)


_widened.def_impl(_evaluate)
_widened.def_abstract_eval(lambda *_, function, types: types)
mlir.register_lowering(_widened, _lower)
batching.fancy_primitive_batchers[_widened] = lambda _, *args, **params: _batch(*args, **params)
ad.primitive_jvps[_widened] = _jvp
ad.primitive_transposes[_widened] = _transpose

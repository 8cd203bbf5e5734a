"""Turning what users pass into float arrays of a known shape."""

import functools
import numbers
import warnings
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.tables import read_column, table_numbers
from kedict_jax.runtime.precision import is_float_array, weakly_typed
from kedict_jax.runtime.tracing import evaluated_now, is_traced
from kedict_jax.runtime.types import Num

A = TypeVar("A", bound=Num)
Shape = tuple[int, ...]

_FLOAT32 = np.finfo(np.float32)

TURN_ON_X64 = 'For float64, call jax.config.update("jax_enable_x64", True) first.'


def to_numpy(value: Any, name: str, widen: bool = True) -> np.ndarray:
    """A numeric NumPy array, with NaN for the missing entries of masked arrays and tables.

    Narrower floats become float32, unless the caller would rather `widen` them piece by piece.
    """
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value if is_float_array(value) else value.astype(float), np.nan)
    if (array := table_numbers(value, name)) is None:
        try:
            array = np.asarray(value)
        except (TypeError, ValueError) as error:
            message = f"{name} must be a rectangular array of real numbers: {error}"
            raise ValueError(message) from None
    if array.dtype == object and array.ndim:
        array = read_column(array, name).numbers()
    elif array.dtype == object and isinstance(value, numbers.Real):
        array = array.astype(float)
    if array.dtype.itemsize < 4 and is_float_array(array):  # NumPy takes bfloat16 for no number
        return array.astype(np.float32) if widen else array
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, got {value!r:.80}")
    return array


def unwrapped(value: Any) -> Any:
    """The array inside a box such as Flax's `nnx.Param`, also in a list of them."""
    if type(value) in (list, tuple) and not set(map(type, value)) <= {float, int}:
        return type(value)(map(unwrapped, value))
    is_box = hasattr(type(value), "__jax_array__") and not isinstance(value, Array)
    return value.__jax_array__() if is_box else value


def as_float(value: Any, name: str) -> Array:
    """A float32 or float64 array. Integers and Python numbers promote nothing."""
    value = unwrapped(value)
    if type(value) in (float, int):
        with evaluated_now():
            return jax.device_put(float(value))
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    array = value if isinstance(value, Array) else to_numpy(value, name)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}")
    if array is value and isinstance(array, Array) and array.dtype in (np.float32, np.float64):
        return array
    if isinstance(array, np.ndarray) and not jax.config.read("jax_enable_x64"):
        _warn_if_float32_is_too_coarse(array, name)
    is_weak = not is_float_array(array) or _holds_python_numbers(value)
    with evaluated_now():
        # This copies too, since a device array on the CPU may share the user's memory.
        array = array.astype(float if is_weak else "f4" if array.dtype.itemsize <= 4 else "f8")
        # Without x64 there is nothing to promote. `jnp.asarray` would compile for each shape.
        has_x64 = jax.config.read("jax_enable_x64")
        return weakly_typed(array) if is_weak and has_x64 else jax.device_put(array)


def _warn_if_float32_is_too_coarse(array: np.ndarray, name: str) -> None:
    """For a column that overflows or underflows, or spans few float32 steps, as timestamps do."""
    if array.dtype.itemsize < 8 or not array.size:
        return
    rows = np.atleast_1d(array)
    rows = rows[:: max(len(rows) // 1024, 1)].astype(float)
    with np.errstate(invalid="ignore"):
        spread, size = np.ptp(rows, axis=0), np.abs(rows).max(axis=0)
    is_coarse = (spread > 0) & (spread < 1e-5 * size) & (len(rows) > 2)
    overflows = (size > float(_FLOAT32.max)) & np.isfinite(size)
    # Beside a much larger value, one that underflows is lost to rounding in any case.
    is_lost = (rows != 0) & (np.abs(rows) < float(_FLOAT32.tiny))
    underflows = is_lost.any(axis=0) & (size < float(_FLOAT32.tiny / _FLOAT32.eps))
    if np.any(is_coarse | overflows | underflows):
        warnings.warn(f"float32 cannot resolve {name}. {TURN_ON_X64}", RuntimeWarning, stacklevel=4)


def _holds_python_numbers(value: object) -> bool:
    while isinstance(value, list | tuple) and value:
        value = value[0]
    return type(value) in (float, int)


def point_size(points: Num, name: str) -> int:
    """The d of an array of shape (n, d), or 1 for shape (n,)."""
    if points.ndim not in (1, 2) or 0 in points.shape[1:]:
        raise ValueError(f"{name} must have shape (n,) or (n, d), got {points.shape}")
    return points.shape[1] if points.ndim == 2 else 1


def as_point_set(points: A, name: str) -> A:
    """A float array as the rows of an (n, d) array; shape (n,) is n scalar points."""
    size = point_size(points, name)
    return cast(A, points.reshape(len(points), size))


def batch_shape(shape: Shape, event_shape: Shape, name: str) -> Shape:
    """The leading axes of an array of points that each have `event_shape`."""
    if event_shape == () and len(shape) <= 1:
        return shape
    if shape[-1:] == (event_shape or (1,)):
        return shape[:-1]
    expected = f"(..., {event_shape[0]})" if event_shape else "(), (n,) or (n, 1)"
    raise ValueError(
        f"{name} has shape {shape}, but the measure's points have shape {event_shape}: "
        f"expected {expected}"
    )


def common_shape(**parameters: Array) -> Shape:
    """The shape of parameters that are each a scalar or one value for each coordinate."""
    shapes = {value.shape for value in parameters.values()} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or shape == (0,) for shape in shapes):
        found = ", ".join(f"{name} has shape {value.shape}" for name, value in parameters.items())
        raise ValueError(f"expected scalars or non-empty vectors of one length, but {found}")
    return shapes.pop() if shapes else ()


def as_count(value: object, name: str, least: int = 1) -> int:
    """A whole number that fixes a shape or a loop, and so cannot be traced."""
    if isinstance(value, Array | np.ndarray) and value.shape == () and not is_traced(value):
        value = value.item()
    number = float(value) if isinstance(value, numbers.Real) else np.nan
    if isinstance(value, bool) or not number.is_integer() or number < least:
        raise ValueError(f"{name} must be a concrete integer of at least {least}, got {value!r}")
    return int(number)


def default_key(key: Array | int | None) -> Array:
    """A random key, from a key, a seed or nothing: results repeat unless the caller varies it."""
    return key if isinstance(key, Array | np.ndarray) else _seeded(key or 0)


@functools.lru_cache(maxsize=8)
def _seeded(seed: int) -> Array:
    with evaluated_now():
        if (
            seed == 0 and jax.config.values["jax_default_prng_impl"] == "threefry2x32"
        ):  # compiles nothing
            return jax.random.wrap_key_data(jax.device_put(np.zeros(2, np.uint32)))
        return jax.random.key(seed)

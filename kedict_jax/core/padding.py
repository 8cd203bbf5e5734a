"""A few shared sizes for small input, so that a new number of rows compiles nothing.

Rows are added and removed on the host, since JAX would compile even that for each size. An array
that `stays_on_device` pays for that small program instead. The new rows repeat the last real one,
where every formula is as finite as on the data.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import weakly_typed
from kedict_jax.core.jit import is_direct_call, jit
from kedict_jax.core.placement import stays_on_device

# Padding may double the rows, so the dearer the work, the sooner it stops.
LINEAR, QUADRATIC, CUBIC = 16_384, 1024, 256

_SIZES = (16, *(2**power for power in range(7, 15)))
_WIDEST = 2**20  # entries in all


def shared_size(count: int) -> int:
    return next(size for size in _SIZES if size >= count)


def padded_size(rows: Any, limit: int) -> int | None:
    """How many rows this array is padded to, or None if it is left alone."""
    count = len(rows)
    if not 1 < count <= limit or rows.size > _WIDEST or not is_direct_call():
        return None
    if isinstance(rows, Array) and len(rows.sharding.device_set) > 1:
        return None
    return shared_size(count)


@jit
def _pad_on_device(rows: Array, size: int, zeros: bool) -> Array:
    filling = jnp.zeros_like(rows[-1]) if zeros else rows[-1]
    return jnp.broadcast_to(filling, (size, *rows.shape[1:])).at[: len(rows)].set(rows)


@jit
def _cut_on_device(values: Array, counts: tuple[int, ...]) -> Array:
    return values[tuple(map(slice, counts))]


def pad_rows(rows: Any, size: int | None, zeros: bool = False) -> Any:
    """The array with `size` rows: its own, then copies of its last or `zeros`."""
    if size is None or len(rows) == size:
        return rows
    if stays_on_device(rows):
        return _pad_on_device(rows, size, zeros)
    host = np.asarray(rows)
    padded = np.empty((size, *host.shape[1:]), host.dtype)
    padded[: len(host)], padded[len(host) :] = host, 0 if zeros else host[-1]
    return weakly_typed(padded) if getattr(rows, "weak_type", False) else padded


def padded(rows: Any, limit: int) -> Any:
    return pad_rows(rows, padded_size(rows, limit))


def unpadded(values: Any, *counts: int) -> Array:
    """The first `counts` entries along the leading axes."""
    if values.shape[: len(counts)] == counts:
        return values
    if stays_on_device(values):
        return _cut_on_device(values, counts)
    return jax.device_put(np.asarray(values)[tuple(map(slice, counts))])

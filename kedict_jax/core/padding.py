"""A few shared sizes for small input, so that a new number of rows compiles nothing.

Rows are added and removed on the host, since JAX would compile even that for each size. They
repeat the last real row, where every formula is as finite as on the data.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from kedict_jax.core.arrays import weakly_typed
from kedict_jax.core.jit import is_direct_call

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


def pad_rows(rows: Any, size: int | None, zeros: bool = False) -> Any:
    """The array with `size` rows: its own, then copies of its last or `zeros`."""
    if size is None or len(rows) == size:
        return rows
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
    return jax.device_put(np.asarray(values)[tuple(map(slice, counts))])

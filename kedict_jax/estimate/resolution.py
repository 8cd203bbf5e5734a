"""Fitting in float64 the data that float32 cannot resolve."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from kedict_jax.core.arrays import TURN_ON_X64, to_numpy
from kedict_jax.core.foreign import is_foreign
from kedict_jax.core.pytree import rebuilt
from kedict_jax.estimate.shape import SHAPING, robust_shape
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.runtime.precision import can_widen, in_float64
from kedict_jax.runtime.types import Tree
from kedict_jax.special.order_statistics import median, median_size

T = TypeVar("T")

_EPS = float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Float32Limits:
    """The columns that float32 can fit."""

    largest_count: float = 1e4  # beyond it, exp(η) is rounded by a visible share of a Poisson std
    largest_offset: float = 30  # in spreads: further from zero, a gradient is lost to cancellation


FLOAT32 = Float32Limits()


def resolved(fit: Callable[..., T], data: dict[str, Tree], *, is_joint: bool = False) -> T:
    """`fit` of the named arrays. A direct call may run in float64, and round its result.

    For a model that `is_joint`, with a full covariance, the thinnest direction counts as well.
    """
    arrays = (
        {name: _on_host(value, name) for name, value in data.items()} if can_widen(data) else {}
    )
    found = {name: array for name, array in arrays.items() if array is not None}
    is_single = not jax.config.read("jax_enable_x64") or all(
        array.dtype == np.float32 for array in found.values()
    )
    if len(found) < len(data) or not is_single:
        return fit(*data.values())
    with np.errstate(all="ignore"):
        if not any(_is_too_fine(array, name, is_joint) for name, array in found.items()):
            return fit(*data.values())

    def widened(name: str) -> Tree:
        points = found[name].astype(float)
        if isinstance(given := data[name], Empirical):
            return rebuilt(given, points=jax.device_put(points))
        return points

    return in_float64(lambda: fit(*map(widened, data)))


def _on_host(value: Tree, name: str) -> np.ndarray | None:
    """None for data that are split over devices, or that the fit itself will refuse."""
    value = value.points if isinstance(value, Empirical) else value
    if isinstance(value, Array) and not value.is_fully_replicated:
        return None
    if isinstance(value, Measure) or is_foreign(value):
        return None
    array = to_numpy(value, name)
    return array if array.ndim and array.size else None


def _is_too_fine(array: np.ndarray, name: str, is_joint: bool) -> bool:
    rows = array[:: max(len(array) // SHAPING.rows, 1)].astype(float)
    centre = median(rows)
    spread = median_size(rows - centre[None], np.nan)
    is_fine = (
        (abs(centre) > FLOAT32.largest_offset * spread) | (spread < _EPS) | (spread > 1 / _EPS)
    )
    if name == "y" and np.all(rows % 1 == 0):
        is_fine |= centre > FLOAT32.largest_count
    if is_joint and rows.ndim == 2 and np.isfinite(rows).all():
        least, *_, most = np.linalg.eigvalsh(robust_shape(rows).correlation).tolist()
        if least < _EPS * most / 2:
            message = f"float32 cannot hold a covariance as thin as that of {name}. {TURN_ON_X64}"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        is_fine |= most > FLOAT32.largest_offset**2 * least
    return bool(is_fine.any())

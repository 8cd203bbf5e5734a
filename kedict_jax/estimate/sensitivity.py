"""How a model's measures respond to its free coordinates."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.constraints import Positive, Probability, Square
from kedict_jax.measures.base import Measure
from kedict_jax.optimize.parameters import Parameters, Slot, flattened
from kedict_jax.runtime.staging import namespace
from kedict_jax.runtime.types import Num, Tree
from kedict_jax.special.order_statistics import median, median_size


def _natural_unit(slot: Slot, value: Array, length: Array) -> Array:
    """A change of the field that a kernel of this lengthscale would clearly see."""
    if isinstance(slot.constraint, Probability):
        return value * (1 - value)
    if isinstance(slot.constraint, Positive):
        return value
    if isinstance(slot.constraint, Square):
        sizes = jnp.sqrt(jnp.diagonal(value, axis1=-2, axis2=-1))
        return sizes[..., :, None] * sizes[..., None, :]
    return length if length.shape == value.shape else length.min()


def field_slopes(measure_of: Callable[[Tree], Measure], model: Parameters, length: Array) -> Array:
    """The Jacobian of a measure's fields in their natural units: (entries, coordinates)."""

    def fields(position: Array) -> Num:
        found = Parameters.of(measure_of(model.constrain(position).model))
        return flattened(
            [
                value / jax.lax.stop_gradient(_natural_unit(slot, value, length))
                for slot, value in zip(found.slots, found.start, strict=True)
            ]
        )

    return jax.jacrev(fields)(model.origin)


def remoteness(rows: Num, typical: Num) -> Num:
    """How far each row lies from the bulk of the `typical` ones, in its worst column.

    The typical rows have a median of 1.
    """
    centre = median(typical)[None]
    spread = median_size(typical - centre, 1)[None]
    distances, usual = (abs((x - centre) / spread).max(axis=1) for x in (rows, typical))
    return distances / median_size(usual, 1)


def stacked_slopes(slopes: Num) -> Num:
    """One matrix from (rows, entries, coordinates), in which no remote row dominates."""
    xp, count = namespace(slopes), len(slopes)
    flat = xp.where(xp.isfinite(slopes), slopes, 0).reshape(count, -1)
    weights = 1 / xp.maximum(remoteness(flat, flat) / 3, 1)
    return (flat * weights[:, None] / count**0.5).reshape(-1, slopes.shape[-1])

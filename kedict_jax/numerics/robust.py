"""Measures of spread that survive outliers and ties."""

import jax.numpy as jnp
from jax import Array


def typical_size(gaps: Array) -> Array:
    """The median of the entries of each column that are not zero, or NaN if all are."""
    return jnp.nanmedian(jnp.where(gaps == 0, jnp.nan, jnp.abs(gaps)), axis=0)


def spread_of(points: Array, weights: Array | None = None) -> Array:
    """The mean absolute deviation of each coordinate, or 1 where there is none."""
    weights = jnp.ones_like(points[:, 0]) if weights is None else jnp.abs(weights)
    centre = jnp.average(points, axis=0, weights=weights)
    spread = jnp.average(jnp.abs(points - centre[None]), axis=0, weights=weights)
    return jnp.where(spread > 0, spread, 1)

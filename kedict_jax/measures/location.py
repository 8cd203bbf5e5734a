"""Where a measure lies, and the same measure seen from another origin."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.pytree import rebuilt
from kedict_jax.core.stacks import block_indices, examples, grouped, map_members
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Box, Lebesgue
from kedict_jax.measures.discrete import WindowedLaw
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.product import Product
from kedict_jax.measures.pushforward import Pushforward
from kedict_jax.measures.truncated import TruncatedGaussian
from kedict_jax.runtime.precision import working_type
from kedict_jax.transforms import Affine

_VOTERS = 32


def middle(points: Array, weights: Array) -> Array:
    """The weighted median of a few rows, in each coordinate: no outlier moves it far."""
    stride = -(-len(points) // _VOTERS)
    points, weights = jax.lax.stop_gradient((points[::stride], abs(weights[::stride])))
    balance = jnp.sum(weights[None, :, None] * jnp.sign(points[:, None] - points[None]), axis=1)
    is_best = abs(balance) <= jnp.min(abs(balance), axis=0, keepdims=True)
    return jnp.min(jnp.where(is_best, points, jnp.inf), axis=0)


def location(*measures: Measure) -> Array | None:
    """A point of shape (d,) amid the first measure that has a known one. It has no derivative."""
    found = (_location(P) for P in measures)
    return next((jax.lax.stop_gradient(jnp.ravel(x)) for x in found if x is not None), None)


def _location(P: Measure) -> Array | None:
    if isinstance(P, Empirical):
        return middle(*P.atoms())
    if isinstance(P, Box):
        return (P.lower + P.upper) / 2
    if isinstance(P, TruncatedGaussian):
        return P.mode
    if P.location_fields:
        return vars(P)[P.location_fields[0]]
    if isinstance(P, WindowedLaw):
        return jnp.round(P.mean_and_std()[0])
    if isinstance(P, Pushforward):
        if isinstance(P.base, Empirical):
            points, weights = P.base.atoms()
            return middle(jax.vmap(P.push)(points), weights)
        if type(P.transform) is Affine and (z := location(P.base)) is not None:
            return P.push(z)
    if not isinstance(P, Mixture | Product):
        chart = P.chart() if P.event_size == 1 else None
        return None if chart is None else chart.typical_points(working_type())[1]
    if any(location(part) is None for part in examples(P.components)):
        return None
    if isinstance(P, Mixture):
        return middle(
            map_members(cast(Callable[[Measure], Array], location), P.components), P.weights
        )
    groups = grouped(P.components)
    places = np.concatenate([block_indices(P.block_sizes, g.places).ravel() for g in groups])
    return jnp.concatenate([g.map(location).ravel() for g in groups])[np.argsort(places)]


def seen_from(origin: Array, P: Measure) -> Measure | None:
    """The law of X − origin, if it is one of P's own class."""
    if isinstance(P, Pushforward) and type(P.transform) is Affine:
        shift = P.transform.shift - origin.reshape(P.event_shape)
        return rebuilt(P, transform=rebuilt(P.transform, shift=shift))
    if isinstance(P, Product) and isinstance(P.components, tuple):
        blocks = jnp.split(origin, np.cumsum(P.block_sizes)[:-1])
        parts = tuple(map(seen_from, blocks, P.components))
        return None if any(part is None for part in parts) else rebuilt(P, components=parts)
    names = ("points",) if isinstance(P, Empirical) else P.location_fields
    if not names or isinstance(P, Lebesgue):  # whose mass might be rounded
        return None
    values = {name: vars(P)[name] for name in names}
    moved = {
        name: value - origin.reshape((1,) * (value.ndim - len(P.event_shape)) + P.event_shape)
        for name, value in values.items()
    }
    if isinstance(P, Box | TruncatedGaussian):
        # A narrow interval far from the new origin must not round to a point.
        lower, upper = jax.lax.stop_gradient((moved["lower"], moved["upper"]))
        moved["upper"] += jnp.where(upper > lower, 0, abs(lower) * jnp.finfo(lower.dtype).eps)
    return rebuilt(P, **moved)

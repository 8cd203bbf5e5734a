"""Finding an edge at which a density drops to zero, where Stein's identity fails."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.pytree import nodes
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.unnormalized import Unnormalized

_HALVINGS = 40
_INSIDE = 1e-3  # the density is read this share of the way back from an edge
# The bias from an edge is its density, against noise of order 1 / √n. Both are shares of the peak.
_HARMLESS_HEIGHT, _LEAST_HEIGHT = 0.3, 0.01


def has_unknown_support(target: Measure | Array) -> bool:
    """Whether any of its density is the user's own code."""
    return any(
        isinstance(node, Unnormalized) or not type(node).__module__.startswith("kedict_jax.")
        for node in nodes(target)
        if isinstance(node, Measure)
    )


def has_no_edge(target: Measure, data: Empirical) -> Array:
    """Whether the density is positive at the data, and fades before it ends anywhere near them.

    The search runs both ways along each axis, from the outermost point and from the likeliest, to
    one range beyond the data. A density that falls to zero continuously, or underflows, passes.
    """
    target, (points, weights) = jax.lax.stop_gradient((target, data.atoms()))
    log_density = jax.vmap(target.log_prob_at)
    at_data = log_density(points)
    outermost = jnp.concatenate([jnp.argmin(points, axis=0), jnp.argmax(points, axis=0)])
    rows = jnp.concatenate([outermost, jnp.full_like(outermost, jnp.argmax(at_data))])
    reach = jnp.diag(2 * jnp.ptp(points, axis=0))
    starts, steps = points[rows], jnp.vstack([-reach, reach, -reach, reach])

    def along(shares: Array) -> Array:
        return log_density(starts + shares[:, None] * steps)

    def halve(state: Any, _: None) -> tuple[Any, None]:
        inner, outer, trial, peak = state
        value = along(trial)
        is_inside = value > -jnp.inf
        inner, outer = jnp.where(is_inside, trial, inner), jnp.where(is_inside, outer, trial)
        return (inner, outer, (inner + outer) / 2, jnp.fmax(peak, value)), None

    ones = jnp.ones_like(starts[:, 0])
    peak = jnp.maximum(at_data[rows], jnp.sum(weights * at_data))
    inner, _, _, peak = jax.lax.scan(halve, (0 * ones, ones, ones, peak), length=_HALVINGS)[0]
    harmless = jnp.maximum(_HARMLESS_HEIGHT * jnp.sqrt(jnp.max(weights)), _LEAST_HEIGHT)
    fades = along(inner * (1 - _INSIDE)) - peak < jnp.log(harmless)
    return jnp.all(jnp.isfinite(at_data)) & jnp.all((inner == 1) | fades)

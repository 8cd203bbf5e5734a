"""Integrals of log-concave functions, to full relative accuracy also far in the tails."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.special.gauss_rules import panel_rule

# In units of the scale: panels widen until exp(−t) is below rounding.
_OFFSETS = np.array([1, 2, 3, 4.5, 6, 8.5, 12, 17, 24, 32, 42])
_GRADES = np.concatenate([-_OFFSETS, [0], _OFFSETS])


def graded_breaks(places: Array, unit: Array) -> Array:
    """Panel ends that resolve a Gaussian or exponential decay of scale `unit` at each place."""
    return jnp.ravel(jnp.ravel(places)[:, None] + unit * _GRADES.astype(unit.dtype)[None])


def log_concave_integral(f: Callable[[Array], Array], lo: Array, hi: Array, breaks: Array) -> Array:
    """∫f from lo to hi, where `breaks` mark its corners and narrow peaks.

    The window first closes in on where f is above rounding, which for such an f is an interval.
    """
    breaks = jax.lax.stop_gradient(breaks)
    eps = float(jnp.finfo(breaks.dtype).eps)

    def edges(window: Array) -> Array:
        grid = jnp.linspace(window[0], window[1], 17)
        return jnp.concatenate([grid, jnp.clip(breaks, window[0], window[1])])

    def shrink(window: Array, _: None) -> tuple[Array, None]:
        points = edges(window)
        values = jax.lax.stop_gradient(f(points))
        kept = ~(values < eps / 1000 * jnp.max(values))
        first = jnp.min(jnp.where(kept, points, window[1]))
        last = jnp.max(jnp.where(kept, points, window[0]))
        before = jnp.max(jnp.where(points < first, points, window[0]))
        return jnp.stack([before, jnp.min(jnp.where(points > last, points, window[1]))]), None

    # Each pass over 16 cells shrinks the window about eightfold around a narrow peak.
    window = jax.lax.scan(shrink, jnp.stack([lo, hi]), length=6)[0]
    nodes, weights = panel_rule(jnp.sort(edges(window)))
    return jnp.sum(weights * f(nodes))

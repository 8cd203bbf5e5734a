"""Means of a function that peaks at 0, by Gauss panels that widen geometrically from the peak.

The nodes are fixed fractions of the interval under differentiation. For the analytic functions of
this library the rule is exact to rounding on intervals of up to 1e8 peak widths.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.integrals.intervals import shorter_first
from kedict_jax.special.gauss_rules import panel_rule

# From (lo, width): the means of f(t) and of u f(t), for t = lo + width u and u in [0, 1].
Moments = Callable[[Array, Array], tuple[Array, Array]]

_PANELS = 20  # on each side of a peak: over 1e8 widths, each is 2.5 times as long as the last


def _graded_edges(lo: Array, width: Array, unit: Array, peaks: tuple[float, ...]) -> Array:
    lo, width, unit = jax.lax.stop_gradient((lo, width, unit))
    width = jnp.maximum(width, unit * 1e-10)  # an empty interval must not divide by 0
    grades = jnp.linspace(0, 1, _PANELS + 1, dtype=lo.dtype)
    edges = [jnp.array([0, 1], lo.dtype)]
    for peak in peaks:
        nearest = jnp.clip((peak - lo) / width, 0, 1)
        for sign, room in ((-1, nearest), (1, 1 - nearest)):
            steps = jnp.expm1(grades[:-1] * jnp.log1p(room * width / unit))
            edges.append(nearest + sign * steps * (unit / width))
    return jnp.sort(jnp.concatenate(edges))


def peak_moments(
    f: Callable[[Array], Array], unit: Array, peaks: tuple[float, ...] = (0.0,)
) -> Moments:
    """For an f that changes over `unit` at a peak, and more slowly away from it."""

    def moments(lo: Array, width: Array) -> tuple[Array, Array]:
        u, weights = panel_rule(_graded_edges(lo, width, unit, peaks))
        terms = weights * f(lo + width * u)
        return jnp.sum(terms), jnp.sum(terms * u)

    return moments


def periodic_moments(f: Callable[[Array], Array], unit: Array) -> Moments:
    """For an f of period 1 that peaks at the integers. Whole periods are summed in closed form."""
    within = jax.vmap(peak_moments(f, unit, (0.0, 1.0)), (None, 0))

    def moments(lo: Array, width: Array) -> tuple[Array, Array]:
        n = jnp.floor(width)
        rest = width - n
        means, u_means = within(lo - jnp.round(lo), jnp.stack([jnp.ones_like(rest), rest]))
        total = jnp.where(n > 0, width, 1)
        whole_periods = n * (u_means[0] + (n - 1) / 2 * means[0])
        u_integral = whole_periods + rest * (n * means[1] + rest * u_means[1])
        mean = means[0] + rest * (means[1] - means[0]) / total
        mean = jnp.where(n > 0, mean, means[1])
        return mean, jnp.where(n > 0, u_integral / total**2, u_means[1])

    return moments


def difference_mean(moments: Moments, a: Array, b: Array, c: Array, d: Array) -> Array:
    """The mean of an even f(y − x) for x on [a, b] and y on [c, d].

    The density of y − x is a trapezium, so this takes the moments of f on its three pieces.
    """
    a, b, c, d = shorter_first(a, b, c, d)
    short, long = b - a, d - c
    starts, widths = jnp.stack([c - b, a - d, c - a]), jnp.stack([short, short, long - short])
    means, u_means = jax.vmap(moments)(starts, widths)
    return means[2] + short / long * (u_means[0] + u_means[1] - means[2])

"""Means of |t|^e over intervals. A Python integer exponent needs no logarithm."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.integrals.intervals import shorter_first
from kedict_jax.special.elementary import right_abs
from kedict_jax.special.exponential import exp_neg, log
from kedict_jax.special.gauss_rules import NARROW_NODES, legendre_rule
from kedict_jax.special.polynomials import horner

Exponent = Array | int

# An interval is short if it spans less than this share of its distance from 0.
_SHORT = 1 / 8


def power(t: Array, exponent: Exponent) -> Array:
    """|t|^exponent. At 0 a fractional power has the derivatives 0, not infinite ones."""
    if isinstance(exponent, int):
        return right_abs(t) ** exponent
    vanishes = t == 0
    return jnp.where(vanishes, 0, exp_neg(-exponent * log(jnp.where(vanishes, 1, right_abs(t)))))


def power_mean(start: Array, end: Array, step: Array, exponent: Exponent, odd: int = 0) -> Array:
    """The mean of t^odd |t|^exponent from `start` to `end`; `step` is their exact difference."""
    at_start, at_end = (t**odd * power(t, exponent) for t in (start, end))
    return _mean_between(start, end, at_start, at_end, step, exponent + odd)


@jax.jit
def _mean_between(
    start: Array, end: Array, at_start: Array, at_end: Array, step: Array, degree: Exponent
) -> Array:
    """[t f(t)] / ((degree + 1) step) for a homogeneous f, by a series where the ends cancel."""
    short = jnp.abs(step) < _SHORT * jnp.abs(end)
    step_or_one = jnp.where(short | (step == 0), 1, (degree + 1) * step)
    direct = (end * at_end - start * at_start) / step_or_one

    def with_series() -> Array:
        """(1 − (1 − ρ)^p) / pρ is a product of −log(1 − ρ) / ρ and expm1(z) / z."""
        share = jnp.where(short, step, 0) / jnp.where(short, end, 1)
        is_float64 = start.dtype == jnp.float64
        # Both series are cut where they reach rounding for |ρ| < _SHORT.
        log_ratio = horner((1 / j for j in range(1, 19 if is_float64 else 10)), share)
        expm1_terms = (1 / math.factorial(j) for j in range(1, 15 if is_float64 else 10))
        series = at_end * log_ratio * horner(expm1_terms, -(degree + 1) * share * log_ratio)
        return jnp.where(short, series, direct)

    # The branch also keeps XLA from fusing a whole Hessian at once, which takes it minutes.
    return jax.lax.cond(jnp.any(short), with_series, lambda: direct)


def mean_power_gap(x: Array, a: Array, b: Array, exponent: Exponent) -> Array:
    """The mean of |y|^e − |y − x|^e for y in [a, b], differenced first in the shorter step."""
    width = b - a
    at_a, at_b, from_a, from_b = (power(t, exponent) for t in (a, b, a - x, b - x))
    small = jnp.abs(x) < width
    along_x, along_y = (b - x, b, from_b, at_b, x), (a - x, b - x, from_a, from_b, width)
    first = _mean_between(*map(functools.partial(jnp.where, small), along_x, along_y), exponent)
    return jnp.where(
        small,
        x * (first - _mean_between(a - x, a, from_a, at_a, x, exponent)) * (1 / width),
        _mean_between(a, b, at_a, at_b, width, exponent) - first,
    )


def distance_power_mean(a: Array, b: Array, c: Array, d: Array, exponent: Exponent) -> Array:
    """The mean of |y − x|^e for x on [a, b] and y on [c, d]; all scalars.

    It is the second difference of |t|^(e+2) / ((e + 1)(e + 2)) at the ends, over both widths. That
    cancels for distant intervals, where a product Gauss rule is exact.
    """
    a, b, c, d = shorter_first(a, b, c, d)
    ends = jnp.stack([c, d])
    integrals = power_mean(ends - b, ends - a, b - a, exponent, odd=1)
    nodes, weights = legendre_rule(NARROW_NODES, a.dtype)
    gaps = (c - a) + (d - c) * nodes[None] - (b - a) * nodes[:, None]
    by_rule = jnp.sum(np.outer(weights, weights) * power(gaps, exponent))
    distant = d - c < _SHORT * jnp.abs(c - a)
    return jnp.where(distant, by_rule, (integrals[1] - integrals[0]) / ((exponent + 1) * (d - c)))


def mean_distance(x: Array | float, a: Array, b: Array) -> Array:
    """E |Y − x| for Y on [a, b], of centre m and width r: (x − m)²/r + r/4, or |x − m| outside."""
    offset = x - (a + b) / 2
    inside = (x > a) & (x < b)
    return jnp.where(
        inside, jnp.where(inside, offset, 0) ** 2 / (b - a) + (b - a) / 4, right_abs(offset)
    )

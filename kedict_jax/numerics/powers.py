"""Means of |t|^e over intervals. A Python integer exponent needs no logarithm."""

import jax.numpy as jnp
from jax import Array

from kedict_jax.numerics.elementary import magnitude
from kedict_jax.numerics.exponential import decay, log
from kedict_jax.numerics.gauss import short_mean
from kedict_jax.numerics.polynomials import horner

Exponent = Array | int

# An interval is short if it spans less than this share of its distance from 0.
_SHORT = 1 / 8


def power(t: Array, exponent: Exponent) -> Array:
    """|t|^exponent. At 0 a fractional power has the derivatives 0, not infinite ones."""
    if isinstance(exponent, int):
        return magnitude(t) ** exponent
    vanishes = t == 0
    return jnp.where(vanishes, 0, decay(-exponent * log(jnp.where(vanishes, 1, magnitude(t)))))


def power_mean(start: Array, end: Array, step: Array, exponent: Exponent, odd: int = 0) -> Array:
    """The mean of t^odd |t|^exponent from `start` to `end`; `step` is their exact difference."""
    degree = exponent + odd
    at_start, at_end = (t**odd * power(t, exponent) for t in (start, end))
    short = jnp.abs(step) < _SHORT * jnp.abs(end)
    binomials: list[Array | float] = [1.0]
    length = 18 if start.dtype == jnp.float64 else 9
    for j in range(1, degree + 1 if isinstance(degree, int) else length):
        binomials.append(binomials[-1] * (j - 1 - degree) / (j + 1))
    series = at_end * horner(binomials, jnp.where(short, step, 0) / jnp.where(short, end, 1))
    empty = step == 0
    direct = (end * at_end - start * at_start) / jnp.where(short | empty, 1, (degree + 1) * step)
    return jnp.where(short, series, direct)


def shifted_power_drop(x: Array, a: Array, b: Array, exponent: Exponent) -> Array:
    """The mean of |y|^e − |y − x|^e for y in [a, b], differenced first in the shorter step."""
    width = b - a
    at_b, at_a = (power_mean(end - x, end, x, exponent) for end in (b, a))
    return jnp.where(
        jnp.abs(x) < width,
        x * (at_b - at_a) / width,
        power_mean(a, b, width, exponent) - power_mean(a - x, b - x, width, exponent),
    )


def distance_power_mean(a: Array, b: Array, c: Array, d: Array, exponent: Exponent) -> Array:
    """The mean of |y − x|^e for x on [a, b] and y on [c, d]; all scalars."""
    swap = b - a > d - c
    a, b, c, d = (jnp.where(swap, q, p) for p, q in ((a, c), (b, d), (c, a), (d, b)))
    ends = jnp.stack([c, d])
    integrals = power_mean(ends - b, ends - a, b - a, exponent, odd=1)
    by_rule = short_mean(
        lambda x: power_mean(c - a - x, d - a - x, d - c, exponent),
        jnp.zeros_like(a),
        b - a,
        jnp.zeros(0, a.dtype),
    )
    distant = d - c < _SHORT * jnp.abs(c - a)
    return jnp.where(distant, by_rule, (integrals[1] - integrals[0]) / ((exponent + 1) * (d - c)))

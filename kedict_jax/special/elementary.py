"""Elementary functions whose JAX versions are slow or have wrong derivatives at ties."""

import functools
import itertools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.runtime.staging import namespace
from kedict_jax.runtime.types import Num
from kedict_jax.special.polynomials import horner

# Up to this many coordinates, a sum written out term by term beats a reduction on the CPU.
UNROLL_LIMIT = 16


def right_abs(t: Array) -> Array:
    """|t| with all the derivatives of the right-hand side at 0, where `abs` mixes the sides."""
    return jnp.where(t < 0, -t, t)


def typed_where(condition: Array, first: float, second: float, like: Array) -> Array:
    """One of two numbers. `jnp.where` would choose in float64, which a TPU lacks."""
    return jnp.where(condition, like.dtype.type(first), like.dtype.type(second))


def at_most(t: Array, limit: Array | float) -> Array:
    """min(t, limit) with the derivatives of t at a tie. NaN passes through."""
    return jnp.where(t > limit, limit, t)


def clip_magnitude(t: Array, limit: float) -> Array:
    """t clipped to [−limit, limit], with the derivatives of t at a tie."""
    return -at_most(-at_most(t, limit), limit)


def hypot(a: Array, b: Array) -> Array:
    """√(a² + b²) for a, b ≥ 0 without overflow; `jnp.hypot` has a wrong Hessian at a = b."""
    size = jax.lax.stop_gradient(jnp.maximum(a, b))
    return size * jnp.sqrt((a / size) ** 2 + (b / size) ** 2)


def safe_sqrt(square: Num) -> Array:
    """√x, with value and derivative 0 for x ≤ 0."""
    vanishes, xp = square <= 0, namespace(square)
    return xp.where(vanishes, 0, xp.sqrt(xp.where(vanishes, 1, square)))


def clamp_at_zero(value: Array) -> Array:
    """Lifts a rounding error below zero, and keeps the derivatives of the exact quantity."""
    return value - jax.lax.stop_gradient(jnp.minimum(value, 0))


def _reduce_coordinates(
    combine: Callable[..., Array],
    reduce: Callable[..., Array],
    term: Callable[..., Array],
    *vectors: Array,
) -> Array:
    dim = max(v.shape[-1] for v in vectors if v.ndim)
    if dim > UNROLL_LIMIT:
        return reduce(term(*vectors), axis=-1)
    terms = (term(*(v[..., i] if v.ndim else v for v in vectors)) for i in range(dim))
    return functools.reduce(combine, terms)


def sum_over_coordinates(term: Callable[..., Array], *vectors: Array) -> Array:
    """Σ_i term(a_i, b_i, ...) along the last axis; a scalar stands for every coordinate."""
    return _reduce_coordinates(jnp.add, jnp.sum, term, *vectors)


def multiply_over_coordinates(term: Callable[..., Array], *vectors: Array) -> Array:
    """Like `sum_over_coordinates`, for the product."""
    return _reduce_coordinates(jnp.multiply, jnp.prod, term, *vectors)


def products_of_others(factors: list[Array], weight: Array) -> list[Array]:
    """For each factor, the product of `weight` and all the others. A factor may be zero."""
    before = list(itertools.accumulate(factors[:-1], operator.mul, initial=weight))
    after = list(itertools.accumulate(factors[:0:-1], operator.mul))[::-1]
    return [*map(operator.mul, before, after), before[-1]]


def squared_distance(x: Array, y: Array, scale: Array) -> Array:
    """‖(x − y) / scale‖². Subtracting first keeps the digits far from the origin."""
    return sum_over_coordinates(lambda a, b, c: ((a - b) * c) ** 2, x, y, 1 / scale)


def clip_to(x: Array, low: Array | float, high: Array | float) -> Array:
    """x between two limits. At a limit the derivative is the limit's."""
    return jnp.where(x <= low, low, jnp.where(x >= high, high, x))


def expm1_less_linear(z: Array) -> Array:
    """exp(z) − 1 − z, from its series where that difference cancels."""
    is_small = abs(z) < 0.25
    small = jnp.where(is_small, z, 0)
    series = small * small * horner((1 / math.factorial(n) for n in range(2, 14)), small)
    return jnp.where(is_small, series, jnp.expm1(z) - z)

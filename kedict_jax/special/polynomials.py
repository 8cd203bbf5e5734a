"""Evaluating polynomials whose coefficients are known when tracing."""

import functools
from collections.abc import Iterable, Mapping
from typing import SupportsFloat

import jax
import jax.numpy as jnp
from jax import Array
from numpy.polynomial import hermite_e

Coefficient = Array | SupportsFloat


def horner(coefficients: Iterable[Coefficient], x: Array) -> Array:
    """Σ c_j x^j, lowest power first. Unrolled, so that XLA fuses and vectorises it."""
    terms = [c if isinstance(c, Array) else float(c) for c in coefficients] or [0.0]
    if len(terms) <= 2 or any(isinstance(c, Array) for c in terms):
        return _unrolled(terms, x)
    return _constant_horner(tuple(terms), x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _constant_horner(terms: tuple[Array | float, ...], x: Array) -> Array:
    return _unrolled(list(terms), x)


@_constant_horner.defjvp
def _constant_jvp(
    terms: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """A derivative through each step of the chain can take XLA minutes to compile."""
    slope = horner([j * c for j, c in enumerate(terms)][1:], *primals)
    return _constant_horner(terms, *primals), slope * tangents[0]


def _unrolled(terms: list[Array | float], x: Array) -> Array:
    if len(terms) > 8:  # two half-length chains keep the processor's pipeline full
        square = x * x
        return _chain(terms[::2], square) + x * _chain(terms[1::2], square)
    return _chain(terms, x)


def _chain(terms: list[Array | float], x: Array) -> Array:
    total = jnp.zeros_like(x) + terms[-1]
    for c in reversed(terms[:-1]):
        total = total * x + c
    return total


def hermite(degree: int, x: Array) -> Array:
    """The probabilists' Hermite polynomial."""
    return horner(hermite_e.herme2poly([0] * degree + [1]), x)


def laurent(coefficients: Mapping[int, Coefficient], r: Array) -> Array:
    """Σ c_j r^j for r ≥ 0, with the negative powers dropped where they would overflow.

    In a derivative of a radial kernel they are multiplied by higher powers of x − y.
    """
    powers = [j for j, c in coefficients.items() if c] or [0]
    value = horner((coefficients.get(j, 0) for j in range(max(powers) + 1)), r)
    if min(powers) >= 0:
        return value
    floor = float(jnp.finfo(r.dtype).tiny) ** (1 / (2 - min(powers)))
    inverse = jnp.where(r > floor, 1 / r, 0)
    negative = (coefficients.get(-j, 0) for j in range(1, 1 - min(powers)))
    return value + inverse * horner(negative, inverse)

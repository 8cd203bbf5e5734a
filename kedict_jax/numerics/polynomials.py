"""Evaluating polynomials whose coefficients are known when tracing."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jax import Array


def horner(coefficients: Iterable[Any], x: Array) -> Array:
    """Σ c_j x^j, lowest power first. Unrolled, so that XLA fuses and vectorises it."""
    terms = [c if isinstance(c, Array) else float(c) for c in coefficients] or [0.0]
    if len(terms) > 8:  # two half-length chains keep the processor's pipeline full
        square = x * x
        return _chain(terms[::2], square) + x * _chain(terms[1::2], square)
    return _chain(terms, x)


def _chain(terms: list[Any], x: Array) -> Array:
    total = jnp.zeros_like(x) + terms[-1]
    for c in reversed(terms[:-1]):
        total = total * x + c
    return total

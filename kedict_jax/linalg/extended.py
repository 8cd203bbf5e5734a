"""Float64 arrays with 25 more bits, for quadratic forms that cancel.

The weights α of an interpolant may be 1e8 times its values. Rounding its basis functions then costs
8 digits, but rounding their inner products W costs αᵀWα all 16. So W is held as a head, so short
that the product of two is exact, and a tail. The tail alone carries the derivative.
"""

import decimal
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.linalg.dense import matmul

_BITS = 25  # of a head, after the leading one
ROUNDING = 2.0 ** -(52 + _BITS)

_UNDERFLOW = 700  # exp(−t) is taken for zero from here on
_STEPS = 1024  # in the table of exp between two integers


def _head(x: Array) -> Array:
    return jax.lax.reduce_precision(jax.lax.stop_gradient(x), 11, _BITS)


def _on_grid(x: Array, size: Array | float, bits: int) -> Array:
    """x as a multiple of about size / 2^bits. Sums of such numbers are exact."""
    size = jnp.maximum(jax.lax.stop_gradient(size), 1e-250)
    step = jax.lax.reduce_precision(size, 11, 0) * 2.0**-bits
    return jnp.round(jax.lax.stop_gradient(x) * (1 / step)) * step


class Extended(NamedTuple):
    """The number head + tail, elementwise."""

    head: Array
    tail: Array

    @classmethod
    def of(cls, x: Array, rest: Array | float = 0.0) -> "Extended":
        """x + rest, for a rest that is far smaller."""
        head = _head(x)
        return cls(head, (x - head) + rest)

    @property
    def value(self) -> Array:
        return self.head + self.tail

    @property
    def T(self) -> "Extended":
        return Extended(self.head.T, self.tail.T)

    def times(self, other: "Extended") -> "Extended":
        rest = self.head * other.tail + self.tail * other.value
        return Extended.of(self.head * other.head, rest)

    def plus(self, other: "Extended") -> "Extended":
        is_larger, head = abs(self.head) > abs(other.head), _head(self.head + other.head)
        larger = jnp.where(is_larger, self.head, other.head)
        smaller = jnp.where(is_larger, other.head, self.head)
        return Extended(head, ((larger - head) + smaller) + (self.tail + other.tail))

    def sum(self, axis: int | None = None) -> Array:
        """Rounded only at the end."""
        exact = _on_grid(self.head, jnp.sum(abs(self.head), axis, keepdims=True), 50)
        return jnp.sum(exact, axis) + jnp.sum((self.head - exact) + self.tail, axis)

    def form(self, u: Array, v: Array) -> Array:
        """uᵀWv."""
        return matmul(u, self.times(Extended.of(v[None])).sum(axis=1))

    def forms(self, vectors: Array) -> Array:
        """vᵀWv for each row v."""
        images = inner_products(vectors, self.head).value + matmul(vectors, self.tail.T)
        return jnp.sum(vectors * images, axis=1)


def inner_products(A: Array, B: Array) -> Extended:
    """A Bᵀ. The heads of a row lie on one grid, so that their product is exact in any order."""
    a, b = (
        _on_grid(M, jnp.sqrt(jnp.sum(jax.lax.stop_gradient(M) ** 2, 1, keepdims=True)), _BITS)
        for M in (A, B)
    )
    return Extended.of(matmul(a, b.T), matmul(jnp.hstack([a, A - a]), jnp.hstack([B - b, B]).T))


@functools.cache
def _powers(count: int, denominator: int) -> np.ndarray:
    """The heads and the tails of exp(−j / denominator)."""
    with decimal.localcontext(decimal.Context(prec=40)):
        ratio = (decimal.Decimal(-1) / denominator).exp()
        values = [ratio**j for j in range(count)]
        mantissas, exponents = np.frexp(np.array(values, float))
        heads = np.ldexp(np.round(np.ldexp(mantissas, _BITS)), exponents - _BITS)
        tails = [float(x - decimal.Decimal(head)) for x, head in zip(values, heads, strict=True)]
    return np.array([heads, tails])


def exp_of_minus(t: Extended) -> Extended:
    """exp(−t) for t ≥ 0, from two tables and a short series."""
    is_zero = t.value > _UNDERFLOW
    head, tail = (jnp.where(is_zero, 0, part) for part in t)
    steps = jnp.maximum(jnp.round(jax.lax.stop_gradient(head + tail) * _STEPS), 0)
    gap = steps / _STEPS - head
    x = _on_grid(gap - tail, 1.0, _BITS)
    y = (gap - x) - tail
    z = x + y
    higher = z**3 * (1 / 6 + z * (1 / 24 + z * (1 / 120 + z / 720)))
    value = Extended.of(1 + (x + x * x / 2), y + y * (x + y / 2) + higher)
    units, fraction = jnp.divmod(steps.astype(jnp.int32), _STEPS)
    for table, index in ((_powers(_UNDERFLOW + 1, 1), units), (_powers(_STEPS, _STEPS), fraction)):
        value = value.times(
            Extended(*(jnp.asarray(row).at[index].get(mode="clip") for row in table))
        )
    return Extended(*(jnp.where(is_zero, 0, part) for part in value))

"""Arrays with twice the digits of float64, for quadratic forms that cancel.

The weights α of an interpolant may be 1e10 times its values. Rounding its basis functions then
costs 10 digits, but rounding their inner products W would cost αᵀWα 20. So W is held as a head and
the error of that head, its tail. Derivatives are those of the head, in plain float64.
"""

import decimal
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.linalg.dense import matmul

_HALF = 25  # bits after the leading one, so that the product of two such numbers is exact
_UNDERFLOW = 640  # exp(−t) is taken for zero from here on
_STEPS = 1024  # of a table of exp, in one step of the table before it


def _short(x: Array, bits: int = 51) -> Array:
    """Dropping at least one bit also keeps XLA from fusing the rounding of x away."""
    return jax.lax.reduce_precision(x, 11, bits)


def _on_grid(x: Array, size: Array, bits: int) -> Array:
    """x as a multiple of about size / 2^bits. Sums of such numbers are exact."""
    step = _short(jnp.maximum(size, 1e-250), 0) * 2.0**-bits
    return jax.lax.stop_gradient(jnp.round(x * (1 / step)) * step)


class Extended(NamedTuple):
    """The number head + tail, elementwise. Two without tails keep to plain arithmetic."""

    head: Array
    tail: Array | None = None

    @classmethod
    def of(cls, x: Array, is_fine: bool) -> "Extended":
        return cls(head := _short(x), jax.lax.stop_gradient(x - head)) if is_fine else cls(x)

    @property
    def value(self) -> Array:
        return self.head if self.tail is None else self.head + self.tail

    @property
    def T(self) -> "Extended":
        return jax.tree.map(jnp.transpose, self)

    def _both(self) -> tuple[Array, Array]:
        if self.tail is None:
            return Extended.of(self.head, is_fine=True)._both()
        return self.head, self.tail

    def times(self, other: "Extended") -> "Extended":
        """Dekker's product."""
        if self.tail is None and other.tail is None:
            return Extended(self.head * other.head)
        (x, s), (y, t) = self._both(), other._both()
        head, a, b = _short(x * y), _short(x, _HALF), _short(y, _HALF)
        error = (((a * b - head) + a * (y - b)) + (x - a) * b) + (x - a) * (y - b)
        return Extended(head, jax.lax.stop_gradient(error + (x * t + s * (y + t))))

    def plus(self, other: "Extended") -> "Extended":
        if self.tail is None and other.tail is None:
            return Extended(self.head + other.head)
        (x, s), (y, t) = self._both(), other._both()
        head = _short(x + y)
        error = jnp.where(abs(x) > abs(y), (x - head) + y, (y - head) + x)
        return Extended(head, jax.lax.stop_gradient(error + (s + t)))

    def sum(self, axis: int | None = None) -> Array:
        """Rounded only at the end."""
        if self.tail is None:
            return jnp.sum(self.head, axis)
        exact = _on_grid(self.head, jnp.sum(abs(self.head), axis, keepdims=True), 52)
        return jnp.sum(exact, axis) + jnp.sum((self.head - exact) + self.tail, axis)

    def form(self, u: Array, v: Array) -> Array:
        """uᵀWv."""
        if self.tail is None:
            return matmul(u, matmul(self.head, v))
        return matmul(u, self.times(Extended(v[None])).sum(axis=1))

    def forms(self, vectors: Array) -> Array:
        """vᵀWv for each row v."""
        images = inner_products(vectors, self.head, self.tail is not None).value
        rest = 0 if self.tail is None else matmul(vectors, self.tail.T)
        return jnp.sum(vectors * (images + rest), axis=1)


def rounding(is_fine: bool) -> float:
    """The relative error of an `Extended` with a tail, or without."""
    return 2.0**-98 if is_fine else 2.0**-52


def inner_products(A: Array, B: Array, is_fine: bool) -> Extended:
    """A Bᵀ, with a tail if `is_fine`."""
    return _inner_products(A, B) if is_fine else Extended(matmul(A, B.T))


@jax.custom_jvp
def _inner_products(A: Array, B: Array) -> Extended:
    """A Bᵀ, by Ozaki's scheme: slices of a row lie on grids that make their products exact."""

    def slices(M: Array) -> tuple[Array, Array, Array]:
        norms = jnp.sqrt(jnp.sum(M * M, axis=1, keepdims=True))
        first = _on_grid(M, norms, _HALF)
        second = _on_grid(M - first, norms, 2 * _HALF + 1 - math.ceil(math.log2(M.shape[1]) / 2))
        return first, second, (M - first) - second

    def product(left: list[Array], right: list[Array]) -> Array:
        return matmul(jnp.hstack(left), jnp.hstack(right).T)

    A, B = _short(A), _short(B)
    (a1, a2, a3), (b1, b2, b3) = slices(A), slices(B)
    rest = product([a1, a2, a3], [b3, b2 + b3, B])
    leading = Extended(product([a1], [b1]), rest)
    return leading.plus(Extended(product([a1, a2], [b2, b1]), jnp.zeros_like(rest)))


@_inner_products.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Extended, Extended]:
    (A, B), (dA, dB) = primals, tangents
    slope = matmul(dA, B.T) + matmul(A, dB.T)
    return _inner_products(A, B), Extended(slope, jnp.zeros_like(slope))


@functools.cache
def _powers(level: int) -> np.ndarray:
    """The heads and the tails of exp(−j / _STEPS^level)."""
    with decimal.localcontext(decimal.Context(prec=50)):
        ratio = (decimal.Decimal(-1) / _STEPS**level).exp()
        values = [ratio**j for j in range(_STEPS if level else _UNDERFLOW + 1)]
        return np.array([(float(x), float(x - decimal.Decimal(float(x)))) for x in values]).T


def exp_of_minus(t: Extended) -> Extended:
    """exp(−t) for t ≥ 0."""
    return Extended(jnp.exp(-t.head)) if t.tail is None else _exp_of_minus(t)


@jax.custom_jvp
def _exp_of_minus(t: Extended) -> Extended:
    """From three tables and a short series."""
    is_zero = t.value > _UNDERFLOW
    head, tail = (jnp.where(is_zero, 0, part) for part in t._both())
    steps = jnp.maximum(jnp.round((head + tail) * _STEPS**2), 0)
    gap = steps / _STEPS**2 - head
    x = gap - tail
    higher = x * x * (1 / 2 + x * (1 / 6 + x / 24))
    start = _short(1 + (x + higher))
    value = Extended(start, (((1 - start) + gap) - tail) + higher)
    for level in range(3):
        index = (steps.astype(jnp.int32) >> 10 * (2 - level)) & (_STEPS - 1)
        entry = (jnp.asarray(row).at[index].get(mode="clip") for row in _powers(level))
        value = value.times(Extended(*entry))
    return Extended(*(jnp.where(is_zero, 0, part) for part in value._both()))


@_exp_of_minus.defjvp
def _(primals: tuple[Extended], tangents: tuple[Extended]) -> tuple[Extended, Extended]:
    value = _exp_of_minus(*primals)
    return value, Extended(-value.value * tangents[0].head, jnp.zeros_like(value.head))

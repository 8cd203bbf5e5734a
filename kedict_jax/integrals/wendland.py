"""The Wendland profiles for one dimension: polynomials on [0, 1] with a multiple root at 1."""

import functools
import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import polynomial as poly

from kedict_jax.integrals.profiles import GAUSSIAN_REACH, Profile
from kedict_jax.integrals.smoothing import (
    derivative_on_gaussian,
    normal_density,
    normal_tails,
    scaled_normal_moments,
)
from kedict_jax.special.elementary import at_most, typed_where
from kedict_jax.special.exponential import exp_neg
from kedict_jax.special.gauss_rules import legendre_rule
from kedict_jax.special.polynomials import horner, laurent

# k(t) = (1 − t)^(order + 1) times this polynomial.
FACTORS = {0: (1,), 2: (1, 3), 4: (1, 5, 8)}

# The series serves a Gaussian this wide whose log density has at most this slope at 0.
_MIN_STD, _MAX_SLOPE = 0.2, 8.0


def _reflect(coefficients: list[Fraction]) -> list[Fraction]:
    """The coefficients of p(1 − t)."""
    return [
        (-1) ** i * sum((math.comb(j, i) * c for j, c in enumerate(coefficients)), Fraction(0))
        for i in range(len(coefficients))
    ]


@functools.cache
def _from_edge(order: int, times: int) -> list[Fraction]:
    """A tail as a polynomial in the distance 1 − t to the edge of the support."""
    k = [Fraction(0)] * (order + 1) + _reflect(list(map(Fraction, FACTORS[order])))
    return [
        k[j - times] * math.factorial(j - times) / math.factorial(j) if j >= times else Fraction(0)
        for j in range(len(k) + times)
    ] or [Fraction(0)]


def _on_support(t: Array, root: int, polynomial: dict[int, Fraction]) -> Array:
    """(1 − t)^root times the polynomial for t < 1, else 0. Factored, it keeps its digits near 1."""
    t = at_most(t, 1.0)
    return jnp.where(t >= 1, 0, (1 - t) ** root * laurent(polynomial, t))


@dataclass(frozen=True)
class WendlandProfile(Profile):
    order: int

    @property
    def knots(self) -> dict[float, float]:
        return {knot: self._jump(knot, 1) for knot in (-1.0, 0.0, 1.0)}

    @property
    def area(self) -> float:
        return 2 * float(sum(_from_edge(self.order, 1)))

    def _jump(self, knot: float, j: int) -> float:
        """By how much the j-th derivative of k jumps at a knot."""
        signed = _from_edge(self.order, -j)
        if knot == 0:
            return -2.0 * (j % 2) * float(sum(signed))
        return float(signed[0]) * (1 if knot < 0 or j % 2 else -1)

    def _factored(self, times: int) -> tuple[int, dict[int, Fraction]]:
        """A tail as the multiplicity of its root at 1, and the remaining polynomial in t."""
        root = max(self.order + 1 + times, 0)
        return root, dict(enumerate(_reflect(_from_edge(self.order, times)[root:])))

    def tail(self, t: Array, times: int) -> Array:
        return _on_support(t, *self._factored(times))

    def radial(self, r: Array, order: int) -> Array:
        root, polynomial = self._factored(0)
        for _ in range(order):  # d/d(r²) = (1/2r) d/dr
            terms, polynomial = polynomial, defaultdict(Fraction)
            for j, c in terms.items():
                polynomial[j - 2] += j * c / 2
                polynomial[j - 1] -= (j + root) * c / 2 if root else 0
            root = max(root - 1, 0)
        return _on_support(r, root, polynomial)

    def smoothed_tails(self, t: Array, std: Array, orders: range) -> list[Array]:
        """By truncated Gaussian moments, or by a series where a wide Gaussian makes them cancel."""
        wide = (std > _MIN_STD) & (t < _MAX_SLOPE * std * std)
        forms = self._by_series(t, std, orders), self._by_pieces(t, std, orders)
        return [jnp.where(wide, a, b) for a, b in zip(*forms, strict=True)]

    def _by_pieces(self, t: Array, std: Array, orders: range) -> list[Array]:
        """The piece that holds t, continued over the line, and a correction from each knot."""
        degree = len(_from_edge(self.order, 0)) - 1
        top = max(degree + orders[-1], 0)
        moments = scaled_normal_moments(1 - at_most(t, 1.0), std * std, top)
        tails = {c: normal_tails(jnp.abs(t - c), std, orders[0] + 1, top) for c in self.knots}

        def smoothed_tail(n: int) -> Array:
            piece = jnp.zeros_like(t)
            for j, c in enumerate(_from_edge(self.order, n)):
                piece += float(c * math.factorial(j)) * moments[j] if c else 0
            value = jnp.where(t < 1, piece, 0)
            for knot, powers in tails.items():
                for j in range(1, degree + 1):
                    if jump := self._jump(knot, j):
                        behind, ahead = -((-1.0) ** j) * jump, (-1.0) ** n * jump
                        weight = typed_where(t < knot, ahead, behind, t) if knot > 0 else behind
                        value += weight * powers[j + n]
            return value

        return [smoothed_tail(n) for n in orders]

    def _by_series(self, t: Array, std: Array, orders: range) -> list[Array]:
        """Expands e^(t y / std²) in the convolution over y. Every term is positive."""
        z = at_most(t / std, GAUSSIAN_REACH)
        slope = at_most(z / std, _MAX_SLOPE) / _MAX_SLOPE
        height = 2 * normal_density(z) / std
        y, weights = legendre_rule(40, np.dtype(float))
        gaussian = exp_neg(jnp.asarray(y * y / 2, t.dtype) / (std * std))

        def moment(times: int, i: int) -> Array:
            parity = (times + i) % 2
            # Cut where 8^j / j!, at the largest slope, is below rounding beside the sum.
            powers = range(parity, 40 if t.dtype == jnp.float64 else 26, 2)
            values = weights * poly.polyval(1 - y, np.array(_from_edge(self.order, times), float))
            table = [values * y ** (i + j) * (_MAX_SLOPE**j / math.factorial(j)) for j in powers]
            coefficients = jnp.sum(jnp.asarray(np.array(table), t.dtype) * gaussian[None], axis=1)
            return height * slope**parity * horner(coefficients, slope * slope)

        moments = [moment(0, i) for i in range(1 - orders[0])]
        return [
            derivative_on_gaussian(-n, z, std, moments)
            if n < 1
            else moment(1, 0) + self.area * normal_tails(t, std, 0, 0)[0]
            for n in orders
        ]

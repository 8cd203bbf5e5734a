"""The Matérn profile of half-integer order: e^(−u) Σ d_j u^j / j! in u = √(2ν) t."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import jax.numpy as jnp
from jax import Array

from kedict_jax.integrals.profiles import GAUSSIAN_REACH, Profile
from kedict_jax.integrals.smoothing import (
    derivative_on_gaussian,
    normal_density,
    normal_tails,
    scaled_normal_moments,
)
from kedict_jax.special.elementary import at_most
from kedict_jax.special.exponential import exp_neg
from kedict_jax.special.mills_ratio import half_line_moments
from kedict_jax.special.polynomials import laurent


def cap_at_underflow(u: Array) -> Array:
    """u, capped where the profile has underflowed, so that its polynomial cannot overflow."""
    return at_most(u, 1000.0 if u.dtype == jnp.float64 else 180.0)


def _damped(u: Array, polynomial: Array) -> Array:
    half = exp_neg(0.5 * u)  # e^(−u) alone underflows before the product does
    return half * polynomial * half


def _combine(weights: Iterable[Fraction], terms: Iterable[Array]) -> Array:
    first, *rest = (float(w) * term for w, term in zip(weights, terms, strict=False))
    return sum(rest, first)


@dataclass(frozen=True)
class MaternProfile(Profile):
    degree: int  # ν − ½

    @property
    def rate(self) -> float:
        return math.sqrt(2 * self.degree + 1)

    @property
    def knots(self) -> dict[float, float]:
        return {0.0: -2 * self.rate * float(self.weights(-1)[0])}

    @property
    def area(self) -> float:
        return 2 * float(self.weights(1)[0]) / self.rate

    def weights(self, times: int) -> list[Fraction]:
        """The d_j of a tail in u. They are exact, so that odd derivatives vanish at 0."""
        p = self.degree
        d = [Fraction(2**j * math.comb(2 * p - j, p), math.comb(2 * p, p)) for j in range(p + 1)]
        for _ in range(times):
            d = list(itertools.accumulate(d[::-1]))[::-1]
        for _ in range(-times):
            d = [a - b for a, b in itertools.pairwise([*d, Fraction(0)])]
        return d

    def _polynomial(self, times: int) -> dict[int, Fraction]:
        return {j: d / math.factorial(j) for j, d in enumerate(self.weights(times))}

    def tail(self, t: Array, times: int) -> Array:
        u = cap_at_underflow(self.rate * t)
        return _damped(u, self.rate**-times * laurent(self._polynomial(times), u))

    def radial(self, r: Array, order: int) -> Array:
        polynomial = self._polynomial(0)
        for _ in range(order):  # d/d(u²) = (1/2u) d/du
            terms, polynomial = polynomial, defaultdict(Fraction)
            for j, c in terms.items():
                polynomial[j - 2] += j * c / 2
                polynomial[j - 1] -= c / 2
        u = cap_at_underflow(self.rate * r)
        return _damped(u, self.rate ** (2 * order) * laurent(polynomial, u))

    def smoothed_tails(self, t: Array, std: Array, orders: range) -> list[Array]:
        """Σ_j d_j times the convolutions of e^(−u) u^j / j! on the two half lines.

        Derivatives add a Gaussian term for each jump at 0. Where the Gaussian is wider than k those
        terms cancel, so the derivative is taken of the Gaussian instead.
        """
        u, s = self.rate * t, self.rate * std
        z = at_most(t / std, GAUSSIAN_REACH)
        lowest = min(orders.start, 0)
        near, far = half_line_convolutions(u, s, self.degree - lowest)
        gaussian_tails = normal_tails(u, s, lowest + 1, 0)
        wide = (s > z) & (std > 1)
        moments = [
            _combine(
                (d * math.perm(i + j, i) for j, d in enumerate(self.weights(0))),
                (a + (-1) ** i * b for a, b in zip(near[i:], far[i:], strict=True)),
            )
            for i in range(1 - lowest)
        ]

        def smoothed_tail(n: int) -> Array:
            halves = (a - b if n % 2 else a + b for a, b in zip(near, far, strict=True))
            value = _combine(self.weights(n), halves)
            if n == 1:
                return value + self.area * self.rate * gaussian_tails[0]
            for j in range(1, -n, 2):  # odd derivatives of k jump at 0
                if jump := -2 * self.weights(-j)[0]:
                    value += float(jump) * gaussian_tails[j + n]
            return jnp.where(wide, derivative_on_gaussian(-n, z, s, moments), value) if n else value

        return [smoothed_tail(n) * self.rate**-n for n in orders]


def half_line_convolutions(u: Array, s: Array, top: int) -> tuple[list[Array], list[Array]]:
    """∫₀^∞ e^(−y) y^j / j! N(y; m, s²) dy for j ≤ top, at m = u ≥ 0 and at m = −u.

    With z = u / s, each is φ(z) s^j I_j(s ∓ z) / j!. The textbook form exp(s²/2 − m) Φ(m/s − s)
    multiplies an overflow by an underflow.
    """
    z = at_most(u / s, GAUSSIAN_REACH)
    density = normal_density(z)
    # Once the tilted Gaussian's peak is inside the half line, take the whole line less the rest.
    inside = z > s
    s_cap = at_most(s, GAUSSIAN_REACH)
    peak = cap_at_underflow(jnp.where(inside, u - s * s, 0))
    exponent = cap_at_underflow(peak + 0.5 * s_cap * s_cap)
    whole = (_damped(exponent, m) for m in scaled_normal_moments(peak, s_cap * s_cap, top))
    rest = (density * m for m in half_line_moments(top, jnp.abs(s - z), s))
    near = [
        jnp.where(inside, a - (-1) ** j * b, b)
        for j, (a, b) in enumerate(zip(whole, rest, strict=True))
    ]
    return near, [density * m for m in half_line_moments(top, s + z, s)]

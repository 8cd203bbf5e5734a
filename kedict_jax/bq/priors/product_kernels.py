"""The default kernels Π_i φ(|x_i − y_i| / ℓ_i), in a form that needs no compiling.

Choosing among them takes their Gram matrices, slopes and embeddings some hundred times, and the
dictionary would compile each. These functions run on the host as well, where they compile nothing.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial import Polynomial

from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.radial import IMQ, ExpQuad, Matern
from kedict_jax.kernels.tensor import Separable
from kedict_jax.runtime.staging import magnitude, namespace, row_of
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Index, Num, Scalar, Tree
from kedict_jax.special.gauss_rules import legendre_rule

_FURTHEST_EXPONENT = 50  # beyond it a factor is far below rounding, and underflow is slow
# Of the arrays that are held for several coordinates at once, by whether NumPy holds them.
_BLOCK_ENTRIES = {True: 2**14, False: 2**18}
_STRIP_ENTRIES = 2**14

# Panels in lengthscales and in standard deviations, on which a Gauss rule is exact to rounding.
_PANEL_NODES = 12
_KERNEL_EDGES = np.array([0, 0.5, 1, 2, 3, 4.5, 6.5, 10, 16, 26, 45, 100, 250, 1e3, 1e4, 1e6])
_NORMAL_EDGES = np.arange(1.5, 19, 1.5)  # to nine beyond the furthest normal score


Coefficients = tuple[Scalar, ...]  # of a polynomial, lowest power first


class Shape(NamedTuple):
    """φ(r) = p(r) exp(−e(r)) / q(r) up to `reach`, and the slope s / pq of log φ in log ℓ.

    All factors have this form, so a traced choice among them is one of numbers and not of code.
    """

    p: Coefficients
    e: Coefficients
    q: Coefficients
    s: Coefficients
    reach: Scalar

    @classmethod
    def of(cls, p: Polynomial, e: Polynomial, q: Polynomial, reach: float) -> "Shape":
        s = _R * ((e.deriv() * p - p.deriv()) * q + p * q.deriv())
        p_, e_, q_, s_ = (tuple(map(float, part.trim().coef.real)) for part in (p, e, q, s))
        return cls(p_, e_, q_, s_, reach)

    def value(self, r: Num) -> Num:
        xp = namespace(r, self.reach)
        r = xp.minimum(r, self.reach)
        return _at(self.p, r) / _at(self.q, r) * xp.exp(_at(tuple(-c for c in self.e), r))

    def log_slope(self, r: Num) -> Num:
        r = namespace(r, self.reach).minimum(r, self.reach)
        return _at(self.s, r) / (_at(self.p, r) * _at(self.q, r))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Factor:
    """A kernel for given lengthscales, and its shape."""

    kernel: Callable[[Num], Kernel]
    shape: Shape


def shape_of(factors: tuple[Factor, ...], index: Index, dtype: np.dtype) -> Shape:
    if not is_traced(index):
        return factors[int(index)].shape

    def chosen(options: Iterable[Scalar]) -> Num:
        return row_of(np.array(options, dtype), index)

    *parts, reaches = zip(*(factor.shape for factor in factors), strict=True)
    p, e, q, s = (tuple(map(chosen, zip_longest(*part, fillvalue=0.0))) for part in parts)
    return Shape(p, e, q, s, chosen(reaches))


def _exp_neg(t: Num) -> Num:
    xp = namespace(t)
    return xp.exp(-xp.minimum(t, _FURTHEST_EXPONENT))


def _at(coefficients: Coefficients, r: Num) -> Tree:
    """By Horner's rule. On the host each step is a pass through memory, so zeros take none."""
    *lower, total = coefficients
    for c in reversed(lower):
        total = total * r if isinstance(c, float) and not c else total * r + c
    return total


def _matern(nu: float) -> Factor:
    degree, rate = int(nu), math.sqrt(2 * nu)
    p = [
        math.comb(degree, j) * (2 * rate) ** j / math.perm(2 * degree, j) for j in range(degree + 1)
    ]
    shape = Shape.of(Polynomial(p), rate * _R, _ONE, _FURTHEST_EXPONENT / rate)
    return Factor(lambda lengthscale: Separable(Matern(nu, lengthscale)), shape)


_ONE, _R = Polynomial([1]), Polynomial([0, 1])
EXP_QUAD = Factor(ExpQuad, Shape.of(_ONE, _R**2 / 2, _ONE, math.sqrt(2 * _FURTHEST_EXPONENT)))
CAUCHY = Factor(
    lambda lengthscale: Separable(IMQ(lengthscale, np.ones((), lengthscale.dtype))),
    Shape.of(_ONE, 0 * _ONE, 1 + _R**2, math.exp(_FURTHEST_EXPONENT / 2)),
)
# The first is of middling smoothness, and its fit is the start for the others.
FACTORS = (*map(_matern, (2.5, 0.5, 1.5, 4.5)), EXP_QUAD, CAUCHY)


def _blocks(x: Num, lengthscale: Num) -> Iterator[tuple[Num, Num]]:
    """A few coordinates at a time, as (b, n) points and (b, 1) lengthscales."""
    count, dim = x.shape
    lengths = namespace(lengthscale).broadcast_to(lengthscale, dim)[:, None]
    size = max(_BLOCK_ENTRIES[namespace(x, lengthscale) is np] // count**2, 1)
    return ((x.T[i : i + size], lengths[i : i + size]) for i in range(0, dim, size))


def _strips(x: Num, *others: Num) -> list[slice]:
    """Rows of a Gram matrix, so few that NumPy's temporaries stay in the cache. XLA needs none."""
    count = len(x)
    size = max(_STRIP_ENTRIES // count, 1) if namespace(x, *others) is np else count
    return [slice(i, min(i + size, count)) for i in range(0, count, size)]


def _distances(x: Num, lengthscale: Num, rows: slice) -> Iterator[Num]:
    """In lengthscales, from the points of `rows` to all up to their last, in blocks (b, ·, ·)."""
    for columns, lengths in _blocks(x[: rows.stop], lengthscale):
        yield magnitude(columns[:, rows, None] - columns[:, None]) * (1 / lengths[:, None])


def product_gram(shape: Shape, x: Num, lengthscale: Num) -> Num:
    def strip(rows: slice) -> Num:
        blocks = map(shape.value, _distances(x, lengthscale, rows))
        parts = (block.prod(axis=0) if len(block) > 1 else block[0] for block in blocks)
        return functools.reduce(operator.mul, parts)

    if len(strips := _strips(x, lengthscale)) == 1:
        return strip(*strips)
    gram = np.empty((len(x), len(x)), np.result_type(x, lengthscale))
    for rows in strips:
        gram[rows, : rows.stop] = part = strip(rows)
        gram[: rows.stop, rows] = part.T
    return gram


def lengthscale_slopes(shape: Shape, x: Num, lengthscale: Num, weights: Num) -> Num:
    """Σ_ij weights_ij ∂ log K_ij / ∂ log ℓ for symmetric weights, for each lengthscale."""
    xp = namespace(x, lengthscale, weights)
    slopes: Num = np.zeros((), weights.dtype)
    for rows in _strips(x, lengthscale, weights):
        copies = np.where(np.arange(rows.stop) < rows.start, 2, 1).astype(weights.dtype)
        part = (weights[rows, : rows.stop] * copies[None])[None]
        sums = [
            (shape.log_slope(r) * part).sum(axis=(1, 2)) for r in _distances(x, lengthscale, rows)
        ]
        slopes = slopes + xp.concatenate(sums)
    return slopes if len(lengthscale) > 1 else xp.sum(slopes, keepdims=True)


def _panels(edges: Num) -> tuple[Num, Num]:
    """Gauss nodes and weights between the edges along the last axis."""
    shape = (1,) * edges.ndim + (-1,)
    nodes, weights = (part.reshape(shape) for part in legendre_rule(_PANEL_NODES, edges.dtype))
    widths = (edges[..., 1:] - edges[..., :-1])[..., None]
    flat = (*edges.shape[:-1], -1)
    return (edges[..., :-1, None] + widths * nodes).reshape(flat), (widths * weights).reshape(flat)


def cube_means(shape: Shape, x: Num, lengthscale: Num) -> tuple[Num, Num]:
    """K_P at x and K_PP, for P uniform on the unit cube."""
    xp, steps = namespace(x, lengthscale), _KERNEL_EDGES.astype(x.dtype)

    def up_to(end: Num, lengths: Num) -> Num:
        """∫₀^end φ(r / ℓ) dr, which is odd in `end`."""
        reach = xp.where(end < 0, -end, end) / lengths
        r, weights = _panels(xp.minimum(steps[None, None], reach[..., None]))
        return xp.where(end < 0, -lengths, lengths) * (weights * shape.value(r)).sum(axis=-1)

    single = double = xp.ones((), x.dtype)
    for columns, lengths in _blocks(x, lengthscale):
        single = single * (up_to(columns, lengths) + up_to(1 - columns, lengths)).prod(axis=0)
        r, weights = _panels(xp.minimum(steps[None] * lengths, 1))
        double = double * (2 * weights * (1 - r) * shape.value(r / lengths)).sum(axis=1).prod()
    return single, double


def normal_means(shape: Shape, x: Num, lengthscale: Num, std: Num) -> tuple[Num, Num]:
    """K_P at x and K_PP, for P = N(0, std² I). They are integrals over the distance r from x."""
    xp, steps = namespace(x, lengthscale, std), _KERNEL_EDGES.astype(x.dtype)

    def smoothed(z: Num, lengths: Num) -> Num:
        """The mean of φ(|z − Z| / ℓ) for a standard normal Z."""
        of_density = np.tile(_NORMAL_EDGES.astype(x.dtype), (len(z), 1))
        of_kernel = xp.minimum(steps[None] * lengths, of_density[:, -1:])
        r, weights = _panels(xp.sort(xp.hstack([of_kernel, of_density]), axis=1))
        weights = weights * shape.value(r / lengths) / math.sqrt(2 * math.pi)
        z, r = z[:, :, None], r[:, None]
        density = _exp_neg((z + r) ** 2 / 2) + _exp_neg((z - r) ** 2 / 2)
        return (weights[:, None] * density).sum(axis=-1)

    single = double = xp.ones((), x.dtype)
    for columns, lengths in _blocks(x, lengthscale):
        single = single * smoothed(columns / std, lengths / std).prod(axis=0)
        double = double * smoothed(0 * lengths, lengths / (math.sqrt(2) * std)).prod()
    return single, double

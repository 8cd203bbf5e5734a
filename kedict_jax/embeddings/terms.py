"""A kernel as a sum of products over the columns, whose integrals then factorise.

Like summands, such as the scales of a Matérn kernel or the columns of a dot product, are the rows
of one `Term`. They share one compiled loop.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.embeddings.coordinates import diagonal_roots
from kedict_jax.embeddings.refusals import NUMERICAL_ROUTE
from kedict_jax.integrals.scales import short_scale_rule
from kedict_jax.kernels.base import Constant, Kernel, Scaled, Sum, Times
from kedict_jax.kernels.centred import Centred
from kedict_jax.kernels.columns import OnColumns
from kedict_jax.kernels.polynomial import Linear, Polynomial
from kedict_jax.kernels.radial import IMQ, ExpQuad, GammaMixture, Matern
from kedict_jax.kernels.scale_mixture import ScaleMixture
from kedict_jax.kernels.tensor import Separable, TensorProduct
from kedict_jax.kernels.warped import Warped
from kedict_jax.linalg.dense import matmul, whitener
from kedict_jax.special.elementary import hypot
from kedict_jax.transforms import Affine, Inverse


class _Tuning(NamedTuple):
    # The scales that keep an interpolant within 1e-6, by the least order of Matérn that they serve.
    counts: tuple[tuple[float, int], ...] = ((2.0, 32), (1.0, 40), (0.0, 48))
    count_of_imq: int = 40
    # The even steps end at e^(−margin / (shape + 1)) of the squared distance that matters least,
    margin: float = 12.0
    least_margin: float = 18.0  # and no sooner than this says of the kernel's own lengthscale


_TUNING = _Tuning()


class Line(NamedTuple):
    """(x − centre) (y − centre) in the rows in which it `is_on`, and 1 in the others."""

    is_on: Array
    centre: Array

    def at(self, x: Array) -> Array:
        return self.is_on * (x - self.centre) + (1 - self.is_on)


class Factor(NamedTuple):
    """A kernel on one column: exp(−rate² (x − y)² / 2), times `lines`, times `others`."""

    rate: Array | None = None
    lines: tuple[Line, ...] = ()
    others: tuple[Kernel, ...] = ()

    @property
    def is_one(self) -> bool:
        return self.rate is None and not (self.lines or self.others)

    def rows(self, index: Array | np.ndarray | int) -> "Factor":
        rate, lines = jax.tree.map(lambda leaf: leaf[index], (self.rate, self.lines))
        return Factor(rate, lines, self.others)

    def kernel(self) -> Kernel:
        """Of one row."""
        parts: list[Kernel] = [] if self.rate is None else [ExpQuad(1 / self.rate)]
        parts += [on * Centred(Linear(), centre[None]) + (1 - on) for on, centre in self.lines]
        parts += self.others
        return functools.reduce(Times, parts) if parts else Constant(1.0)


class Term(NamedTuple):
    """Σ_s weights_s Π_j factors_sj, times exp(−(x − y)ᵀ precision (x − y) / 2) if there is one.

    Every factor has as many lines as the term's degree. Each of those is on in at most one column.
    """

    weights: Array
    factors: tuple[Factor, ...]
    precision: Array | None = None

    def rows(self, index: Array | np.ndarray | int) -> "Term":
        return Term(self.weights[index], tuple(f.rows(index) for f in self.factors), self.precision)

    def by_columns(self) -> "Term":
        """Without a `precision`, which must be diagonal."""
        if self.precision is None:
            return self
        message = f"No closed form: ExpQuad needs a diagonal matrix here. {NUMERICAL_ROUTE}"
        rates = diagonal_roots(self.precision, message)
        bells = Term(jnp.ones_like(rates[:1]), tuple(Factor(rate[None]) for rate in rates))
        return _times(self._replace(precision=None), bells)

    def kernel(self) -> Kernel:
        """Of one row, without its weight. There must be no `precision`."""
        used = [j for j, factor in enumerate(self.factors) if not factor.is_one]
        if not used:
            return Constant(1.0)
        if any(factor.lines or factor.others for factor in self.factors):
            return OnColumns(TensorProduct([self.factors[j].kernel() for j in used]), used)
        rates = [factor.rate for factor in self.factors if factor.rate is not None]
        return OnColumns(ExpQuad(1 / jnp.stack(rates)), used)


# From a kernel and the extent of the points in its columns, to `expquad_terms`.
Scales = Callable[[GammaMixture, Array], tuple[Array, Array]]


def all_scales(k: GammaMixture, extent: Array) -> tuple[Array, Array]:
    return k.expquad_terms()


def few_scales(points: int, count: int | None = None) -> Scales:
    """As many as a sum over two scales at once can afford, for an interpolant of so many points."""

    def scales(k: GammaMixture, extent: Array) -> tuple[Array, Array]:
        shape, span = k.gamma_shape, jnp.clip(jnp.max(extent / k.radial_scale), 1e-4, 1e4)
        if isinstance(k, Matern):  # whose tail is of short scales, which near points resolve
            order = k.nu if k.is_setting("nu") else 0
            usual = next(count for least, count in _TUNING.counts if order >= least)
            least = 2 * jnp.log(span / points**0.5) + 1
        else:
            usual, least = _TUNING.count_of_imq, -2 * jnp.log(span) - 2
        margin, least_margin = _TUNING.margin / (shape + 1), _TUNING.least_margin / (shape + 1)
        lowest = jnp.minimum(least - margin, -least_margin - 1) - (4 if count else 0)
        log_ratios, weights = short_scale_rule(shape, count or usual, lowest)
        return k.expquad_scales(log_ratios), weights

    return scales


def as_terms(k: Kernel, extent: Array, scales: Scales, mixes_lines: bool) -> list[Term]:
    """The terms of k for points of this (d,) extent, or a NotImplementedError that names a part.

    A Matérn or IMQ kernel on one column stays whole, unless `mixes_lines`.
    """
    dim, one = len(extent), jnp.ones_like(extent[:1])

    def inner(part: Kernel, extent: Array = extent) -> list[Term]:
        return as_terms(part, extent, scales, mixes_lines)

    def placed(part: Kernel, columns: Sequence[int]) -> list[Term]:
        return [_placed(term, columns, dim) for term in inner(part, extent[np.array(columns)])]

    if dim == 1 and not (mixes_lines or _is_gaussian(k)):
        return [Term(one, (Factor(others=(k,)),))]
    if isinstance(k, Constant):
        return [Term(k.value * one, (Factor(),) * dim)]
    if isinstance(k, Scaled):
        return [term._replace(weights=k.amplitude * term.weights) for term in inner(k.kernel)]
    if isinstance(k, Sum):
        return [term for part in k.terms for term in inner(part)]
    if isinstance(k, Times):
        return _multiplied([inner(k.first), inner(k.second)])
    if isinstance(k, OnColumns):
        return placed(k.kernel, k.columns)
    if isinstance(k, TensorProduct):
        blocks = np.split(np.arange(dim), np.cumsum(k.dims)[:-1])
        return _multiplied(list(map(placed, k.kernels, (block.tolist() for block in blocks))))
    if isinstance(k, Separable) and type(k.kernel) is ExpQuad:
        return _multiplied([placed(k.factor_at(j), [j]) for j in range(dim)])
    if isinstance(k, Separable):
        return [Term(one, tuple(Factor(others=(k.factor_at(j),)) for j in range(dim)))]
    if type(k) is ExpQuad and k.matrix is not None:
        whiten = whitener(k.matrix)
        return [Term(one, (Factor(),) * dim, matmul(whiten.T, whiten))]
    if type(k) is ExpQuad:
        return [_bells(k.radial_scale, one, one, dim)]
    if isinstance(k, Matern | IMQ):
        return [_bells(k.radial_scale, *scales(k, extent), dim)]
    if isinstance(k, ScaleMixture):
        return [_bells(k.kernel.radial_scale, *k.expquad_terms(), dim)]
    if isinstance(k, Linear):
        return [_dot_product(jnp.ones_like(extent), dim)]
    if isinstance(k, Polynomial):
        base = _dot_product(jnp.append(jnp.ones_like(extent), k.offset), dim)
        return _multiplied([[Term(one, (Factor(),) * dim)], *[[base]] * k.degree])
    if isinstance(k, Warped) and (affine := _as_affine(k, dim)) is not None:
        return [_pulled_back(term, *affine) for term in inner(k.kernel, extent * affine[1])]
    if dim == 1:
        return [Term(one, (Factor(others=(k,)),))]
    raise NotImplementedError(f"{type(k).__name__} is no sum of products over {dim} columns.")


def _is_gaussian(k: Kernel) -> bool:
    """Whether it is made of ExpQuad, Linear and constants, and so has formulas under a Gaussian."""
    if isinstance(k, Sum | Times):
        return all(map(_is_gaussian, k.terms if isinstance(k, Sum) else (k.first, k.second)))
    if isinstance(k, Scaled | OnColumns):
        return _is_gaussian(k.kernel)
    return type(k) in (ExpQuad, Linear, Constant)


def _bells(lengthscale: Array, scales: Array, weights: Array, dim: int) -> Term:
    lengths = jnp.broadcast_to(lengthscale, (dim,))
    return Term(weights, tuple(Factor(1 / (scales * length)) for length in lengths))


def _dot_product(weights: Array, dim: int) -> Term:
    """A row for each column. Any further row is a constant."""
    columns = jnp.eye(dim, len(weights), dtype=weights.dtype)
    return Term(weights, tuple(Factor(lines=(Line(on, 0 * on),)) for on in columns))


def _placed(term: Term, columns: Sequence[int], dim: int) -> Term:
    """A term on some of `dim` columns."""
    zeros, given = jnp.zeros_like(term.weights), dict(zip(columns, term.factors, strict=True))
    absent = Factor(lines=(Line(zeros, zeros),) * len(term.factors[0].lines))
    if (precision := term.precision) is not None:
        precision = jnp.zeros((dim, dim), zeros.dtype).at[np.ix_(columns, columns)].set(precision)
    return Term(term.weights, tuple(given.get(j, absent) for j in range(dim)), precision)


def _joined(
    join: Callable[[Array, Array], Array], a: Array | None, b: Array | None
) -> Array | None:
    return b if a is None else a if b is None else join(a, b)


def _times(a: Term, b: Term) -> Term:
    first, second = np.indices((len(a.weights), len(b.weights))).reshape(2, -1)
    a, b = a.rows(first), b.rows(second)
    factors = (
        Factor(_joined(hypot, f.rate, g.rate), f.lines + g.lines, f.others + g.others)
        for f, g in zip(a.factors, b.factors, strict=True)
    )
    return Term(a.weights * b.weights, tuple(factors), _joined(jnp.add, a.precision, b.precision))


def _multiplied(sums: list[list[Term]]) -> list[Term]:
    return functools.reduce(lambda A, B: [_times(a, b) for a in A for b in B], sums)


def _as_affine(k: Warped, dim: int) -> tuple[Array, Array] | None:
    """The shift and the scale of each column."""
    t = k.transform
    if isinstance(t, Inverse) and type(t.of) is Affine:
        t = Affine(-t.of.shift / t.of.scale, 1 / t.of.scale)
    if type(t) is not Affine:
        return None
    return jnp.broadcast_to(t.shift, (dim,)), jnp.broadcast_to(t.scale, (dim,))


def _pulled_back(term: Term, shifts: Array, scales: Array) -> Term:
    """The term at shift + scale x, as one at x."""
    weights, factors = term.weights, []
    for (rate, lines, others), shift, scale in zip(term.factors, shifts, scales, strict=True):
        for line in lines:
            weights = weights * jnp.where(line.is_on > 0, scale**2, 1)
        lines = tuple(Line(on, (centre - shift) / scale) for on, centre in lines)
        others = tuple(Warped(k, Affine(shift, scale)) for k in others)
        factors.append(Factor(None if rate is None else rate * scale, lines, others))
    precision = None if term.precision is None else term.precision * jnp.outer(scales, scales)
    return Term(weights, tuple(factors), precision)

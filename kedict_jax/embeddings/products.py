"""W = ∫a(x, z) b(z, y) dP(z): a sum over pairs of terms, of a product over independent blocks."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.stacks import grouped
from kedict_jax.embeddings.marginals import independent_laws, is_independent
from kedict_jax.embeddings.refusals import no_closed_form
from kedict_jax.embeddings.terms import Factor, Scales, Term, as_terms, few_scales
from kedict_jax.integrals.scales import short_scale_rule
from kedict_jax.kernels.base import Kernel
from kedict_jax.linalg.cholesky import cholesky, solve_lower
from kedict_jax.linalg.dense import matmul
from kedict_jax.linalg.extended import Extended, exp_of_minus, inner_products
from kedict_jax.measures.base import Measure
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.multivariate_student import MultivariateStudentT
from kedict_jax.measures.product import Product
from kedict_jax.runtime.trees import Packed
from kedict_jax.sums.batches import weighted_sum

_STUDENT_SCALES, _STUDENT_LOWEST = 64, -22.0  # for an error of 1e-9, as in a radial kernel


class Block(NamedTuple):
    """Consecutive columns that are independent of all others, and their law."""

    columns: range
    law: Measure


def over_components(P: Measure, mean: Callable[[Measure], Array]) -> Array | None:
    """The mean of `mean` over the components of a mixture or a Student law; else None."""
    if isinstance(P, MultivariateStudentT) and P.event_size > 1:
        rule = short_scale_rule(P.df / 2, _STUDENT_SCALES, _STUDENT_LOWEST)
        return weighted_sum(lambda s: mean(P.given(s)), *rule, in_turn=True)
    if not isinstance(P, Mixture):
        return None
    first, *rest = (
        weighted_sum(
            lambda part: part.unpack().mass * mean(part.unpack()),
            Packed(group.stacked),
            P.weights[np.array(group.places)],
            in_turn=True,
        )
        for group in grouped(P.components)
    )
    return sum(rest, first) / P.mass


def with_moments(P: Measure, k: Kernel, value: Array) -> Array:
    """A mean of k over the components of P. Those of a Student law have moments that it lacks."""
    if not isinstance(P, MultivariateStudentT) or k.is_stationary:
        return value
    terms = terms_under(k, P, jnp.ones_like(P.loc), few_scales(1))
    growing = [t for t in terms if t.precision is None and any(f.rate is None for f in t.factors)]
    return P.having_moments(max((len(t.factors[0].lines) for t in growing), default=0), value)


def terms_under(k: Kernel, P: Measure, extent: Array, scales: Scales) -> list[Term]:
    """The terms of k, in the form that the blocks of P need."""
    try:
        terms = as_terms(k, extent, scales, mixes_lines=is_independent(P) is not True)
    except NotImplementedError as error:
        raise no_closed_form(k, P, reason=str(error)) from None
    if isinstance(P, MultivariateStudentT | Gaussian) and _suit_gaussians(
        terms, range(len(extent))
    ):
        return terms
    return [term.by_columns() for term in terms]


def _suit_gaussians(terms: Sequence[Term], columns: range) -> bool:
    factors = [term.factors[j] for term in terms for j in columns]
    return not any(factor.others or len(factor.lines) > 1 for factor in factors)


def blocks_of(P: Measure, terms: Sequence[Term] | None, start: int = 0) -> Iterator[Block]:
    """A Gaussian stays whole if it has a formula for these terms, and any other law if it must."""
    columns = range(start, start + P.event_size)
    if isinstance(P, Product):
        for part in P.components:
            yield from blocks_of(part, terms, start)
            start += part.event_size
    elif has_formula(Block(columns, P), terms) or is_independent(P) is False:
        yield Block(columns, P)
    else:
        yield from map(Block, (range(j, j + 1) for j in columns), independent_laws(P))


def has_formula(block: Block, terms: Sequence[Term] | None) -> bool:
    """Whether `gaussian_products` serves."""
    is_gaussian = type(block.law) is Gaussian
    return is_gaussian and terms is not None and _suit_gaussians(terms, block.columns)


def over_pairs(
    product: Callable[[Term, Term], Extended], first: list[Term], second: list[Term] | None
) -> Extended:
    """Σ w w′ product(row, row′), in a loop that holds one pair of rows at a time.

    Without `second`, only half of the pairs of `first` are summed: the rest is the transpose.
    """
    totals = []
    for i, a in enumerate(first):
        for j, b in enumerate(first[i:] if second is None else second):
            s, t = np.indices((len(a.weights), len(b.weights))).reshape(2, -1)
            shares = np.ones(len(s)) if second or j else (np.sign(t - s) + 1) / 2
            pairs = (column[shares > 0] for column in (s, t, shares))
            totals.append(_over_rows(product, a, b, *pairs))
    return functools.reduce(Extended.plus, totals)


def _over_rows(
    product: Callable[[Term, Term], Extended], a: Term, b: Term, *pairs: np.ndarray
) -> Extended:
    @jax.jit
    def weighted(s: Array, t: Array, share: Array) -> Extended:
        weight = Extended(share * a.weights[s] * b.weights[t])
        return product(a.rows(s), b.rows(t)).times(weight)

    first = [column[0] for column in pairs]
    if len(pairs[0]) == 1:
        return weighted(*first)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(weighted, *first))
    add = jax.checkpoint(lambda total, pair: (total.plus(weighted(*pair)), None))
    return jax.lax.scan(add, zeros, pairs)[0]


def rates_of(factors: Sequence[Factor]) -> Array:
    return jnp.array([0.0 if factor.rate is None else factor.rate for factor in factors])


def gaussian_products(
    a: Term, b: Term, block: Block, X: Array, Y: Array, is_fine: bool = False
) -> Extended:
    """W for one row of each term, under a Gaussian N(m, Σ). X and Y hold the block's columns.

    For the rows' precisions A and B, the integrand is a Gaussian of covariance TᵀT, the inverse of
    Σ⁻¹ + A + B, and mean m + Tᵀ(u + v), where u = T A (x − m). Only u·v joins x and y in log W.
    """
    P = block.law
    assert isinstance(P, Gaussian)
    mean, root = jnp.ravel(P.mean), cholesky(P.covariance)
    sides = [[term.factors[j] for j in block.columns] for term in (a, b)]
    A, B = (
        jnp.diag(rates_of(side) ** 2) + (0 if term.precision is None else term.precision)
        for term, side in zip((a, b), sides, strict=True)
    )
    small = cholesky(jnp.eye(len(mean)) + matmul(root.T, matmul(A + B, root)))
    T = solve_lower(small, root.T)

    def pulled(precision: Array, points: Array) -> tuple[Array, Array]:
        force = matmul(points - mean[None], precision)
        u = matmul(force, T.T)
        return u, (jnp.sum(force * (points - mean[None]), 1) - jnp.sum(u * u, 1)) / 2

    def outer_sum(rows: Array, columns: Array) -> Extended:
        return Extended.of(rows[:, None], is_fine).plus(Extended(columns[None]))

    (u, own_x), (v, own_y) = pulled(A, X), pulled(B, Y)
    W = exp_of_minus(outer_sum(own_x, own_y).plus(inner_products(-u, v, is_fine)))
    slopes, forms = [], []
    for side, points, axis in zip(sides, (X, Y), (1, 0), strict=True):
        if side[0].lines:
            on, centre = (jnp.stack(x) for x in zip(*(f.lines[0] for f in side), strict=True))
            level = 1 - jnp.sum(on)
            slopes.append(slope := matmul(T, on))
            at_mean = level + jnp.sum(on * (mean - centre))
            forms.append(outer_sum(at_mean + matmul(u, slope), matmul(v, slope)))
            at_points = level + matmul(points - centre[None], on)
            W = W.times(Extended(jnp.expand_dims(at_points, axis)))
    if len(forms) == 2:
        forms = [forms[0].times(forms[1]).plus(Extended(matmul(*slopes).reshape(1, 1)))]
    height = Extended(1 / jnp.prod(small.diagonal()))
    return functools.reduce(Extended.times, [W, height, *forms])

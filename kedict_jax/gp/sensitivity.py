"""Sobol indices of the posterior mean m, from the variances of its means given some inputs.

Given one or two inputs, that mean is tabulated on their nodes, and squared last. Given more, its
square is a form of Π_j G_j, where G_j holds the inner products of the basis on the input j.
Averaging an input out puts the product of two means in place of G_j.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.compiled import compiled
from kedict_jax.embeddings.products import over_pairs
from kedict_jax.embeddings.terms import Term
from kedict_jax.gp.axis_rules import Grid
from kedict_jax.gp.functionals import EPS, Fitted
from kedict_jax.gp.squares import amplification, basis_on, layout, under_rule, with_slope_if
from kedict_jax.linalg.dense import matmul
from kedict_jax.linalg.extended import Extended, rounding
from kedict_jax.measures.base import Measure
from kedict_jax.runtime.chunks import even_size, in_chunks
from kedict_jax.runtime.conditions import require
from kedict_jax.sums.batches import map_in_chunks, weighted_sum

Pair = tuple[Extended, Extended]

_STRIP = 64  # rows of the G_j that are held at once, which the cache then keeps
_MOST_ENTRIES = 2**21  # of the tables of means given two inputs that are held at once
_MOST_ROUNDING = 1e-3  # of the variance, by a bound that is far above the true error
_PLAIN_ROUNDING = 1e-8  # likewise: so little calls for no more digits than float64's
_LOST = (
    "sobol: the posterior mean is constant under P, or varies less than its rounding error. If it "
    "should vary, condition with a little more noise."
)


def _basis(fit: Fitted, row: Term, grid: Grid) -> tuple[Array, Array]:
    """The (d, n, m) values of a row's factors at the nodes, and their (d, n) means."""
    values = basis_on(fit, row, fit.sites, range(len(grid.nodes)), grid)
    return values, jnp.sum(values * grid.weights[:, None], axis=2)


def _averaged(fit: Fitted, means: Array, *kept: Array) -> Array:
    """The weights of the sites, once all inputs but the `kept` are averaged out."""
    is_kept = jnp.isin(jnp.arange(len(means)), jnp.array(kept, int))
    return fit.weights * jnp.prod(jnp.where(is_kept[:, None], 1, means), axis=0)


def _over_rows(terms: list[Term], function: Callable[[Term], Array]) -> Array:
    def of(term: Term) -> Array:
        rows = jnp.arange(len(term.weights))
        return weighted_sum(lambda s: function(term.rows(s)), rows, term.weights, in_turn=True)

    first, *rest = map(of, terms)
    return sum(rest, first)


def _effects(fit: Fitted, terms: list[Term], grid: Grid) -> Array:
    """The (d, m) means of m given each input, at its nodes."""

    def of(row: Term) -> Array:
        values, means = _basis(fit, row, grid)
        return jax.vmap(lambda j: matmul(_averaged(fit, means, j), values[j]))(
            jnp.arange(len(means))
        )

    return _over_rows(terms, of)


def _interactions(fit: Fitted, terms: list[Term], grid: Grid, effects: Array, mean: Array) -> Array:
    """The (d, d) variances of the interactions, from the means of m on strips of each plane."""
    (dim, size), n = grid.nodes.shape, len(fit.y)
    width = even_size(size, max(_MOST_ENTRIES // size, 1))
    pairs = itertools.combinations(range(dim), 2)
    strips = np.array([(*pair, k) for pair in pairs for k in range(0, size, width)]).reshape(-1, 3)

    def variances(strips: Array) -> Array:
        (i, j, _), places = strips.T, strips[:, 2:] + jnp.arange(width)[None]
        is_inside, places = places < size, jnp.minimum(places, size - 1)

        def of(row: Term) -> Array:
            values, means = _basis(fit, row, grid)

            def table(i: Array, j: Array, places: Array) -> Array:
                return matmul(values[i, :, places] * _averaged(fit, means, i, j)[None], values[j])

            return jax.vmap(table)(i, j, places)

        own = _over_rows(terms, of) - effects[i[:, None], places, None] - effects[j, None] + mean
        weights = jnp.where(is_inside, grid.weights[i[:, None], places], 0)
        return jnp.sum(weights * jnp.sum(own**2 * grid.weights[j, None], axis=2), axis=1)

    found = map_in_chunks(
        variances, jnp.asarray(strips), max(_MOST_ENTRIES // (max(n, width) * size), 1)
    )
    upper = jnp.zeros((dim, dim)).at[strips[:, 0], strips[:, 1]].add(found)
    return upper + upper.T


def _forms(fit: Fitted, a: Term, b: Term, grid: Grid, is_fine: bool) -> Extended:
    """Of two rows: the forms with all inputs and with all but each, less that with none."""
    (first, p), (second, q) = _basis(fit, a, grid), _basis(fit, b, grid)

    def backward(after: Extended, axis: tuple[Array, Array, Array]) -> tuple[Extended, Pair]:
        gram = under_rule(*axis, is_fine=is_fine)
        return after.times(gram), (gram, after)

    def forward(before: Extended, item: tuple[Array, Array, Pair]) -> tuple[Extended, Array]:
        left, right, (gram, after) = item
        return before.times(gram), before.times(after).form(left, right)

    def of_strip(rows: tuple[Array, Array, Array]) -> Array:
        weights, values, means = rows[0], rows[1].swapaxes(0, 1), rows[2].T
        one = Extended.of(jnp.ones((len(weights), len(fit.y))), is_fine)
        every, parts = jax.lax.scan(backward, one, (values, second, grid.weights), reverse=True)
        sides = weights[None] * means, fit.weights[None] * q
        return jnp.append(
            every.form(weights, fit.weights), jax.lax.scan(forward, one, (*sides, parts))[1]
        )

    strips = in_chunks(
        (fit.weights, first.swapaxes(0, 1), p.T), even_size(len(fit.y), _STRIP), zeros=True
    )
    forms = jnp.sum(jax.lax.map(jax.checkpoint(of_strip), strips), axis=0)
    return Extended(forms - jnp.sum(_averaged(fit, p)) * jnp.sum(_averaged(fit, q)))


@compiled
def sobol_indices(fit: Fitted, P: Measure, grid: Grid) -> tuple[Array, Array, Array, Array]:
    """Those of the first order, the total ones, those of the second order, and the variance."""
    grid, terms = grid.checked(), layout(fit, P, by_rules=True).terms
    size, effects = amplification(fit), _effects(fit, terms, grid)
    mean = matmul(grid.weights[0], effects[0])
    first = jnp.sum(grid.weights * (effects - mean) ** 2, axis=1)
    if P.event_size == 1:
        variance, total, second = first[0], first, jnp.zeros((1, 1))
    else:

        def summed(is_fine: bool) -> Array:
            return 2 * over_pairs(lambda a, b: _forms(fit, a, b, grid, is_fine), terms, None).value

        cancels = EPS * size**2 > _PLAIN_ROUNDING * jnp.sum(first)
        forms = jax.lax.cond(cancels, lambda: summed(True), lambda: summed(False))
        variance, total = forms[0], forms[0] - forms[1:]
        second = _interactions(fit, terms, grid, effects, mean)
    holds = (
        _MOST_ROUNDING * variance > EPS * (size + abs(mean)) * abs(mean) + rounding(True) * size**2
    )
    variance, total = (with_slope_if(x, size**2, variance) for x in (variance, total))
    total += jax.lax.stop_gradient(jnp.maximum(first - total, 0))  # which rounding may have undone
    variance = require(holds, variance, ValueError, _LOST)
    return first / variance, total / variance, second / variance, variance

"""Sobol indices of the posterior mean m, from the variances of its means given some inputs.

For a row of each of two terms, E m(X)² is the form of Π_j G_j, where G_j holds the inner products of
their factors on the input j. Averaging an input out puts the product of two means in place of G_j.
"""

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
from kedict_jax.linalg.extended import ROUNDING, Extended
from kedict_jax.measures.base import Measure
from kedict_jax.runtime.conditions import require

_MOST_ROUNDING = 1e-5  # of the variance
_LOST = (
    "sobol: the posterior mean is constant under P, or varies less than its rounding error. If it "
    "should vary, condition with a little more noise."
)


def _closed(fit: Fitted, a: Term, b: Term, grid: Grid) -> Array:
    """For one row of each term: the forms with all inputs, all but one, one and two, and none."""
    dim = len(grid.nodes)
    bases = [basis_on(fit, row, fit.sites, range(dim), grid) for row in (a, b)]
    means = [jnp.sum(basis * grid.weights[:, None], axis=2) for basis in bases]
    grams = jax.lax.map(lambda axis: under_rule(*axis), (*bases, grid.weights))
    inputs = jnp.arange(dim)

    def gram(j: Array) -> Extended:
        return Extended(grams.head[j], grams.tail[j])

    def sides(is_kept: Array) -> list[Array]:
        return [fit.weights * jnp.prod(jnp.where(is_kept[:, None], 1, q), axis=0) for q in means]

    def forward(before: Extended, item: tuple[Array, Extended]) -> tuple[Extended, Array]:
        j, after = item
        return before.times(gram(j)), before.times(after).form(*sides(inputs != j))

    def of_pair(pair: Array) -> Array:
        return gram(pair[0]).times(gram(pair[1])).form(*sides(jnp.isin(inputs, pair)))

    one = Extended.of(jnp.ones_like(grams.head[0]))
    every, afters = jax.lax.scan(lambda W, j: (W.times(gram(j)), W), one, inputs, reverse=True)
    all_but_one = jax.lax.scan(forward, one, (inputs, afters))[1]
    singles = jax.lax.map(lambda j: gram(j).form(*sides(inputs == j)), inputs)
    pairs = jax.lax.map(of_pair, np.transpose(np.triu_indices(dim, 1)))
    left, right = (jnp.sum(side) for side in sides(inputs < 0))
    forms = jnp.hstack([every.form(fit.weights, fit.weights), all_but_one, singles, pairs])
    return jnp.hstack([forms - left * right, left * right])


@compiled
def sobol_indices(fit: Fitted, P: Measure, grid: Grid) -> tuple[Array, Array, Array, Array]:
    """Those of the first order, the total ones, those of the second order, and the variance."""
    grid, dim = grid.checked(), P.event_size
    terms = layout(fit, P, by_rules=True).terms
    sums = 2 * over_pairs(lambda a, b: Extended.of(_closed(fit, a, b, grid)), terms, None).value
    variance, size = sums[0], amplification(fit)
    rounding = EPS * (size * jnp.sqrt(abs(sums[-1])) + abs(sums[-1])) + ROUNDING * size**2
    holds = _MOST_ROUNDING * variance > rounding
    sums = require(holds, with_slope_if(sums, size**2, variance), ValueError, _LOST)
    all_but_one, first, pairs = jnp.split(sums[1:-1] / sums[0], [dim, 2 * dim])
    i, j = np.triu_indices(dim, 1)
    second = jnp.zeros((dim, dim)).at[i, j].set(pairs - first[i] - first[j])
    shares = (jnp.clip(x, 0, 1) for x in (first, 1 - all_but_one, second + second.T))
    return next(shares), next(shares), next(shares), sums[0]

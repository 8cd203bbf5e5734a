"""Means under P of what is quadratic in the process, from W = ∫k(xᵢ, z) k(z, xⱼ) dP(z).

The rules for the inputs that have no formula are planned first, so that a direct call can cut
them to the size that the kernel needs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.compiled import compiled
from kedict_jax.core.stacks import Stack, map_members
from kedict_jax.embeddings.products import (
    Block,
    blocks_of,
    gaussian_products,
    has_formula,
    over_components,
    over_pairs,
    terms_under,
    with_moments,
)
from kedict_jax.embeddings.refusals import no_closed_form
from kedict_jax.embeddings.terms import Factor, Line, Term, few_scales
from kedict_jax.embeddings.weighted import is_atomic
from kedict_jax.gp.axis_rules import PANELS, Axis, Grid, grid_for
from kedict_jax.gp.functionals import EPS, Fitted
from kedict_jax.gp.sites import Sites, amid, column, positions, with_own_points, with_points
from kedict_jax.linalg.cholesky import solve_lower, solve_upper
from kedict_jax.linalg.dense import matmul
from kedict_jax.linalg.extended import Extended, inner_products, rounding
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.multivariate_student import MultivariateStudentT
from kedict_jax.runtime.chunks import even_size, in_chunks
from kedict_jax.runtime.conditions import nan_unless
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.sums.batches import map_in_chunks, weighted_sum


class _Tuning(NamedTuple):
    tolerance: float = 1e-13  # of a rule, beside the height of a basis function
    # A radial Matérn has a cusp at each site, which a rule resolves to this share of the data's
    # spread, and no worse than to the second share of its own height.
    of_cusps: tuple[float, float] = (1e-7, 1e-8)
    slope_rounding: float = 1e-2  # of a value: a derivative that rounds worse than this is NaN
    plain_rounding: float = 1e-6  # of the least noise: so little calls for no more digits
    least_chunk: int = 64  # candidates that share one W with the sites


_TUNING = _Tuning()


class Layout(NamedTuple):
    """The kernel's terms, the Gaussian blocks of P that have a formula, and its other inputs."""

    terms: list[Term]
    gaussians: list[Block]
    inputs: list[Block]


def layout(fit: Fitted, P: Measure, by_rules: bool = False) -> Layout:
    points = positions(fit.sites)
    terms = terms_under(fit.kernel, P, jnp.ptp(points, axis=0), few_scales(len(points)))
    if by_rules := by_rules or isinstance(fit.sites, Stack):
        terms = [term.by_columns() for term in terms]
    blocks = list(blocks_of(P, None if by_rules else terms))
    gaussians = [block for block in blocks if not by_rules and has_formula(block, terms)]
    inputs = [block for block in blocks if all(block is not other for other in gaussians)]
    if any(len(block.columns) > 1 for block in inputs):
        reason = "Second moments need independent inputs, Gaussians, or a mixture of such laws."
        raise no_closed_form(fit.kernel, P, reason=reason)
    return Layout(terms, gaussians, inputs)


def _is_summed(P: Measure) -> bool:
    """Whether it is taken apart into atoms or components, and needs no rule of its own."""
    return P.event_size > 1 and (is_atomic(P) or isinstance(P, Mixture | MultivariateStudentT))


def plan(
    fit: Fitted, P: Measure, extra: Array | None = None, by_rules: bool = False
) -> Grid | None:
    """The rules for P, which also serve the kernel at any `extra` points."""
    grid = None if _is_summed(P) and not by_rules else _plan(fit, P, extra, by_rules, PANELS[0])
    if grid is not None and not is_traced(grid) and not np.all(grid.is_resolved):
        grid = _plan(fit, P, extra, by_rules, PANELS[1])
    return grid and grid.trimmed()


@compiled
def _plan(fit: Fitted, P: Measure, extra: Array | None, by_rules: bool, panels: int) -> Grid | None:
    terms, _, inputs = layout(fit, P, by_rules)
    if not inputs:
        return None
    sites = _joined(fit.sites, extra)
    spreads = jnp.ptp(positions(sites), axis=0) / 2
    for columns, law in inputs:
        if (chart := law.chart()) is not None:
            spreads = spreads.at[columns[0]].set(jnp.ptp(chart.typical_points(spreads.dtype)))

    def weights(term: Term, j: int) -> Array:
        """A narrow bell counts for less, as its means over the other inputs are small."""
        rates = [
            f.rate * spreads[i] for i, f in enumerate(term.factors) if i != j and f.rate is not None
        ]
        means = functools.reduce(jnp.multiply, ((1 + r**2) ** -0.5 for r in rates), term.weights)
        return means / jnp.maximum(means.max(), 1e-300)

    axes = [
        Axis(law, column(fit.kernel, sites, j), [(t.factors[j], weights(t, j)) for t in terms])
        for (j,), law in inputs
    ]
    tolerance = jnp.asarray(_TUNING.tolerance, spreads.dtype)
    if any(len(t.weights) > 1 and not t.factors[0].lines for t in terms):
        needed = _TUNING.of_cusps[0] * jnp.std(fit.y) / jnp.maximum(amplification(fit), 1e-300)
        tolerance = jnp.clip(jnp.where(needed > 0, needed, 1), tolerance, _TUNING.of_cusps[1])
    return grid_for(fit.kernel, axes, tolerance, panels)


def amplification(fit: Fitted) -> Array:
    """The size of the summands of the posterior mean, which a rounding error is relative to."""
    heights = jnp.sum(fit.factor**2, axis=1)
    return jax.lax.stop_gradient(jnp.linalg.norm(fit.weights * heights))


def needs_more_digits(fit: Fitted) -> bool:
    """Whether float64 might round the variances visibly. ‖C⁻¹‖ is at most 1 / noise."""
    if is_traced(numbers := (fit.factor, fit.weights, fit.noise)):
        return True
    factor, weights, noise = map(np.asarray, numbers)
    heights, least = np.einsum("ij,ij->i", factor, factor), noise.min()
    error = EPS * (least * np.sum((weights * heights) ** 2) + np.linalg.norm(heights**2))
    return not error < _TUNING.plain_rounding * least**2


def _joined(sites: Sites, extra: Array | None) -> Sites:
    if extra is None:
        return sites
    if not isinstance(sites, Stack):
        return jnp.vstack([sites, extra])
    atoms = jax.vmap(lambda x: Empirical(x[None]))(extra)
    places = tuple(range(len(sites), len(sites) + len(extra)))
    return Stack((*sites.groups, atoms), (*sites.places, places))


def basis_on(fit: Fitted, row: Term, sites: Sites, columns: Sequence[int], grid: Grid) -> Array:
    """The (inputs, sites, nodes) values of one row's factors."""
    members = tuple(
        (row.factors[j], column(fit.kernel, sites, j), nodes)
        for j, nodes in zip(columns, grid.nodes, strict=True)
    )
    return map_members(lambda m: with_points(m[0].kernel(), m[1], m[2][:, None]), members)


def under_rule(first: Array, second: Array, weights: Array, *, is_fine: bool) -> Extended:
    """Σ w first secondᵀ over the nodes. Each side takes half of a weight's size."""
    roots = jax.lax.stop_gradient(jnp.sqrt(abs(weights)))
    return inner_products(
        first * (weights / jnp.where(roots > 0, roots, 1))[None], second * roots[None], is_fine
    )


class _Integrator(NamedTuple):
    """Means of products of terms under one law."""

    fit: Fitted
    layout: Layout
    grid: Grid | None
    is_fine: bool

    def products(
        self, first: list[Term], X: Sites, second: list[Term] | None, Y: Sites
    ) -> Extended:
        """W. Without `second`, that of `first` with itself."""

        def product(a: Term, b: Term) -> Extended:
            parts = []
            for block in self.layout.gaussians:
                assert not isinstance(X, Stack) and not isinstance(Y, Stack)
                part = slice(block.columns.start, block.columns.stop)
                parts.append(gaussian_products(a, b, block, X[:, part], Y[:, part], self.is_fine))
            if (grid := self.grid) is not None:
                columns = [block.columns[0] for block in self.layout.inputs]
                sides = (
                    basis_on(self.fit, a, X, columns, grid),
                    basis_on(self.fit, b, Y, columns, grid),
                )
                one = Extended.of(jnp.ones((len(X), len(Y))), self.is_fine)
                step = jax.checkpoint(
                    lambda W, axis: (W.times(under_rule(*axis, is_fine=self.is_fine)), None)
                )
                parts.append(jax.lax.scan(step, one, (*sides, grid.weights))[0])
            return functools.reduce(Extended.times, parts)

        W = over_pairs(product, first, second)
        return W if second else W.plus(W.T)

    def marginal_rules(self) -> list[tuple[Array, Array]]:
        """The nodes and weights of each input. A Gaussian's has its first two moments only."""
        rules = {}
        for i, block in enumerate(self.layout.inputs):
            assert self.grid is not None
            rules[block.columns[0]] = self.grid.nodes[i], self.grid.weights[i]
        for columns, law in self.layout.gaussians:
            assert isinstance(law, Gaussian)
            stds = jnp.sqrt(law.covariance.diagonal())
            for j, mean, std in zip(columns, jnp.ravel(law.mean), stds, strict=True):
                rules[j] = jnp.stack([mean - std, mean + std]), jnp.full(2, 0.5)
        return [rules[j] for j in sorted(rules)]

    def prior_variance(self) -> Array:
        """E k(X, X). On the diagonal a bell is 1."""
        rules = self.marginal_rules()

        def of_row(row: Term) -> Array:
            value = row.weights
            for j, factor in enumerate(row.factors):
                if factor.lines or factor.others:
                    z, weights = rules[j][0][:, None], rules[j][1]
                    value *= matmul(weights, with_own_points(factor.kernel(), z, z))
            return value

        sums = [
            jnp.sum(jax.vmap(lambda s, t=term: of_row(t.rows(s)))(jnp.arange(len(term.weights))))
            for term in self.layout.terms
        ]
        return sum(sums[1:], sums[0])


def _mean_under(
    fit: Fitted,
    P: Measure,
    grid: Grid | None,
    extra: Array | None,
    is_fine: bool,
    at_points: Callable[[Array, Array], Array],
    by_products: Callable[[_Integrator], Array],
) -> Array:
    """A vector of means under P: a weighted sum `at_points` where one rule serves, or else by W.

    A last entry is added, which is positive if an input has no mean.
    """
    if isinstance(P, Mixture | MultivariateStudentT) and P.event_size > 1:

        def of(part: Measure) -> Array:
            return _mean_under(
                fit, part, plan(fit, part, extra), extra, is_fine, at_points, by_products
            )

        mixed = over_components(P, of)
        assert mixed is not None
        mixed = mixed if isinstance(P, Mixture) else mixed.at[-1].set(jnp.where(P.df > 1, 0, 1))
        return with_moments(P, fit.kernel * fit.kernel, mixed)
    lacks_mean = 0.0 if grid is None else 1 - grid.has_mean.min()
    if _is_summed(P):
        points, weights = P.gauss_rule(1)
    elif grid is not None and P.event_size == 1:
        points, weights = grid.nodes.T, grid.checked().weights[0]
    else:
        under = _Integrator(fit, layout(fit, P), grid and grid.checked(), is_fine)
        return jnp.append(by_products(under), lacks_mean)
    size = even_size(len(points), max(fit.chunk * len(fit.y) // len(_joined(fit.sites, extra)), 1))
    chunks = in_chunks(points, size), in_chunks(weights, size, zeros=True)
    means = weighted_sum(lambda c: at_points(*c), chunks, jnp.ones(len(chunks[1])), in_turn=True)
    return jnp.append(means, lacks_mean)


def _mean_variance(under: _Integrator, W: Extended) -> tuple[Array, Array]:
    """E k(X, X) − tr(C⁻¹W), and the size of the trace's summands."""
    inverse = jnp.asarray(solve_upper(under.fit.factor, jnp.eye(len(under.fit.y))))
    summands, prior = (
        inner_products(inverse, inverse, under.is_fine).times(W),
        under.prior_variance(),
    )
    size = jnp.linalg.norm(jax.lax.stop_gradient(summands.head))
    return jnp.maximum(
        prior - summands.sum(), 4 * EPS * prior + rounding(under.is_fine) * size
    ), size


@jax.custom_jvp
def with_slope_if(value: Array, size: Array, beside: Array) -> Array:
    """A derivative is summed in plain float64, where summands of this size may leave nothing."""
    return value


@with_slope_if.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    _, size, beside = jax.lax.stop_gradient(primals)
    is_sound = EPS * size <= _TUNING.slope_rounding * abs(beside)
    return with_slope_if(*primals), nan_unless(is_sound, tangents[0])


@compiled
def uncertain_moments(
    fit: Fitted, P: Measure, grid: Grid | None, is_fine: bool
) -> tuple[Array, Array, Array]:
    """The mean and the variance of f(X), and its covariance with X."""
    centre, dim = amid(P), P.event_size
    level = jax.lax.stop_gradient(fit.at(centre[None])[0][0])  # moments about these cancel little

    def at_points(points: Array, weights: Array) -> Array:
        (mean, variance), offsets = fit.at(points), (points - centre[None]).T
        rise = mean - level
        rows = [rise, rise**2 + variance, 0 * rise, offsets, offsets * rise[None]]
        return matmul(jnp.vstack(rows), weights)

    def by_products(under: _Integrator) -> Array:
        terms, ones = under.layout.terms, jnp.ones(dim)
        constant = [Term(ones[:1], (Factor(),) * dim)]
        mean = matmul(fit.weights, under.products(terms, fit.sites, constant, centre[None]).value)[
            0
        ]
        # The dot product about the centre gives z_j − centre_j at one step along the input j.
        lines = (Line(on, c * ones) for on, c in zip(jnp.eye(dim), centre, strict=True))
        linear = [Term(ones, tuple(Factor(lines=(line,)) for line in lines))]
        marks = centre[None] + jnp.diag(1 + abs(centre))
        moments = matmul(fit.weights, under.products(terms, fit.sites, linear, marks).value)
        moments /= marks.diagonal() - centre
        offsets = jnp.stack([matmul(w, z) for z, w in under.marginal_rules()]) - centre
        W = under.products(terms, fit.sites, None, fit.sites)
        (within, size), summands = _mean_variance(under, W), amplification(fit)
        floor = (
            4 * EPS * summands * jax.lax.stop_gradient(abs(mean)) + rounding(is_fine) * summands**2
        )
        between = jnp.maximum(W.form(fit.weights, fit.weights) - mean**2, floor)
        first = jnp.stack(
            [mean - level, between + within + (mean - level) ** 2, size + summands**2]
        )
        return jnp.concatenate([first, offsets, moments - level * offsets])

    means = _mean_under(fit, P, grid, None, is_fine, at_points, by_products)
    (rise, square, size), offsets, moments = means[:3], means[3 : 3 + dim], means[3 + dim : -1]
    covariance = _nan_where(means[-1] > 0, moments - offsets * rise).reshape(P.event_shape)
    variance = jnp.maximum(square - rise**2, 4 * EPS * square)
    return fit.mean + level + rise, with_slope_if(variance, size, variance), covariance


def _nan_where(condition: Array, value: Array) -> Array:
    """Unlike `nan_unless`, this leaves the derivatives of other results alone."""
    return value + nan_unless(~condition, jnp.zeros_like(value))


@compiled
def integrated_variances(
    fit: Fitted, P: Measure, grid: Grid | None, extra: Array | None, is_fine: bool
) -> Array:
    """The mean of the posterior variance; or that after an observation at each `extra` point."""

    def now(under: _Integrator) -> Array:
        W = under.products(under.layout.terms, fit.sites, None, fit.sites)
        return jnp.stack(_mean_variance(under, W))

    def variances(points: Array, weights: Array) -> Array:
        return jnp.stack([matmul(weights, fit.at(points)[1]), 0])

    value, size, _ = _mean_under(fit, P, grid, extra, is_fine, variances, now)
    value = with_slope_if(value, size, value)
    if extra is None:
        return value
    gains, sizes = _gains(fit, P, grid, extra, is_fine)
    return jnp.maximum(value - with_slope_if(gains, sizes, value), 4 * EPS * value)


def _gains(
    fit: Fitted, P: Measure, grid: Grid | None, extra: Array, is_fine: bool
) -> tuple[Array, Array]:
    """E Cov(f(X), f(c))² / (Var f(c) + noise) for each candidate c, and its summands' size."""

    def residuals(points: Array) -> Array:
        """The rows that make Cov(f(z), f(c)) from the kernel at the sites and the points."""
        cross = with_points(fit.kernel, fit.sites, points)
        return jnp.hstack(
            [-solve_upper(fit.factor, solve_lower(fit.factor, cross)).T, jnp.eye(len(points))]
        )

    def at_points(points: Array, weights: Array) -> Array:
        there, here = (
            solve_lower(fit.factor, with_points(fit.kernel, fit.sites, x)) for x in (extra, points)
        )
        covariances = with_points(fit.kernel, extra, points) - matmul(there.T, here)
        return jnp.append(matmul(covariances**2, weights), jnp.zeros(len(extra)))

    def by_products(under: _Integrator) -> Array:
        def of(points: Array) -> Array:
            both, rows = _joined(fit.sites, points), residuals(points)
            W = under.products(under.layout.terms, both, None, both)
            return jnp.stack([W.forms(rows), matmul(rows**2, W.head.diagonal())], axis=1)

        return map_in_chunks(of, extra, max(len(fit.y), _TUNING.least_chunk)).T.ravel()

    means = _mean_under(fit, P, grid, extra, is_fine, at_points, by_products)[:-1].reshape(2, -1)
    gains, sizes = means / (fit.at(extra)[1] + jnp.mean(fit.noise))[None]
    return jnp.maximum(gains, 0), sizes

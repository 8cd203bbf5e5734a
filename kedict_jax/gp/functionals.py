"""The posterior of what is linear in f: its values, its integrals and its main effects."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.compiled import compiled
from kedict_jax.core.stacks import Members
from kedict_jax.embeddings.marginals import independent_laws
from kedict_jax.embeddings.mean_gram import mean_gram
from kedict_jax.embeddings.registry import lookup_double_mean
from kedict_jax.gp.sites import (
    Sites,
    among,
    dimension,
    masses,
    with_measures,
    with_own_points,
    with_points,
)
from kedict_jax.kernels.base import Kernel, check_kernel
from kedict_jax.linalg.cholesky import (
    factor_with_derivative,
    jittered_cholesky,
    solve_lower,
    solve_upper,
)
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.product import Product
from kedict_jax.runtime.conditions import nan_unless
from kedict_jax.runtime.padding import LINEAR, padded
from kedict_jax.special.elementary import safe_sqrt
from kedict_jax.sums.batches import map_in_chunks

_MOST_ENTRIES = 2**21  # of the covariances between the sites and one chunk of points
EPS = 2.0**-52


class Fitted(NamedTuple):
    """A process and its data. C = K + noise has this `factor`, and `weights` are C⁻¹(y − mean)."""

    kernel: Kernel
    sites: Sites
    y: Array
    noise: Array
    mean: Array
    factor: Array
    weights: Array

    @property
    def chunk(self) -> int:
        """The number of points to predict at once."""
        return max(_MOST_ENTRIES // len(self.y), 1)

    def variance(self, prior: Array, cross: Array) -> Array:
        """Of functionals with these prior variances, and these covariances with the sites."""
        explained = jnp.sum(solve_lower(self.factor, cross) ** 2, axis=0)
        return jnp.maximum(prior - explained, 4 * EPS * prior)  # the subtraction resolves no less

    def at(self, points: Array) -> tuple[Array, Array]:
        """The mean, less that of the prior, and the variance of f."""
        cross = with_points(self.kernel, self.sites, points)
        prior = with_own_points(self.kernel, points, points)
        return matmul(self.weights, cross), self.variance(prior, cross)


@compiled
def solved(k: Kernel, sites: Sites, y: Array, noise: Array, mean: Array) -> tuple[Array, Array]:
    """The factor and the weights."""
    check_kernel(k, dimension(sites))
    matrix = among(k, sites) + jnp.diag(jnp.broadcast_to(noise, y.shape))
    found = jittered_cholesky(matrix, jnp.ones(len(matrix), bool))
    factor = factor_with_derivative(*map(jnp.asarray, found[:2]))
    weights = jnp.asarray(solve_upper(factor, solve_lower(factor, y - mean)))
    return nan_unless(jnp.all(noise >= 0), (factor, weights))


@padded(LINEAR, "points", result="points")
@compiled
def predictions(fit: Fitted, points: Array, return_std: bool) -> tuple[Array, ...]:
    def of(chunk: Array) -> Array:
        mean, variance = fit.at(chunk)
        return jnp.stack([fit.mean + mean, safe_sqrt(variance)][: 1 + return_std], axis=1)

    return tuple(map_in_chunks(of, points, fit.chunk).T)


@compiled
def integrals(fit: Fitted, measures: Members) -> tuple[Array, Array]:
    """Their means and their covariance matrix."""
    cross, first = with_measures(fit.kernel, fit.sites, measures), measures[0]
    if len(measures) == 1:  # a rule can then tell that its two measures are one
        prior = lookup_double_mean(fit.kernel, first, first).reshape(1, 1)
    else:
        prior = mean_gram(fit.kernel, measures)
    explained = solve_lower(fit.factor, cross)
    covariance = prior - matmul(explained.T, explained)
    variances = fit.variance(prior.diagonal(), cross)
    covariance = jnp.where(jnp.eye(len(prior), dtype=bool), variances[None], covariance)
    return fit.mean * masses(measures) + matmul(fit.weights, cross), covariance


@compiled
def main_effects(fit: Fitted, P: Measure, axis: int, values: Array) -> tuple[Array, Array]:
    """The mean and the variance of the integral under P, with one input held at each value."""
    laws = independent_laws(P)

    def held(value: Array) -> Measure:
        return Product([*laws[:axis], Empirical(value[None]), *laws[axis + 1 :]])

    def at(value: Array) -> tuple[Array, Array]:
        R = held(value)
        cross = with_measures(fit.kernel, fit.sites, (R,))[:, 0]
        return cross / R.mass, lookup_double_mean(fit.kernel, R, R) / R.mass**2

    crosses, priors = jax.vmap(at)(values)
    return fit.mean + matmul(crosses, fit.weights), fit.variance(priors, crosses.T)

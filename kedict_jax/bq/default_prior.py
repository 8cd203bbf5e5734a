"""Fitting the default priors, and choosing among them by their held-out errors.

A prior's position holds the logarithms of its lengthscales over the measure's spread, then the
logit of its growth, then any logarithm of a noise or an amplitude.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kedict_jax.bq.calibration import Moments, held_out_terms, quadrature_rule
from kedict_jax.bq.likelihood import (
    FIRST_NOISE_SHARE,
    JITTER_SHARES,
    LENGTH_PRIOR_MEDIAN,
    LENGTH_PRIOR_WIDTH,
    START_STRETCHES,
    Factored,
    factored,
    restricted_likelihood,
    restricted_slope,
)
from kedict_jax.bq.product_kernels import (
    Factor,
    cube_means,
    lengthscale_slopes,
    normal_means,
    product_gram,
)
from kedict_jax.bq.values import Standardised
from kedict_jax.bq.views import ENOUGH_NODES, View
from kedict_jax.core.pytree import Pytree, rebuilt
from kedict_jax.optimize.lbfgs import LBFGS
from kedict_jax.optimize.objective import Point
from kedict_jax.optimize.search import Settings, descend, lowest
from kedict_jax.runtime.staging import cond, map_loop, namespace, row_of, switch

_SEARCH = Settings(max_steps=40, tol=0.01, least_gain=0.02)  # in nats
_NEAR_STRETCHES = (0.3, 1.0, 3.0)  # from one kernel's lengthscales to the next one's start

# The variance grows like exp(growth z²). At 1 the integral would not exist.
_MOST_GROWTH = 0.85
_LARGEST_EXPONENT = 30.0  # at the furthest node, so that float32 holds the variance
_GROWTH_PRIOR_MEAN, _GROWTH_PRIOR_WIDTH = -1.0, 1.5  # of its logit
# Lengthscales share information: their logarithms follow a Student law with this scale and two
# degrees of freedom about their mean. Otherwise a hundred values would overfit twenty of them.
_LENGTH_SCATTER = 0.5


class Prior(Pytree):
    """The `index`-th of `factors` in a view, with the values that it must explain."""

    factors: tuple[Factor, ...]
    index: Any
    view: View
    problem: Standardised
    position: Any

    def _with_factor(self, function: Callable[..., Any], *arguments: Any) -> Any:
        branches = [functools.partial(function, factor) for factor in self.factors]
        return switch(self.index, branches, self.view.points, self.lengthscales, *arguments)

    @property
    def _size(self) -> int:
        return len(self.view.spread)

    @property
    def _excess(self) -> Any:
        """How far ‖z‖² exceeds its mean at each node; zero unless the view is normal."""
        points = self.view.points
        return namespace(points).where(self.view.is_normal, (points**2 - 1).sum(axis=1), 0)

    @property
    def lengthscales(self) -> Any:
        return self.view.spread * namespace(self.position).exp(self.position[: self._size])

    @property
    def _growth_share(self) -> Any:
        return 1 / (1 + namespace(self.position).exp(-self.position[self._size]))

    @property
    def growth(self) -> Any:
        furthest = abs(self._excess).max()
        reach = namespace(furthest).maximum(furthest, _LARGEST_EXPONENT / _MOST_GROWTH)
        return _LARGEST_EXPONENT / reach * self._growth_share

    @property
    def amplitude(self) -> Any:
        """Fitted where known noise sets the scale; otherwise it has a closed form."""
        return (
            None
            if self.problem.known_noise is None
            else namespace(self.position).exp(self.position[-1])
        )

    @property
    def noise(self) -> Any:
        """Relative to the amplitude."""
        if self.problem.fit_noise:
            return namespace(self.position).exp(self.position[-1])
        return (
            0 * self.problem.jitter
            if self.problem.is_exact
            else self.problem.known_noise / self.amplitude
        )

    def at(self, position: Any) -> "Prior":
        return rebuilt(self, position=position)

    def stretched(self, factor: Any) -> "Prior":
        xp = namespace(self.position, factor)
        is_length = np.arange(len(self.position)) < self._size
        return self.at(self.position + xp.where(is_length, xp.log(factor), 0))

    def gram(self) -> Any:
        heights = namespace(self.position, self.view.points).exp(self.growth * self._excess / 2)
        return self._with_factor(product_gram) * (heights[:, None] * heights[None])

    def covariance(self, gram: Any) -> Factored:
        xp = namespace(gram)
        if not self.problem.is_exact:
            gram = gram + xp.diag(xp.broadcast_to(self.noise, len(gram)))
        return factored(gram, self.problem.data, self.problem.jitter)

    def moments(self) -> Moments:
        """For a standard view. Growth times a normal density is a wider normal density."""
        xp, dim = namespace(self.position, self.view.points), self.view.points.shape[1]

        def under_normal() -> tuple[Any, Any]:
            std = (1 - self.growth) ** -0.5
            mass = xp.exp(dim * (xp.log(std) - self.growth / 2))
            single, double = self._with_factor(normal_means, std)
            return mass * xp.exp(self.growth * self._excess / 2) * single, mass**2 * double

        single, double = cond(
            self.view.is_normal, under_normal, lambda: self._with_factor(cube_means)
        )
        cross = self.problem.data.masked(single[:, None])
        return Moments(self.covariance(self.gram()), cross, double.reshape(1, 1))

    def _log_prior(self) -> tuple[Any, Any]:
        """The negative log density of the position, and its gradient."""
        xp, size = namespace(self.position), self._size
        logs = self.position[:size] - math.log(LENGTH_PRIOR_MEDIAN)
        centre, deviations = logs.mean() / LENGTH_PRIOR_WIDTH, logs - logs.mean()
        scatter = 2 * _LENGTH_SCATTER**2 + (deviations**2).sum()
        growth = (self.position[size : size + 1] - _GROWTH_PRIOR_MEAN) / _GROWTH_PRIOR_WIDTH
        value = (centre**2 + (size + 1) * xp.log(scatter) + growth[0] ** 2) / 2
        of_lengths = centre / (LENGTH_PRIOR_WIDTH * size) + (size + 1) * deviations / scatter
        return value, xp.concatenate([of_lengths, growth / _GROWTH_PRIOR_WIDTH])

    def _rating(self, covariance: Factored) -> tuple[Any, Any]:
        evidence = restricted_likelihood(covariance, self.problem.data)
        amplitudes = evidence.amplitudes_given(self.amplitude)
        return evidence.loss(amplitudes) + self._log_prior()[0], amplitudes

    def loss(self) -> Any:
        """The negative log posterior of the position, by the restricted likelihood."""
        return self._rating(self.covariance(self.gram()))[0]

    def evaluate(self, position: Any) -> Point:
        """The loss at a position, with its gradient in closed form."""
        prior, xp = self.at(position), namespace(position, self.position)
        covariance = prior.covariance(gram := prior.gram())
        loss, amplitudes = prior._rating(covariance)
        slope = restricted_slope(covariance, self.problem.data, amplitudes)
        diagonal = (1 + covariance.jitter) * slope.diagonal()
        weights = slope * gram
        by_node = weights.sum(axis=1) + covariance.jitter * weights.diagonal()
        of_growth = (
            (by_node * prior._excess).sum(keepdims=True) * prior.growth * (1 - prior._growth_share)
        )
        of_kernel = xp.concatenate([prior._with_factor(lengthscale_slopes, weights), of_growth])
        gradient = [of_kernel + prior._log_prior()[1]]
        if not self.problem.is_exact:
            of_noise = (prior.noise * diagonal).sum(keepdims=True)
            gradient.append(of_noise if self.problem.fit_noise else by_node.sum(keepdims=True))
        return Point(xp.asarray(position), loss, xp.concatenate(gradient), xp.asarray(position))


class Fitted(NamedTuple):
    """A position, and a `score` by which the lowest wins."""

    position: Any
    score: Any


def best_stretch(prior: Prior, stretches: tuple[float, ...]) -> Any:
    """The likeliest position with all lengthscales multiplied by one of these factors."""
    options = namespace(prior.position).asarray(stretches, prior.position.dtype)
    losses = map_loop(lambda stretch: prior.stretched(stretch).loss(), options)
    return prior.stretched(row_of(options, lowest(losses))).position


def _fit(prior: Prior, stretches: tuple[float, ...], standard: bool) -> Fitted:
    """Search from the best of a few stretches of the prior's lengthscales."""
    start = best_stretch(prior, stretches)
    outcome = descend(LBFGS(prior.evaluate), _SEARCH, start)
    problem = prior.problem
    if not (standard and problem.is_exact and len(problem.data.used) >= ENOUGH_NODES):
        return Fitted(outcome.values, outcome.loss)
    # The evidence would reward a smooth kernel for all the places where the integrand is smooth.
    # The error of the integral comes from the others.
    moments = prior.at(outcome.values).moments()
    terms = held_out_terms(moments.covariance, problem.data, quadrature_rule(moments, problem.data))
    floor = float(np.finfo(terms.errors.dtype).eps) ** 4
    return Fitted(outcome.values, namespace(start).log((terms.errors**2).sum(axis=0) + floor).sum())


def _first_position(view: View, problem: Standardised) -> Any:
    last = [math.log(FIRST_NOISE_SHARE)] if problem.fit_noise else [] if problem.is_exact else [0]
    position = [0] * len(view.spread) + [_GROWTH_PRIOR_MEAN] + last
    return namespace(view.points).asarray(position, view.points.dtype)


def fit_priors(
    factors: tuple[Factor, ...], views: View, problem: Standardised, standard: bool
) -> tuple[Any, Fitted]:
    """The best of the stacked `views` for the first factor, and every factor's fit in that view."""
    xp = namespace(views.points)

    def first_in(view: View) -> Prior:
        position = _first_position(view, problem)
        return Prior(factors[:1], np.int32(0), view, problem.using(view.used), position)

    firsts = map_loop(lambda view: _fit(first_in(view), START_STRETCHES, standard), views)
    place = lowest(firsts.score)
    first = row_of(firsts, place)
    prior = rebuilt(first_in(row_of(views, place)), factors=factors, position=first.position)

    def fit_factor(index: Any) -> Fitted:
        other = rebuilt(prior, index=index)
        return cond(index == 0, lambda: first, lambda: _fit(other, _NEAR_STRETCHES, standard))

    return place, map_loop(fit_factor, xp.arange(len(factors), dtype=np.int32))


def best_jitter(prior: Prior) -> Any:
    jitters = prior.problem.jitter * namespace(prior.position).asarray(
        JITTER_SHARES, prior.position.dtype
    )
    losses = map_loop(
        lambda j: rebuilt(prior, problem=rebuilt(prior.problem, jitter=j)).loss(), jitters
    )
    return row_of(jitters, lowest(losses))

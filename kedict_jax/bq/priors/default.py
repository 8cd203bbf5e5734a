"""Fitting the default priors, and choosing among them by their held-out errors.

A prior's position holds the logarithms of its lengthscales over the measure's spread, then the
logit of its growth, then any logarithm of a noise or an amplitude.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeVar

import numpy as np
from jax import Array

from kedict_jax.bq.priors.product_kernels import (
    EXP_QUAD,
    Factor,
    cube_means,
    lengthscale_slopes,
    normal_means,
    product_gram,
)
from kedict_jax.bq.priors.views import ENOUGH_NODES, LOW_DIMENSION, View
from kedict_jax.core.pytree import Pytree, rebuilt
from kedict_jax.gp.conditioning import Moments, quadrature_rule
from kedict_jax.gp.fitting import BELIEFS, Plan, fit_hyperparameters
from kedict_jax.gp.likelihood import (
    Factored,
    factored,
    leave_each_out,
    restricted_likelihood,
    restricted_slope,
)
from kedict_jax.gp.standardising import Standardised
from kedict_jax.optimize.lbfgs import LBFGS
from kedict_jax.optimize.objective import Point
from kedict_jax.optimize.search import Outcome, Settings, descend, lowest
from kedict_jax.runtime.staging import (
    cond,
    detached,
    magnitude,
    map_loop,
    namespace,
    row_of,
    select,
    switch,
)
from kedict_jax.runtime.types import Flag, Index, Num


@dataclass(frozen=True)
class Tuning:
    """The constants of the default priors and of the choice among them."""

    # The choice needs no fine optimum. Both limits are in nats.
    search: Settings = Settings(max_steps=40, tol=0.01, least_gain=0.02)
    # One kernel's lengthscales are within a factor of three of the next one's.
    near_stretches: tuple[float, ...] = (0.3, 1.0, 3.0)
    # The variance grows like exp(growth ‖z‖²). At 1 the integral would not exist. In many
    # dimensions ‖z‖² scatters by √d, so the limit falls alike, or a few nodes would hold it all.
    most_growth: float = 0.85
    largest_exponent: float = 30.0  # at the furthest node, so that float32 holds the variance
    # Of the growth's logit: most integrands grow little, but any growth is plausible.
    growth_mean: float = -1.0
    growth_std: float = 1.5
    # Lengthscales share information: their logarithms follow a Student law with this scale and two
    # degrees of freedom about their mean. Otherwise a hundred values would overfit twenty of them.
    length_scatter: float = 0.5


_TUNING = Tuning()

T = TypeVar("T")


class DefaultPrior(Pytree):
    """The `index`-th of `factors` in a view, with the values that it must explain."""

    factors: tuple[Factor, ...]
    index: Index
    view: View
    problem: Standardised
    position: Num
    has_nugget: Flag = np.True_  # if the noise is fitted

    def _with_factor(self, function: Callable[..., T], *arguments: Num) -> T:
        branches = [functools.partial(function, factor) for factor in self.factors]
        return switch(self.index, branches, self.view.points, self.lengthscales, *arguments)

    @property
    def _size(self) -> int:
        return len(self.view.spread)

    @property
    def _excess(self) -> Num:
        """How far ‖z‖² exceeds its mean at each node; zero unless the view is normal."""
        points = self.view.points
        return namespace(points).where(self.view.is_normal, (points**2 - 1).sum(axis=1), 0)

    @property
    def lengthscales(self) -> Num:
        return self.view.spread * namespace(self.position).exp(self.position[: self._size])

    @property
    def _growth_share(self) -> Num:
        return 1 / (1 + namespace(self.position).exp(-self.position[self._size]))

    @property
    def growth(self) -> Num:
        furthest, dim = magnitude(detached(self._excess)).max(), self.view.points.shape[1]
        most = _TUNING.most_growth / (math.sqrt(dim) if dim > LOW_DIMENSION else 1)
        reach = namespace(furthest).maximum(furthest, _TUNING.largest_exponent / most)
        return _TUNING.largest_exponent / reach * self._growth_share

    @property
    def amplitude(self) -> Num | None:
        """Fitted where known noise sets the scale; otherwise it has a closed form."""
        return (
            None
            if self.problem.known_noise is None
            else namespace(self.position).exp(self.position[-1])
        )

    @property
    def noise(self) -> Num:
        """Relative to the amplitude."""
        if self.problem.fit_noise:
            return namespace(self.position).exp(self.position[-1]) * self.has_nugget
        if self.problem.known_noise is None:
            return 0 * self.problem.jitter
        return self.problem.known_noise / namespace(self.position).exp(self.position[-1])

    def at(self, position: Num) -> Self:
        return rebuilt(self, position=position)

    def stretched(self, factor: Num) -> Self:
        xp = namespace(self.position, factor)
        is_length = np.arange(len(self.position)) < self._size
        return self.at(self.position + xp.where(is_length, xp.log(factor), 0))

    @property
    def jitter(self) -> Num:
        return self.problem.jitter

    def with_jitter(self, jitter: Num) -> Self:
        return rebuilt(self, problem=rebuilt(self.problem, jitter=jitter))

    def searched(self, settings: Settings, key: Array | None) -> tuple[Self, Outcome]:
        outcome = descend(LBFGS(self.evaluate), settings, self.position)
        return self.at(outcome.values), outcome

    def gram(self) -> Num:
        heights = namespace(self.position, self.view.points).exp(self.growth * self._excess / 2)
        return self._with_factor(product_gram) * (heights[:, None] * heights[None])

    def covariance(self, gram: Num) -> Factored:
        xp = namespace(gram)
        if not self.problem.is_exact:
            gram = gram + xp.diag(xp.broadcast_to(self.noise, len(gram)))
        return factored(gram, self.problem.data, self.problem.jitter)

    def moments(self) -> Moments:
        """For a standard view. Growth times a normal density is a wider normal density."""
        xp, dim = namespace(self.position, self.view.points), self.view.points.shape[1]

        def under_normal() -> tuple[Num, Num]:
            std = (1 - self.growth) ** -0.5
            mass = xp.exp(dim * (xp.log(std) - self.growth / 2))
            single, double = self._with_factor(normal_means, std)
            return mass * xp.exp(self.growth * self._excess / 2) * single, mass**2 * double

        single, double = cond(
            self.view.is_normal, under_normal, lambda: self._with_factor(cube_means)
        )
        cross = self.problem.data.masked(single[:, None])
        return Moments(self.covariance(self.gram()), cross, double.reshape(1, 1))

    def _log_prior(self) -> tuple[Num, Num]:
        """The negative log density of the position, and its gradient."""
        xp, size = namespace(self.position), self._size
        logs = self.position[:size] - BELIEFS.log_length_mean
        centre, deviations = logs.mean() / BELIEFS.log_length_std, logs - logs.mean()
        scatter = 2 * _TUNING.length_scatter**2 + (deviations**2).sum()
        growth = (self.position[size : size + 1] - _TUNING.growth_mean) / _TUNING.growth_std
        value = (centre**2 + (size + 1) * xp.log(scatter) + growth[0] ** 2) / 2
        of_lengths = centre / (BELIEFS.log_length_std * size) + (size + 1) * deviations / scatter
        return value, xp.concatenate([of_lengths, growth / _TUNING.growth_std])

    def _rating(self, covariance: Factored) -> tuple[Num, Num]:
        evidence = restricted_likelihood(covariance, self.problem.data)
        amplitudes = evidence.amplitudes_given(self.amplitude)
        return evidence.loss(amplitudes) + self._log_prior()[0], amplitudes

    def loss(self) -> Num:
        """The negative log posterior of the position, by the restricted likelihood."""
        return self._rating(self.covariance(self.gram()))[0]

    def evaluate(self, position: Num) -> Point:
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
    """A position, its `loss`, and a `score` by which the lowest wins."""

    position: Num
    loss: Num
    score: Num


def _fit(prior: DefaultPrior, stretches: tuple[float, ...], standard: bool) -> Fitted:
    """Search from the best of a few stretches of the prior's lengthscales."""
    prior, loss, _ = fit_hyperparameters(prior, Plan(stretches, _TUNING.search))
    data = prior.problem.data

    def held_out_error() -> Num:
        """The evidence would reward a smooth kernel for all the places where f is smooth.

        The error of the integral comes from the others.
        """
        moments = prior.moments()
        weights = quadrature_rule(moments, data).weights
        changes = leave_each_out(moments.covariance, data).changes(weights)
        floor = float(np.finfo(changes.dtype).eps) ** 4
        return namespace(loss).log((changes**2).sum(axis=0) + floor).sum()

    if not (standard and prior.problem.may_be_exact and len(data.used) >= ENOUGH_NODES):
        return Fitted(prior.position, loss, loss)
    return Fitted(prior.position, loss, cond(prior.has_nugget, lambda: loss, held_out_error))


def _first_position(view: View, problem: Standardised) -> Num:
    position = [0.0] * len(view.spread) + [_TUNING.growth_mean]
    if problem.fit_noise:
        position.append(math.log(BELIEFS.first_noise_share))
    elif problem.known_noise is not None:
        position.append(0.0)
    return namespace(view.points).asarray(position, view.points.dtype)


class Candidates(NamedTuple):
    """Which factor each prior has, and whether it has a nugget."""

    indices: np.ndarray
    has_nugget: np.ndarray

    @classmethod
    def of(cls, factors: tuple[Factor, ...], problem: Standardised) -> "Candidates":
        """Where noise is in doubt, a rough and a smooth factor also come with a nugget."""
        indices = list(range(len(factors)))
        has_nugget = [not problem.may_be_exact] * len(factors)
        if problem.fit_noise and problem.may_be_exact:
            indices += sorted({0, factors.index(EXP_QUAD)})
            has_nugget += [True] * (len(indices) - len(factors))
        return cls(np.array(indices, np.int32), np.array(has_nugget))

    def ranking(self, fits: Fitted) -> Num:
        """Scores, of which the lowest wins. Only the evidence can tell noise from roughness."""
        xp, nuggets = namespace(fits.loss), self.has_nugget
        losses = xp.where(xp.isnan(fits.loss), np.inf, fits.loss)
        noisy, exact = (xp.where(among, losses, np.inf).min() for among in (nuggets, ~nuggets))
        is_noisy = nuggets.all() | (noisy + BELIEFS.cost_of_a_nugget < exact)
        return xp.where(is_noisy == nuggets, fits.score, np.inf)


def fit_priors(
    factors: tuple[Factor, ...], views: View, problem: Standardised, standard: bool
) -> tuple[Num, Fitted]:
    """The best of the stacked `views` for the first candidate, and every candidate's fit there."""
    xp, candidates = namespace(views.points), Candidates.of(factors, problem)

    def first_in(view: View) -> DefaultPrior:
        position, has_nugget = _first_position(view, problem), candidates.has_nugget[0]
        used = problem.using(view.used)
        return DefaultPrior(factors[:1], np.int32(0), view, used, position, has_nugget)

    firsts = map_loop(lambda view: _fit(first_in(view), BELIEFS.stretches, standard), views)
    place = lowest(firsts.score)
    first, start = row_of(firsts, place), rebuilt(first_in(row_of(views, place)), factors=factors)

    def fit_candidate(candidate: Candidates) -> Fitted:
        # Without a nugget noise shortens the lengthscales, which is no start for a prior with one.
        is_like_first = candidate.has_nugget == start.has_nugget
        position = select(is_like_first, first.position, start.position)
        prior = rebuilt(
            start, index=candidate.indices, has_nugget=candidate.has_nugget, position=position
        )
        return cond(
            is_like_first & (candidate.indices == 0),
            lambda: first,
            lambda: _fit(prior, _TUNING.near_stretches, standard),
        )

    return place, map_loop(fit_candidate, Candidates(*map(xp.asarray, candidates)))

"""Fitting the default priors, and choosing among them by their held-out errors.

A prior's position holds the logarithms of its lengthscales over the measure's spread, then the
logit of its growth, then any logarithm of a noise or an amplitude.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array

from kedict_jax.bq.priors.product_kernels import (
    EXP_QUAD,
    Factor,
    cube_means,
    lengthscale_slopes,
    normal_means,
    product_gram,
    shape_of,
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
    fori_loop,
    magnitude,
    map_loop,
    namespace,
    row_of,
    select,
    with_row,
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
        shape = shape_of(self.factors, self.index, self.position.dtype)
        return function(shape, self.view.points, self.lengthscales, *arguments)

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
        return self.moments_with(self.covariance(self.gram()))

    def moments_with(self, covariance: Factored) -> Moments:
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
        return Moments(covariance, cross, double.reshape(1, 1))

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

    def rating(self, covariance: Factored) -> tuple[Num, Num]:
        """The loss, and the amplitudes that it is taken at."""
        evidence = restricted_likelihood(covariance, self.problem.data)
        amplitudes = evidence.amplitudes_given(self.amplitude)
        return evidence.loss(amplitudes) + self._log_prior()[0], amplitudes

    def loss(self) -> Num:
        """The negative log posterior of the position, by the restricted likelihood."""
        return self.rating(self.covariance(self.gram()))[0]

    def evaluate(self, position: Num) -> Point:
        """The loss at a position, with its gradient in closed form."""
        prior, xp = self.at(position), namespace(position, self.position)
        covariance = prior.covariance(gram := prior.gram())
        loss, amplitudes = prior.rating(covariance)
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


def _rated(prior: DefaultPrior, standard: bool) -> Fitted:
    """By its held-out error where that can be told, and otherwise by its loss.

    The evidence would reward a smooth kernel for all the places where f is smooth. The error of
    the integral comes from the others.
    """
    data = prior.problem.data
    if not (standard and prior.problem.may_be_exact and len(data.used) >= ENOUGH_NODES):
        return Fitted(prior.position, loss := prior.loss(), loss)
    covariance = prior.covariance(prior.gram())
    loss = prior.rating(covariance)[0]

    def held_out_error() -> Num:
        weights = quadrature_rule(prior.moments_with(covariance), data).weights
        changes = leave_each_out(covariance, data).changes(weights)
        floor = float(np.finfo(changes.dtype).eps) ** 4
        return namespace(loss).log((changes**2).sum(axis=0) + floor).sum()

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


def candidate_prior(
    factors: tuple[Factor, ...], view: View, problem: Standardised, number: Index, position: Num
) -> DefaultPrior:
    index, has_nugget = row_of(Candidates.of(factors, problem), number)
    return DefaultPrior(factors, index, view, problem.using(view.used), position, has_nugget)


def fit_priors(
    factors: tuple[Factor, ...], views: View, problem: Standardised, standard: bool
) -> tuple[Num, Fitted]:
    """The best of the stacked `views` for the first candidate, and every candidate's fit there.

    The fits are first those in each view, and then those of the other candidates. They share one
    loop, so that under `jit` the search compiles once.
    """
    nuggets, count = Candidates.of(factors, problem).has_nugget, len(views.points)
    origin = _first_position(row_of(views, 0), problem)

    def start_in(view: View) -> Num:
        prior = candidate_prior(factors, view, problem, np.int32(0), origin)
        return fit_hyperparameters(prior, Plan(BELIEFS.stretches)).prior.position

    def fit_next(i: Index, fits: Fitted) -> Fitted:
        place = select(i < count, i, lowest(fits.score[:count]).astype(np.int32))
        number = select(i < count, 0 * i, i - np.int32(count - 1))
        # Without a nugget noise shortens the lengthscales, which is no start for a prior with one.
        start = select(row_of(nuggets == nuggets[0], number), row_of(fits.position, place), origin)
        prior = candidate_prior(factors, row_of(views, place), problem, number, start)
        prior = fit_hyperparameters(prior, Plan(_TUNING.near_stretches, _TUNING.search)).prior
        return jax.tree.map(lambda rows, new: with_row(rows, i, new), fits, _rated(prior, standard))

    starts, total = map_loop(start_in, views), count + len(nuggets) - 1
    positions = row_of(starts, np.minimum(np.arange(total), count - 1))
    blank = Fitted(positions, *np.zeros((2, total), positions.dtype))
    fits = fori_loop(total, fit_next, blank)
    place = lowest(fits.score[:count])
    rows = namespace(place).append(place, np.arange(count, total, dtype=place.dtype))
    return place, row_of(fits, rows)


def rate_priors(
    factors: tuple[Factor, ...], view: View, problem: Standardised, standard: bool, positions: Num
) -> Fitted:
    """Every candidate at its position, with no search."""
    return map_loop(
        lambda each: _rated(candidate_prior(factors, view, problem, *each), standard),
        (np.arange(len(positions), dtype=np.int32), positions),
    )

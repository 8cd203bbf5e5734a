"""The one driver that fits hyperparameters. A prior supplies only its loss and its search."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import jax
from jax import Array

from kedict_jax.optimize.search import Outcome, Settings, lowest
from kedict_jax.runtime.staging import map_loop, namespace, row_of
from kedict_jax.runtime.types import Num


@dataclass(frozen=True)
class Beliefs:
    """What every fit assumes before it sees the values. Lengths are in spreads of the measure."""

    # The likelihood is flat at very long and very short lengthscales, so a search needs a start
    # within a factor of about three.
    stretches: tuple[float, ...] = (0.1, 0.3, 1.0, 3.0, 10.0)
    # A weak log-normal prior keeps a few values from choosing either of those flat ends.
    log_length_mean: float = math.log(2.0)
    log_length_std: float = 1.5
    # Of the variance. From much more, a search would explain the signal as noise.
    first_noise_share: float = 0.01
    # In nats, as Akaike charges for a parameter. A nugget of nearly zero would otherwise tie.
    cost_of_a_nugget: float = 1.0
    # The search's jitter would hide the last digits of a very smooth function.
    jitter_shares: tuple[float, ...] = (1, 1 / 30, 1 / 1000)


BELIEFS = Beliefs()


class Prior(Protocol):
    """A Gaussian process with hyperparameters, and the values that it must explain."""

    @property
    def jitter(self) -> Num: ...

    def loss(self) -> Num:
        """The negative log posterior of the hyperparameters."""

    def stretched(self, factor: Num) -> Self:
        """With every lengthscale multiplied by the factor."""

    def with_jitter(self, jitter: Num) -> Self: ...

    def searched(self, settings: Settings, key: Array | None) -> tuple[Self, Outcome]:
        """At the lowest loss that a descent from here finds."""


PriorT = TypeVar("PriorT", bound=Prior)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Plan:
    """The stages of a fit, in their order. An empty one is left out."""

    stretches: tuple[float, ...] = ()
    search: Settings | None = None
    jitter_shares: tuple[float, ...] = ()


class Fit(NamedTuple, Generic[PriorT]):
    prior: PriorT
    loss: Num
    outcome: Outcome | None  # of the search


def fit_hyperparameters(prior: PriorT, plan: Plan, key: Array | None = None) -> Fit[PriorT]:
    """Start from the best stretch of the lengthscales, descend, and then lower the jitter."""
    outcome, jitter = None, prior.jitter

    def likeliest(make: Callable[[Num], PriorT], options: tuple[float, ...]) -> tuple[PriorT, Num]:
        numbers = namespace(jitter).asarray(options, jitter.dtype)
        losses = map_loop(lambda number: make(number).loss(), numbers)
        number, loss = row_of((numbers, losses), lowest(losses))
        return make(number), loss

    if plan.stretches:
        prior, loss = likeliest(prior.stretched, plan.stretches)
    if plan.search is not None:
        prior, outcome = prior.searched(plan.search, key)
        loss = outcome.loss
    if plan.jitter_shares:
        with_jitter = prior.with_jitter
        prior, loss = likeliest(lambda share: with_jitter(share * jitter), plan.jitter_shares)
    return Fit(prior, loss, outcome)

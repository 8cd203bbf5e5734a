"""The law of one response, on a scale where its spread does not depend on its mean.

There one lengthscale suits every row, and K_PP hardly depends on the coefficients, so a row that
the model cannot explain has no pull on them. Each law takes a row's move from the pilot fit,
and its constants. The origin of a response is near the pilot's prediction, which keeps float32
accurate.
"""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.special import logit_beta
from kedict_jax.special.exponential import exp_neg, log, log1p
from kedict_jax.special.polynomials import horner

ANSCOMBE = 3 / 8  # added to a count, it makes the variance of the root most nearly constant

A = TypeVar("A", Array, np.ndarray)


@dataclass(frozen=True)
class Rules:
    """The finite sums that stand for the laws, each good to about 1e-8 under the kernel."""

    count_terms: int = 64  # with `terms_per_std`, they span eight standard deviations each way
    terms_per_std: int = 4
    gamma_nodes: int = 48
    gamma_tail: float = 30  # the rule leaves out a mass of about exp(−30)
    beta_nodes: int = 64  # more, since both of its tails can be long
    beta_tail: float = 20
    largest_move: float = 20  # on the link scale; it keeps a trial step from overflowing


RULES = Rules()

# log k! − (k log k − k), and the series that gives it to 1e-10 for greater k.
_SMALL_RESTS = [math.log(math.factorial(k) / k**k) + k for k in range(6)]
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680)


class Model(NamedTuple):
    """All that one row's law takes from the parameters."""

    move: Array  # of the link
    log_dispersion: Array | None = None

    @property
    def dispersion(self) -> Array:
        assert self.log_dispersion is not None
        return jnp.exp(self.log_dispersion)

    @property
    def bounded_move(self) -> Array:
        return jnp.clip(self.move, -RULES.largest_move, RULES.largest_move)


def gaussian(model: Model, row: Array) -> Gaussian:
    return Gaussian(model.move, std=model.dispersion)


def _log_gamma(location: Array, shape: Array) -> Empirical:
    """log Y, for a gamma Y of mean exp(location), as a trapezoid rule.

    The nodes t = s + 1 − exp(−s) spread out along the long left tail.
    """
    depth = RULES.gamma_tail / jax.lax.stop_gradient(shape)
    top = jnp.log1p(depth + jnp.sqrt(2 * depth))
    s = jnp.linspace(
        -jnp.log1p(depth + jnp.sqrt(depth / 2)), top - top / (2 + top), RULES.gamma_nodes
    )
    t = s - jnp.expm1(-s)
    return Empirical(location + t, jax.nn.softmax(shape * (t - jnp.expm1(t)) + jax.nn.softplus(-s)))


def gamma(model: Model, row: Array) -> Empirical:
    return _log_gamma(model.move, model.dispersion)


def exponential(model: Model, row: Array) -> Empirical:
    return _log_gamma(model.move, jnp.ones((), row.dtype))


def beta_angle(move: A, logit: A, xp: ModuleType) -> A:
    """2 arcsin √y where y has the log odds `logit` + `move`, less its value at `logit`."""
    move = xp.clip(move, -100, 100) / 4
    # XLA's arctan is wrong on 512-bit vectors, and its arctan2 is not.
    return 2 * xp.arctan2(xp.tanh(move), xp.cosh(logit / 2 + move) * (1 / xp.cosh(move)))


def beta(model: Model, row: Array) -> Empirical:
    """A trapezoid rule in the arcsinh of the log odds. The row holds the pilot's log odds."""
    move = model.bounded_move
    a, b = (model.dispersion * jax.nn.sigmoid(s * (row[0] + move)) for s in (1, -1))
    held = jax.lax.stop_gradient((a, b))
    unit = 3 * logit_beta.width(*held)
    left, right = (
        jnp.arcsinh(logit_beta.reach(*v, RULES.beta_tail) / unit) for v in (held[::-1], held)
    )
    s = jnp.linspace(-left, right, RULES.beta_nodes)
    z = unit * jnp.sinh(s)
    weights = jax.nn.softmax(logit_beta.log_height(z, a, b) + jnp.log(jnp.cosh(s)))
    return Empirical(beta_angle(move + z, row[0], jnp), weights)


def _log_poisson(count: Array, excess: Array, mean: Array) -> Array:
    """The log probability of `count` = `mean` + `excess`, with no large terms that cancel."""
    large = jnp.maximum(count, len(_SMALL_RESTS))
    rest = log(math.tau * large) / 2 + horner(_STIRLING, (1 / large) ** 2) / large
    for small, value in enumerate(_SMALL_RESTS):  # unlike a lookup, this is vectorised
        rest = jnp.where(count == small, value, rest)
    return excess - count * log1p(jnp.where(count > 0, excess / mean, 0)) - rest


def _lattice(centre: Array, variance: Array, lowest: Array, highest: Array | float) -> Array:
    """Whole numbers within eight standard deviations of `centre`.

    A wide law is smooth, so a sum over every few of its counts equals that over all of them.
    """
    stride = jnp.maximum(jnp.ceil(jnp.sqrt(variance) / RULES.terms_per_std), 1)
    terms = RULES.count_terms
    first = jnp.minimum(jnp.round(centre) - stride * (terms // 2), highest - stride * (terms - 1))
    return jnp.maximum(first, lowest) + stride * jnp.arange(terms, dtype=centre.dtype)


def _tilted(log_weights: Array, excess: Array, move: Array) -> Array:
    """Probabilities, with the derivatives that they have in their natural parameter."""
    masses = exp_neg(excess * (jax.lax.stop_gradient(move) - move) - log_weights)
    return masses / jnp.sum(masses)


def poisson_root(offset: A, anchor: A, xp: ModuleType) -> A:
    """2 √(k + 3/8) at k = `anchor` + `offset`, less its value at the anchor."""
    return 2 * offset / (xp.sqrt(anchor + offset + ANSCOMBE) + xp.sqrt(anchor + ANSCOMBE))


def binomial_angle(offset: A, anchor: A, rest: A, xp: ModuleType) -> A:
    """The same for Anscombe's arcsine, with `anchor` + `rest` trials."""
    up = xp.sqrt(anchor + offset + ANSCOMBE) * xp.sqrt(rest + ANSCOMBE)
    down = xp.sqrt(rest - offset + ANSCOMBE) * xp.sqrt(anchor + ANSCOMBE)
    return 2 * xp.sqrt(anchor + rest + 0.5) * xp.arcsin(xp.clip(offset / (up + down), -1, 1))


def poisson(model: Model, row: Array) -> Empirical:
    """The row holds the pilot's mean, the count nearest to it, and their difference."""
    pilot, anchor, fraction = row[:3]
    move = model.bounded_move
    held = jax.lax.stop_gradient(move)
    mean, centre = pilot * jnp.exp(held), fraction + pilot * jnp.expm1(held)
    offset = _lattice(centre, mean, -anchor, jnp.inf)
    log_weights = _log_poisson(anchor + offset, offset - centre, mean)
    return Empirical(poisson_root(offset, anchor, jnp), _tilted(log_weights, offset - centre, move))


def binomial(model: Model, row: Array) -> Empirical:
    """The row starts as for `poisson`, and goes on with the failures' mean and nearest count."""
    pilot, anchor, fraction, pilot_rest, rest = row[:5]
    move = model.bounded_move
    held, trials = jax.lax.stop_gradient(move), anchor + rest
    shrink = trials / (pilot_rest + pilot * jnp.exp(held))
    mean, mean_rest = pilot * jnp.exp(held) * shrink, pilot_rest * shrink
    centre = fraction + pilot * jnp.expm1(held) * (mean_rest / trials)
    lattice = _lattice(centre, mean * (mean_rest / trials), -anchor, rest)
    offset = jnp.minimum(lattice, rest)
    excess = offset - centre
    # Two independent Poisson counts, given their sum, are binomial.
    both = _log_poisson(anchor + offset, excess, mean) + _log_poisson(
        rest - offset, -excess, mean_rest
    )
    weights = _tilted(jnp.where(lattice <= rest, both, -jnp.inf), excess, move)
    return Empirical(binomial_angle(offset, anchor, rest, jnp), weights)


def logistic(model: Model, row: Array) -> Empirical:
    """The row holds the pilot's log odds."""
    log_odds = row[0] + model.move
    return Empirical(
        jnp.arange(2, dtype=row.dtype), jax.nn.sigmoid(jnp.stack([-log_odds, log_odds]))
    )


def poisson_spread(model: Model, row: Array) -> tuple[Array, Array]:
    """The variance n p (1 − p) of n trials, and n. They alone determine K_PP."""
    return row[0] * jnp.exp(model.bounded_move), jnp.full_like(row[0], jnp.inf)


def binomial_spread(model: Model, row: Array) -> tuple[Array, Array]:
    trials = row[1] + row[4]
    return _spread(jnp.log(row[0] / row[3]) + model.bounded_move, trials)


def logistic_spread(model: Model, row: Array) -> tuple[Array, Array]:
    return _spread(row[0] + model.move, jnp.ones_like(row[0]))


def beta_spread(model: Model, row: Array) -> tuple[Array, Array]:
    """The precision stands for the trials. It only places the knots, and so has no derivative."""
    return _spread(row[0] + model.bounded_move, jax.lax.stop_gradient(model.dispersion))


def _spread(log_odds: Array, trials: Array) -> tuple[Array, Array]:
    return trials * jax.nn.sigmoid(log_odds) * jax.nn.sigmoid(-log_odds), trials


def count_row(mean: Array, trials: Array) -> Array:
    """The constants of a count whose pilot has this mean."""
    anchor = jnp.round(mean)
    return jnp.stack([mean, anchor, mean - anchor, trials - mean, trials - anchor])


def odds_row(mean: Array, trials: Array) -> Array:
    return jnp.log(mean / (trials - mean))[None]

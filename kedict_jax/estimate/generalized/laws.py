"""The law of one response, on a scale where its spread does not depend on its mean.

There one lengthscale suits every row, and K_PP hardly depends on the coefficients, so a row that
the model cannot explain has no pull on them. Each law takes the model and a row that holds some
constants and then the covariates. The model's coefficients are a move from the pilot fit, and the
origin of a response is near the pilot's prediction, which keeps float32 accurate.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlog1py, xlogy

from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.special import logit_beta

ANSCOMBE = 3 / 8  # added to a count, it makes the variance of the root most nearly constant

Model: TypeAlias = dict[str, Array]  # "coefficients", and in some families "log_dispersion"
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


def _move(model: Model, covariates: Array) -> Array:
    return jnp.sum(model["coefficients"] * covariates)


def _bounded_move(model: Model, covariates: Array) -> Array:
    return jnp.clip(_move(model, covariates), -RULES.largest_move, RULES.largest_move)


def gaussian(model: Model, row: Array) -> Gaussian:
    return Gaussian(_move(model, row), std=jnp.exp(model["log_dispersion"]))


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
    return _log_gamma(_move(model, row), jnp.exp(model["log_dispersion"]))


def exponential(model: Model, row: Array) -> Empirical:
    return _log_gamma(_move(model, row), jnp.ones((), row.dtype))


def beta_angle(move: A, logit: A, xp: ModuleType) -> A:
    """2 arcsin √y where y has the log odds `logit` + `move`, less its value at `logit`."""
    move = xp.clip(move, -100, 100) / 4
    # XLA's arctan is wrong on 512-bit vectors, and its arctan2 is not.
    return 2 * xp.arctan2(xp.tanh(move), xp.cosh(logit / 2 + move) * (1 / xp.cosh(move)))


def beta(model: Model, row: Array) -> Empirical:
    """A trapezoid rule in the arcsinh of the log odds. The row starts with the pilot's log odds."""
    move = _bounded_move(model, row[1:])
    a, b = (jnp.exp(model["log_dispersion"]) * jax.nn.sigmoid(s * (row[0] + move)) for s in (1, -1))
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
    large = jnp.maximum(count, 10)
    series = jnp.log(2 * jnp.pi * large) / 2 + (1 - (1 - 2 / (7 * large**2)) / (30 * large**2)) / (
        12 * large
    )
    stirling = jnp.where(count < 10, gammaln(count + 1) - xlogy(count, count) + count, series)
    return excess - xlog1py(count, jnp.where(count > 0, excess / mean, 0)) - stirling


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
    return jax.nn.softmax(log_weights + excess * (move - jax.lax.stop_gradient(move)))


def poisson_root(offset: A, anchor: A, xp: ModuleType) -> A:
    """2 √(k + 3/8) at k = `anchor` + `offset`, less its value at the anchor."""
    return 2 * offset / (xp.sqrt(anchor + offset + ANSCOMBE) + xp.sqrt(anchor + ANSCOMBE))


def binomial_angle(offset: A, anchor: A, rest: A, xp: ModuleType) -> A:
    """The same for Anscombe's arcsine, with `anchor` + `rest` trials."""
    up = xp.sqrt(anchor + offset + ANSCOMBE) * xp.sqrt(rest + ANSCOMBE)
    down = xp.sqrt(rest - offset + ANSCOMBE) * xp.sqrt(anchor + ANSCOMBE)
    return 2 * xp.sqrt(anchor + rest + 0.5) * xp.arcsin(xp.clip(offset / (up + down), -1, 1))


def poisson(model: Model, row: Array) -> Empirical:
    """The row starts with the pilot's mean, the count nearest to it, and their difference."""
    pilot, anchor, fraction = row[:3]
    move = _bounded_move(model, row[3:])
    held = jax.lax.stop_gradient(move)
    mean, centre = pilot * jnp.exp(held), fraction + pilot * jnp.expm1(held)
    offset = _lattice(centre, mean, -anchor, jnp.inf)
    log_weights = _log_poisson(anchor + offset, offset - centre, mean)
    return Empirical(poisson_root(offset, anchor, jnp), _tilted(log_weights, offset - centre, move))


def binomial(model: Model, row: Array) -> Empirical:
    """The row starts as for `poisson`, and goes on with the failures' mean and nearest count."""
    pilot, anchor, fraction, pilot_rest, rest = row[:5]
    move = _bounded_move(model, row[5:])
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
    """The row starts with the pilot's log odds."""
    log_odds = row[0] + _move(model, row[1:])
    return Empirical(
        jnp.arange(2, dtype=row.dtype), jax.nn.sigmoid(jnp.stack([-log_odds, log_odds]))
    )

"""The law of one response, on a scale where its spread does not depend on its mean.

There one lengthscale suits every row, and K_PP hardly depends on the coefficients, so a row that
the model cannot explain has no pull on them. Each law takes the model and a row that holds some
constants and then the covariates. The model's coefficients are a move from the pilot fit, and the
origin of a response is near the pilot's prediction, which keeps float32 accurate.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, xlog1py, xlogy

from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.special import logit_beta

ANSCOMBE = 3 / 8  # added to a count, it makes the variance of the root most nearly constant
_COUNT_TERMS = 64
_TERMS_PER_STD = 4
_GAMMA_NODES = 48
_BETA_NODES = 64
_BETA_TAIL = 20
_GAMMA_TAIL = 30  # the rule leaves out a mass of about exp(−30)
_LARGEST_MOVE = 20  # on the link scale; it keeps a trial step from overflowing


def _move(model: Any, covariates: Array) -> Array:
    return jnp.sum(model["coefficients"] * covariates)


def gaussian(model: Any, row: Array) -> Gaussian:
    return Gaussian(_move(model, row), std=jnp.exp(model["log_dispersion"]))


def _log_gamma(location: Array, shape: Array) -> Empirical:
    """log Y, for a gamma Y of mean exp(location), as a trapezoid rule.

    The nodes t = s + 1 − exp(−s) spread out along the long left tail.
    """
    depth = _GAMMA_TAIL / jax.lax.stop_gradient(shape)
    top = jnp.log1p(depth + jnp.sqrt(2 * depth))
    s = jnp.linspace(-jnp.log1p(depth + jnp.sqrt(depth / 2)), top - top / (2 + top), _GAMMA_NODES)
    t = s - jnp.expm1(-s)
    return Empirical(location + t, jax.nn.softmax(shape * (t - jnp.expm1(t)) + jax.nn.softplus(-s)))


def gamma(model: Any, row: Array) -> Empirical:
    return _log_gamma(_move(model, row), jnp.exp(model["log_dispersion"]))


def exponential(model: Any, row: Array) -> Empirical:
    return _log_gamma(_move(model, row), jnp.ones((), row.dtype))


def beta_angle(move: Any, logit: Any, xp: Any) -> Any:
    """2 arcsin √y where y has the log odds `logit` + `move`, less its value at `logit`."""
    move = xp.clip(move, -100, 100) / 4
    # XLA's arctan is wrong on 512-bit vectors, and its arctan2 is not.
    return 2 * xp.arctan2(xp.tanh(move), xp.cosh(logit / 2 + move) * (1 / xp.cosh(move)))


def beta(model: Any, row: Array) -> Empirical:
    """A trapezoid rule in the arcsinh of the log odds. The row starts with the pilot's log odds."""
    move = jnp.clip(_move(model, row[1:]), -_LARGEST_MOVE, _LARGEST_MOVE)
    a, b = (jnp.exp(model["log_dispersion"]) * jax.nn.sigmoid(s * (row[0] + move)) for s in (1, -1))
    held = jax.lax.stop_gradient((a, b))
    unit = 3 * logit_beta.width(*held)
    left, right = (jnp.arcsinh(logit_beta.reach(*v, _BETA_TAIL) / unit) for v in (held[::-1], held))
    s = jnp.linspace(-left, right, _BETA_NODES)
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


def _lattice(centre: Array, variance: Array, lowest: Array, highest: Any) -> Array:
    """Whole numbers within eight standard deviations of `centre`.

    A wide law is smooth, so a sum over every few of its counts equals that over all of them.
    """
    stride = jnp.maximum(jnp.ceil(jnp.sqrt(variance) / _TERMS_PER_STD), 1)
    first = jnp.minimum(
        jnp.round(centre) - stride * (_COUNT_TERMS // 2), highest - stride * (_COUNT_TERMS - 1)
    )
    return jnp.maximum(first, lowest) + stride * jnp.arange(_COUNT_TERMS, dtype=centre.dtype)


def _tilted(log_weights: Array, excess: Array, move: Array) -> Array:
    """Probabilities, with the derivatives that they have in their natural parameter."""
    return jax.nn.softmax(log_weights + excess * (move - jax.lax.stop_gradient(move)))


def poisson_root(offset: Any, anchor: Any, xp: Any) -> Any:
    """2 √(k + 3/8) at k = `anchor` + `offset`, less its value at the anchor."""
    return 2 * offset / (xp.sqrt(anchor + offset + ANSCOMBE) + xp.sqrt(anchor + ANSCOMBE))


def binomial_angle(offset: Any, anchor: Any, rest: Any, xp: Any) -> Any:
    """The same for Anscombe's arcsine, with `anchor` + `rest` trials."""
    up = xp.sqrt(anchor + offset + ANSCOMBE) * xp.sqrt(rest + ANSCOMBE)
    down = xp.sqrt(rest - offset + ANSCOMBE) * xp.sqrt(anchor + ANSCOMBE)
    return 2 * xp.sqrt(anchor + rest + 0.5) * xp.arcsin(xp.clip(offset / (up + down), -1, 1))


def poisson(model: Any, row: Array) -> Empirical:
    """The row starts with the pilot's mean, the count nearest to it, and their difference."""
    pilot, anchor, fraction = row[:3]
    move = jnp.clip(_move(model, row[3:]), -_LARGEST_MOVE, _LARGEST_MOVE)
    held = jax.lax.stop_gradient(move)
    mean, centre = pilot * jnp.exp(held), fraction + pilot * jnp.expm1(held)
    offset = _lattice(centre, mean, -anchor, jnp.inf)
    log_weights = _log_poisson(anchor + offset, offset - centre, mean)
    return Empirical(poisson_root(offset, anchor, jnp), _tilted(log_weights, offset - centre, move))


def binomial(model: Any, row: Array) -> Empirical:
    """The row starts as for `poisson`, and goes on with the failures' mean and nearest count."""
    pilot, anchor, fraction, pilot_rest, rest = row[:5]
    move = jnp.clip(_move(model, row[5:]), -_LARGEST_MOVE, _LARGEST_MOVE)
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


def logistic(model: Any, row: Array) -> Empirical:
    """The row starts with the pilot's log odds."""
    log_odds = row[0] + _move(model, row[1:])
    return Empirical(
        jnp.arange(2, dtype=row.dtype), jax.nn.sigmoid(jnp.stack([-log_odds, log_odds]))
    )

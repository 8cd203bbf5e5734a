"""Choosing the prior: a kernel among candidates, its lengthscales, its amplitude and the noise."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.bq.candidates import KernelChoice, ProductChoice
from kedict_jax.bq.hyperparameters import (
    FIRST_NOISE_SHARE,
    Hyperparameters,
    mean_variance,
    root_mean_square,
    tied_paths,
)
from kedict_jax.bq.likelihood import (
    Evidence,
    Factored,
    factored,
    loo_kurtosis_ratio,
    restricted_likelihood,
    restricted_slope,
    search_jitter,
)
from kedict_jax.bq.observations import Observations
from kedict_jax.core.compiled import compiled
from kedict_jax.core.fields import static
from kedict_jax.core.padding import CUBIC
from kedict_jax.core.pytree import Pytree, rebuilt
from kedict_jax.core.staging import map_loop, namespace, row_of, staged, to_host
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.lengths import lengths, stretched
from kedict_jax.optimize.lbfgs import LBFGS
from kedict_jax.optimize.objective import Loss, Objective, Point
from kedict_jax.optimize.parameters import Parameters, flattened
from kedict_jax.optimize.search import Settings, descend, lowest

# Starts for the lengthscales, in units of the spread, and a weak log-normal prior on them.
_STARTS = (0.1, 0.3, 1.0, 3.0, 10.0)
_PRIOR_MEDIAN, _PRIOR_WIDTH = 2.0, 1.5
_SEARCH = Settings(max_steps=60, tol=0.01)
# The search's jitter would hide the last digits of a very smooth integrand.
_JITTER_SHARES = (1, 1 / 30, 1 / 1000)


class Standardised(Pytree):
    """The values less their `centres` and over their `unit`, and what the search needs beside."""

    data: Observations
    centres: Any
    unit: Any
    known_noise: Any
    jitter: Any
    spreads: Any
    fit_noise: bool = static()

    @property
    def is_exact(self) -> bool:
        return self.known_noise is None and not self.fit_noise


class Prior(NamedTuple):
    """The covariance amplitude × (K + relative_noise I), with an amplitude for each integrand."""

    kernel: Kernel
    amplitudes: Any
    relative_noise: Any
    jitter: Any
    dof: Any


@staged
def standardise(k: Kernel, data: Observations, known: Any, fit_noise: bool) -> Standardised:
    xp, count = namespace(data.x, data.y), len(data.used)
    used = data.first_occurrences() if known is None and not fit_noise else data.used
    basis = xp.where(used[:, None], data.basis, 0)
    centres = (basis[:, :, None] * data.values[:, None]).sum(axis=0) / basis.sum(axis=0)[:, None]
    centred = xp.where(used[:, None], data.values - (basis[:, :, None] * centres[None]).sum(1), 0)
    unit = (
        root_mean_square(centred) if known is None else root_mean_square(centred).max(keepdims=True)
    )
    scaled = rebuilt(data, y=(centred / unit[None]).reshape(data.y.shape)).using(used)
    scaled = scaled if isinstance(k, ProductChoice) else scaled.padded()  # nothing to compile
    noise = None if known is None else scaled.padded_noise(known / unit[0] ** 2)
    jitter = search_jitter(count, data.y.dtype)
    if data.y.dtype == np.float64:  # few rows round less, and this search needs no fine optimum
        jitter *= min(max(count / 128, 1) ** 2 / 100, 1)
    spreads = flattened(lengths(k)).astype(data.y.dtype)
    return Standardised(scaled, centres, unit, noise, data.y.dtype.type(jitter), spreads, fit_noise)


def _covariance(model: Hyperparameters, problem: Standardised) -> Any:
    known = 0.0 if problem.known_noise is None else problem.known_noise
    if not isinstance(model.kernel, ProductChoice):
        return _compiled_covariance(model, problem.data, known)
    gram = model.kernel.gram(problem.data.x)
    xp, noise = namespace(gram), known if model.noise is None else model.noise
    gram = gram if model.amplitude is None else model.amplitude * gram
    return gram if problem.is_exact else gram + xp.diag(xp.broadcast_to(noise, len(gram)))


@compiled
def _compiled_covariance(model: Hyperparameters, data: Observations, noise: Any) -> Array:
    return model.covariance(data, noise)


class Rating(NamedTuple):
    """The negative log posterior of hyperparameters, and its parts."""

    loss: Any
    evidence: Evidence
    amplitudes: Any
    covariance: Factored
    prior_z_scores: Any


def _rate(model: Hyperparameters, problem: Standardised) -> Rating:
    covariance = factored(to_host(_covariance(model, problem)), problem.data, problem.jitter)
    evidence = restricted_likelihood(covariance, problem.data)
    xp, found = namespace(covariance.factor), flattened(lengths(model.kernel))
    log_ratios = xp.log(found.astype(problem.jitter.dtype) / problem.spreads)
    z_scores = (log_ratios - math.log(_PRIOR_MEDIAN)) / _PRIOR_WIDTH
    # Known noise sets the scale, and the amplitude is then part of the model.
    amplitudes = (
        evidence.amplitudes if problem.known_noise is None else xp.ones_like(evidence.misfit)
    )
    loss = evidence.loss(amplitudes) + (z_scores**2).sum() / 2
    return Rating(loss, evidence, amplitudes, covariance, z_scores)


@Loss
@compiled
def _loss(model: Hyperparameters, problem: Standardised) -> Array:
    return _rate(model, problem).loss


def _closed_form_point(parameters: Parameters, problem: Standardised, position: Any) -> Point:
    """The loss and its gradient for a `ProductChoice`, whose coordinates are all logarithms."""
    xp = namespace(position, problem.jitter)
    values = parameters.values * xp.exp(position)
    model = parameters.at(values).model
    rating = _rate(model, problem)
    slope = restricted_slope(rating.covariance, problem.data, rating.amplitudes)
    weights = slope * rating.covariance.matrix
    gradient = [model.kernel.slopes(problem.data.x, weights) + rating.prior_z_scores / _PRIOR_WIDTH]
    if not problem.is_exact:
        noise = model.noise if problem.fit_noise else problem.known_noise
        in_noise = (noise * (1 + rating.covariance.jitter) * slope.diagonal()).sum(keepdims=True)
        gradient.append(in_noise if problem.fit_noise else weights.sum() - in_noise)
    return Point(position, rating.loss, xp.concatenate(gradient), values)


_compiled_point = compiled(_closed_form_point)


def _evaluator(parameters: Parameters, problem: Standardised) -> Callable[[Any], Point]:
    if not isinstance(parameters.model.kernel, ProductChoice):
        return Objective(_loss, parameters, (problem,)).evaluator()
    if len(problem.data.used) <= CUBIC:
        return functools.partial(_closed_form_point, parameters, problem)
    return lambda position: to_host(_compiled_point(parameters, problem, position))


def fit_hyperparameters(k: Kernel, problem: Standardised) -> tuple[Any, Hyperparameters]:
    """The least loss and where it lies, by a search from the best of a few lengthscales."""
    dtype = problem.jitter.dtype
    fixed = [f"kernel.{path}" for path in tied_paths(k, warps=True)]
    fixed += ["kernel.index"] * isinstance(k, KernelChoice)

    def start_at(stretch: Any) -> Hyperparameters:
        start = Hyperparameters(stretched(k, stretch))
        if problem.is_exact:
            return start
        is_product = isinstance(k, ProductChoice)
        height = dtype.type(1) if is_product else to_host(mean_variance(start.kernel, problem.data))
        if problem.fit_noise:
            return rebuilt(start, noise=FIRST_NOISE_SHARE * height)
        return rebuilt(start, amplitude=1 / height)

    stretches = namespace(problem.jitter).asarray(_STARTS, dtype)
    losses = map_loop(lambda stretch: _assess(start_at(stretch), problem, False)[0], stretches)
    parameters = Parameters.of(start_at(row_of(stretches, lowest(losses))), fixed).typed(dtype)
    outcome = descend(LBFGS(_evaluator(parameters, problem)), _SEARCH, parameters.origin)
    return outcome.loss, parameters.at(outcome.values).model


@staged
def fit_candidates(k: Kernel, problem: Standardised) -> tuple[Any, Hyperparameters]:
    """`fit_hyperparameters` for each member of a family, or for one kernel, stacked."""
    if not isinstance(k, KernelChoice):
        return map_loop(lambda _: fit_hyperparameters(k, problem), np.zeros(1))
    members = namespace(k.index).arange(len(k.makers), dtype=np.int32)
    return map_loop(lambda i: fit_hyperparameters(rebuilt(k, index=i), problem), members)


def _assessment(
    model: Hyperparameters, problem: Standardised, widens: bool
) -> tuple[Any, Any, Any]:
    """The loss, the amplitudes and the degrees of freedom."""
    loss, evidence, amplitudes, covariance, _ = _rate(model, problem)
    if problem.known_noise is not None:
        amplitudes = amplitudes * model.amplitude
    if widens:
        amplitudes = amplitudes * loo_kurtosis_ratio(covariance, problem.data)
    return loss, amplitudes, evidence.rows


_compiled_assessment = compiled(_assessment)


def _assess(model: Hyperparameters, problem: Standardised, widens: bool) -> tuple[Any, Any, Any]:
    is_small = len(problem.data.used) <= CUBIC
    return to_host((_assessment if is_small else _compiled_assessment)(model, problem, widens))


@staged
def calibrate(best: Hyperparameters, problem: Standardised) -> Prior:
    """The prior in the units of the values, with the jitter that explains them best."""
    xp = namespace(problem.jitter)
    jitters = problem.jitter * xp.asarray(_JITTER_SHARES, problem.jitter.dtype)
    found = map_loop(lambda j: _assess(best, rebuilt(problem, jitter=j), problem.is_exact), jitters)
    (_, amplitudes, dof), jitter = row_of((found, jitters), lowest(found[0]))
    # One value says nothing of the variation, except what its own size suggests.
    in_units = xp.where(
        dof > 0, amplitudes * problem.unit**2, root_mean_square(problem.centres) ** 2
    )
    is_flat = (problem.data.values == 0).all(axis=0) & (dof > 0) & (problem.known_noise is None)
    in_units = in_units * xp.where(is_flat, (problem.centres**2).max(axis=0), 1)
    return Prior(
        best.kernel, in_units, best.noise if problem.fit_noise else 0 * jitter, jitter, dof
    )


def choose_prior(
    k: Kernel, data: Observations, known: Any, fit_noise: bool, is_usable: Callable[[int], bool]
) -> Prior:
    """The candidate of most evidence among those for which `is_usable`, calibrated."""
    problem = standardise(k, data, known, fit_noise)
    losses, models = fit_candidates(k, problem)
    if isinstance(losses, np.ndarray):  # asking costs a trace, so ask of the best first
        index = next(i for i in np.argsort(losses) if is_usable(i))
    else:
        index = lowest(
            jnp.where(np.array(list(map(is_usable, range(len(losses))))), losses, np.inf)
        )
    prior = calibrate(row_of(models, index), problem)
    return prior if known is None else prior._replace(relative_noise=known / prior.amplitudes[0])

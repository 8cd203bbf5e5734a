"""From observations to a fitted prior, with all that its posterior needs."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from kedict_jax.bq.calibration import Moments
from kedict_jax.bq.conditioning import prior_moments
from kedict_jax.bq.default_prior import Prior, best_jitter, best_stretch, fit_priors
from kedict_jax.bq.given_prior import GivenFit, fit_given
from kedict_jax.bq.hyperparameters import Noise, read_noise
from kedict_jax.bq.likelihood import factored
from kedict_jax.bq.node_groups import node_groups
from kedict_jax.bq.observations import Observations
from kedict_jax.bq.stein_choice import BASES, SteinChoice
from kedict_jax.bq.values import Standardised, standardise
from kedict_jax.bq.views import View, Views, views_of
from kedict_jax.core.pytree import rebuilt
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.stein import Scored
from kedict_jax.measures.base import Measure
from kedict_jax.optimize.search import lowest
from kedict_jax.runtime.padding import unpadded
from kedict_jax.runtime.precision import float_type, hosted
from kedict_jax.runtime.staging import (
    dense,
    detached,
    namespace,
    row_of,
    runs_on_host,
    stacked,
    to_host,
)
from kedict_jax.runtime.tracing import is_traced

# The choice of a prior takes a hundred factorisations, so it sees no more rows than this.
_MOST_SEARCHED_ROWS = 1024
_STRETCHES_ON_ALL_ROWS = (0.5, 1.0, 2.0)


class Model(NamedTuple):
    """A prior at amplitude 1 for standardised values, with `noise` relative to its amplitude.

    `amplitude` is None where it has a closed form. The moments are under a measure of this `mass`,
    and results are then multiplied by `volume`. The choice has no derivative; the moments have.
    The rows of each of the `groups` are held out together for the error bar.
    """

    problem: Standardised
    moments: Moments
    amplitude: Any
    noise: Any
    mass: Any = 1.0
    volume: Any = 1.0
    groups: tuple[Any, ...] = ()


_factored = dense(factored)
_fit_priors = dense(fit_priors)
_best_jitter = dense(best_jitter)
_best_stretch = dense(best_stretch)
_moments = dense(Prior.moments)


def _problem(data: Observations, noise: Noise, dtype: np.dtype, eps: float) -> Standardised:
    known, fit_noise = read_noise(noise, data)
    data, known = hosted(to_host((data, known), np.inf), dtype)
    return standardise(data, known, fit_noise, eps)


def _from_dictionary(
    k: Kernel, P: Measure | None, problem: Standardised, amplitude: Any, noise: Any
) -> Model:
    shared, rows = problem.data.padded(), len(problem.data.used)
    matrix, cross, prior = prior_moments(k, P, shared, shared.padded_noise(noise))
    matrix, cross, prior = to_host((unpadded(matrix, rows, rows), unpadded(cross, rows), prior))
    moments = Moments(_factored(matrix, problem.data, problem.jitter), cross, prior)
    return Model(problem, moments, amplitude, noise, 1.0 if P is None else to_host(P.mass))


def _chosen(index: Any, options: Iterable[tuple[Any, Callable[[], Kernel]]]) -> Kernel:
    """The kernel with this label. For a traced one it is a sum with one term that is not zero."""
    if not is_traced(index):
        return next(make() for label, make in options if label == index)
    first, *rest = (make() * (index == label).astype(float_type(make())) for label, make in options)
    return sum(rest, first)


def _from_given_fit(k: Kernel, P: Measure | None, problem: Standardised, fit: GivenFit) -> Model:
    amplitude, noise = fit.model.amplitude, fit.model.noise
    if noise is None:
        noise = 0 * fit.jitter if problem.is_exact else problem.known_noise / amplitude
    return _from_dictionary(k, P, rebuilt(problem, jitter=fit.jitter), amplitude, noise)


def given_model(
    k: Kernel, P: Measure | None, data: Observations, noise: Noise
) -> tuple[Kernel, Model]:
    """The kernel with its parameters fitted."""
    dtype = float_type((k, P, data, noise))
    problem = _problem(data, noise, dtype, float(np.finfo(dtype).eps))
    fit = fit_given(*hosted(detached((k, problem)), dtype))
    return fit.model.kernel, _from_given_fit(fit.model.kernel, P, problem, fit)


def stein_model(spread: Any, data: Observations) -> tuple[Kernel, Model]:
    """The default Stein kernel of most evidence, for points beside their scores."""
    dtype = float_type(data)
    problem = _problem(data, 0.0, dtype, float(np.finfo(dtype).eps))
    choices = (SteinChoice(np.int32(index), spread) for index in range(len(BASES)))
    fits = stacked([fit_given(*hosted(detached((k, problem)), dtype), ("index",)) for k in choices])
    fit = row_of(fits, lowest(fits.loss))
    best: Any = fit.model.kernel
    k = _chosen(
        best.index,
        ((i, lambda base=base: Scored(base(best.lengthscale))) for i, base in enumerate(BASES)),
    )
    return k, _from_given_fit(best, None, problem, fit)


def _searched(each: View, problem: Standardised) -> tuple[View, Standardised]:
    """The stacked views and the values at a random subset of the rows, the same at every call."""
    if (count := len(problem.data.used)) <= _MOST_SEARCHED_ROWS:
        return each, problem
    xp, ranks = namespace(each.points, problem.data.used), np.random.default_rng(0).random(count)
    rows = xp.argsort(xp.where(problem.data.used, ranks, 1))[:_MOST_SEARCHED_ROWS]  # repeats last
    points, used = (xp.take(part, rows, axis=1) for part in (each.points, each.used))
    return each._replace(points=points, used=used), problem.at(rows)


def _best_prior(views: Views, problem: Standardised) -> tuple[Any, Prior]:
    """The place of the best view, and the best prior in it."""
    each = stacked(views.each)
    place, fits = _fit_priors(views.factors, *_searched(*detached((each, problem))), views.standard)
    if is_traced(fits):
        usable = np.array(list(map(views.is_usable, views.factors)))
        index = lowest(namespace(fits.score).where(usable, fits.score, np.inf))
    else:  # asking may cost a trace, so ask of the best first
        index = next(i for i in np.argsort(fits.score) if views.is_usable(views.factors[i]))
    view = row_of(each, place)
    prior = Prior(
        views.factors,
        index.astype(np.int32),
        view,
        problem.using(view.used),
        row_of(fits.position, index),
    )
    if len(problem.data.used) > _MOST_SEARCHED_ROWS:
        prior = prior.at(_best_stretch(detached(prior), _STRETCHES_ON_ALL_ROWS))
    jitter = _best_jitter(detached(prior))
    return place, rebuilt(prior, problem=rebuilt(prior.problem, jitter=jitter))


def standard_model(views: Views, data: Observations) -> Model:
    """The best default prior for exact values on the host, in a view that the caller made."""
    prior = _best_prior(views, standardise(data, None, False, float(np.finfo(float).eps)))[1]
    return Model(prior.problem, _moments(prior), None, prior.noise)


def default_model(P: Measure, data: Observations, noise: Noise) -> tuple[Kernel, Model]:
    """The default prior that predicts held-out values best."""
    dtype = float_type((P, data, noise))
    # The host works in float64 whatever JAX's setting, and so keeps the digits of float32 values.
    wide = np.dtype(float) if runs_on_host((P, data, noise)) else dtype
    views = views_of(P, to_host(data.x, np.inf).astype(wide))
    if not views.standard:
        views, wide = views._replace(each=hosted(views.each, dtype)), dtype
    problem = _problem(data, noise, wide, float(np.finfo(dtype).eps))
    place, prior = _best_prior(views, problem)

    lengths, growth = (
        value.astype(dtype) for value in detached((prior.lengthscales, prior.growth))
    )
    count = len(views.factors)
    options = (
        (i * count + j, functools.partial(make, factor, lengths, growth))
        for i, make in enumerate(views.kernels)
        for j, factor in enumerate(views.factors)
        if not is_traced(prior.index) or views.is_usable(factor)
    )
    k = _chosen(place.astype(np.int32) * count + prior.index, options)
    if not views.standard:
        return k, _from_dictionary(k, P, prior.problem, prior.amplitude, prior.noise)
    groups = node_groups(prior.view, prior.problem.data.used) if problem.is_exact else ()
    return k, Model(
        prior.problem,
        _moments(prior),
        prior.amplitude,
        prior.noise,
        volume=to_host(P.mass),
        groups=groups,
    )

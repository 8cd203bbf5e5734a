"""From observations to a fitted prior, with all that its posterior needs."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kedict_jax.bq.node_groups import node_groups
from kedict_jax.bq.priors.default import (
    Candidates,
    DefaultPrior,
    candidate_prior,
    fit_priors,
    rate_priors,
)
from kedict_jax.bq.priors.views import View, Views, views_of
from kedict_jax.core.pytree import rebuilt
from kedict_jax.gp.conditioning import Moments, prior_moments
from kedict_jax.gp.fitting import BELIEFS, Plan, fit_hyperparameters
from kedict_jax.gp.kernel_prior import KernelPrior, Score, tied_paths
from kedict_jax.gp.likelihood import factored
from kedict_jax.gp.observations import Noise, Observations, read_noise
from kedict_jax.gp.standardising import Standardised, standardise
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.lengths import lengths
from kedict_jax.measures.base import Measure
from kedict_jax.optimize.parameters import flattened
from kedict_jax.optimize.search import Settings, lowest
from kedict_jax.runtime.padding import CUBIC, padded
from kedict_jax.runtime.precision import float_type, hosted
from kedict_jax.runtime.staging import (
    dense,
    detached,
    namespace,
    row_of,
    runs_on_host,
    select,
    stacked,
    staged,
    to_host,
)
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num, Scalar


@dataclass(frozen=True)
class Choice:
    """How much work goes into choosing a prior."""

    # Fitting all default priors takes a hundred factorisations, so it sees no more rows than this.
    rows_for_all: int = 256
    # On up to this many the fitted priors are compared, at one factorisation each.
    most_rows: int = 1024
    # More rows resolve more, so the lengthscales chosen on some are adjusted on all.
    stretches_on_all_rows: tuple[float, ...] = (0.5, 1.0, 2.0)
    # For a given kernel, in nats. It is the only candidate, so its search can afford to be finer.
    kernel_search: Settings = Settings(max_steps=60, tol=0.01, least_gain=0.002)


CHOICE = Choice()


class Model(NamedTuple):
    """A fitted prior at amplitude 1 for standardised values, with `noise` relative to that.

    The choice has no derivative; the moments have.
    """

    problem: Standardised
    moments: Moments
    amplitude: Num | None  # None where it has a closed form
    noise: Num
    mass: Scalar = 1.0  # of the measure of the moments
    volume: Scalar = 1.0  # by which results are then multiplied
    groups: tuple[Num, ...] = ()  # masks of rows that are held out together for the error bar


_factored = dense(factored)
_fit_priors = dense(fit_priors)
_rate_priors = dense(rate_priors)
_refit = dense(fit_hyperparameters)
_moments = dense(DefaultPrior.moments)


def _problem(data: Observations, noise: Noise | None, dtype: np.dtype, eps: float) -> Standardised:
    known, fit_noise = read_noise("fit" if noise is None else noise, data)
    data, known = hosted(to_host((data, known), np.inf), dtype)
    return standardise(data, known, fit_noise, eps, noise is None)


def _from_dictionary(
    k: Kernel, P: Measure | None, problem: Standardised, amplitude: Num | None, noise: Num
) -> Model:
    matrix, cross, prior = to_host(prior_moments(k, P, problem.data, noise))
    moments = Moments(_factored(matrix, problem.data, problem.jitter), cross, prior)
    return Model(problem, moments, amplitude, noise, 1.0 if P is None else to_host(P.mass))


def chosen(index: Num, options: Iterable[tuple[int, Callable[[], Kernel]]]) -> Kernel:
    """The kernel with this label. For a traced one it is a sum with one term that is not zero."""
    if not is_traced(index):
        return next(make() for label, make in options if label == index)
    first, *rest = (make() * (index == label).astype(float_type(make())) for label, make in options)
    return sum(rest, first)


class _FittedKernel(NamedTuple):
    kernel: Kernel
    amplitude: Num | None
    noise: Num  # if fitted, relative to the amplitude
    jitter: Num
    loss: Num


@padded(CUBIC, "score")
@staged
def _fit_kernel(k: Kernel, score: Score) -> _FittedKernel:
    start = KernelPrior.starting_at(k, score, tied_paths(k, warps=True))
    plan = Plan(BELIEFS.stretches, CHOICE.kernel_search, BELIEFS.jitter_shares)
    prior, loss, _ = fit_hyperparameters(start, plan)
    model, jitter = prior.model, prior.jitter
    noise = 0 * jitter if model.noise is None else model.noise
    loss = loss + score.fits_noise * BELIEFS.cost_of_a_nugget
    return _FittedKernel(model.kernel, model.amplitude, noise, jitter, loss)


def kernel_model(
    starts: Sequence[Kernel], P: Measure | None, data: Observations, noise: Noise | None
) -> tuple[Kernel, Model]:
    """The likeliest of some kernels of one structure, each with its parameters fitted."""
    dtype = float_type((starts, P, data, noise))
    problem = _problem(data, noise, dtype, float(np.finfo(dtype).eps))
    starts, held = hosted(detached((starts, problem)), dtype)
    score = functools.partial(
        Score,
        held.data,
        dtype.type(0) if held.known_noise is None else held.known_noise,
        held.jitter,
        spreads=flattened(lengths(starts[0])).astype(dtype),
        objective="restricted",
        amplitude="profiled" if held.known_noise is None else "searched",
    )
    nuggets = (False, True) if noise is None else (held.fit_noise,)
    best, *others = (_fit_kernel(k, score(fits_noise=each)) for k in starts for each in nuggets)
    for other in others:
        best = select(lowest(stacked([best.loss, other.loss])) == 0, best, other)
    known = problem.known_noise
    relative = best.noise if known is None or best.amplitude is None else known / best.amplitude
    problem = rebuilt(problem, jitter=best.jitter)
    return best.kernel, _from_dictionary(best.kernel, P, problem, best.amplitude, relative)


def _searched(each: View, problem: Standardised, most: int) -> tuple[View, Standardised]:
    """The stacked views and the values at a random subset of the rows, the same at every call."""
    if (count := len(problem.data.used)) <= most:
        return each, problem
    xp, ranks = namespace(each.points, problem.data.used), np.random.default_rng(0).random(count)
    rows = xp.argsort(xp.where(problem.data.used, ranks, 1))[:most]  # repeats last
    points, used = (xp.take(part, rows, axis=1) for part in (each.points, each.used))
    return each._replace(points=points, used=used), problem.at(rows)


def _best_prior(views: Views, problem: Standardised, choice: Choice) -> tuple[Num, DefaultPrior]:
    """The place of the best view, and the best prior in it."""
    each, rows = stacked(views.each), len(problem.data)
    few, many = (
        _searched(*detached((each, problem)), most)
        for most in (min(choice.rows_for_all, choice.most_rows), choice.most_rows)
    )
    place, fits = _fit_priors(views.factors, *few, views.standard)
    if len(many[1].data) > len(few[1].data):
        compared = row_of(many[0], place), many[1]
        fits = _rate_priors(views.factors, *compared, views.standard, fits.position)
    candidates = Candidates.of(views.factors, problem)
    ranking, factors = candidates.ranking(fits), [views.factors[i] for i in candidates.indices]
    if is_traced(fits):
        usable = np.array(list(map(views.is_usable, factors)))
        best = lowest(namespace(ranking).where(usable, ranking, np.inf))
    else:  # asking may cost a trace, so ask of the best first
        best = next(i for i in np.argsort(ranking) if views.is_usable(factors[i]))
    position = row_of(fits.position, best)
    prior = candidate_prior(views.factors, row_of(each, place), problem, best, position)
    stretches = choice.stretches_on_all_rows if rows > choice.most_rows else ()
    fitted = _refit(detached(prior), Plan(stretches, None, BELIEFS.jitter_shares)).prior
    return place, prior.at(fitted.position).with_jitter(fitted.jitter)


def default_model(
    P: Measure, data: Observations, noise: Noise | None, choice: Choice
) -> tuple[Kernel, Model]:
    """The default prior that predicts held-out values best."""
    dtype = float_type((P, data, noise))
    # The host works in float64 whatever JAX's setting, and so keeps the digits of float32 values.
    wide = np.dtype(float) if runs_on_host((P, data, noise)) else dtype
    views = views_of(P, to_host(data.x, np.inf).astype(wide))
    if not views.standard:
        views, wide = views._replace(each=hosted(views.each, dtype)), dtype
    problem = _problem(data, noise, wide, float(np.finfo(dtype).eps))
    place, prior = _best_prior(views, problem, choice)

    scales, growth = (value.astype(dtype) for value in detached((prior.lengthscales, prior.growth)))
    count = len(views.factors)
    options = (
        (i * count + j, functools.partial(make, factor, scales, growth))
        for i, make in enumerate(views.kernels)
        for j, factor in enumerate(views.factors)
        if not is_traced(prior.index) or views.is_usable(factor)
    )
    k = chosen(place.astype(np.int32) * count + prior.index, options)
    if not views.standard:
        return k, _from_dictionary(k, P, prior.problem, prior.amplitude, prior.noise)
    groups = node_groups(prior.view, prior.problem.data.used)
    return k, Model(
        prior.problem,
        _moments(prior),
        prior.amplitude,
        prior.noise,
        volume=to_host(P.mass),
        groups=groups,
    )

"""Fitting the parameters of a given kernel, under a prior with an unknown constant mean."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kedict_jax.bq.hyperparameters import Hyperparameters, mean_variance, tied_paths
from kedict_jax.bq.likelihood import (
    FIRST_NOISE_SHARE,
    JITTER_SHARES,
    LENGTH_PRIOR_MEDIAN,
    LENGTH_PRIOR_WIDTH,
    START_STRETCHES,
    factored,
    restricted_likelihood,
)
from kedict_jax.bq.values import Standardised
from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import rebuilt
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.lengths import lengths, stretched
from kedict_jax.optimize.objective import Loss, Objective
from kedict_jax.optimize.parameters import Parameters, flattened
from kedict_jax.optimize.search import Settings, lowest, search
from kedict_jax.runtime.padding import CUBIC
from kedict_jax.runtime.staging import map_loop, namespace, row_of, staged, to_host

_SEARCH = Settings(max_steps=60, tol=0.01, least_gain=0.002)  # in nats


class GivenFit(NamedTuple):
    model: Hyperparameters
    jitter: Any
    loss: Any


@Loss
@compiled
def _loss(model: Hyperparameters, problem: Standardised, spreads: Array) -> Array:
    """The negative log posterior, by the restricted likelihood and a prior on the lengthscales."""
    data, known = problem.data, problem.known_noise
    matrix = model.covariance(data, 0.0 if known is None else known)
    evidence = restricted_likelihood(factored(matrix, data, problem.jitter), data)
    log_ratios = jnp.log(flattened(lengths(model.kernel)).astype(matrix.dtype) / spreads)
    z_scores = (log_ratios - math.log(LENGTH_PRIOR_MEDIAN)) / LENGTH_PRIOR_WIDTH
    amplitudes = evidence.amplitudes_given(None if known is None else 1.0)
    return evidence.loss(amplitudes) + jnp.sum(z_scores**2) / 2


@staged
def fit_given(k: Kernel, problem: Standardised, fixed: tuple[str, ...] = ()) -> GivenFit:
    """Search from the best of a few stretches of the kernel's lengthscales."""
    problem, dtype = problem.padded(), problem.jitter.dtype
    xp, spreads = namespace(problem.jitter), flattened(lengths(k)).astype(dtype)
    is_large = len(problem.data.used) > CUBIC  # an unused gradient then costs more than a compile
    held = [f"kernel.{path}" for path in (*tied_paths(k, warps=True), *fixed)]

    def start_at(stretch: Any) -> Parameters:
        start = Hyperparameters(stretched(k, stretch))
        if problem.fit_noise:
            noise = FIRST_NOISE_SHARE * to_host(mean_variance(start.kernel, problem.data))
            start = rebuilt(start, noise=noise)
        elif not problem.is_exact:
            start = rebuilt(start, amplitude=1 / to_host(mean_variance(start.kernel, problem.data)))
        return Parameters.of(start, held).typed(dtype)

    def objective(parameters: Parameters, jitter: Any = problem.jitter) -> Objective:
        return Objective(_loss, parameters, (rebuilt(problem, jitter=jitter), spreads))

    def loss_of(parameters: Parameters, jitter: Any = problem.jitter) -> Any:
        whole = objective(parameters, jitter)
        if is_large:
            return to_host(_loss.function(parameters.model, *whole.args))
        return whole.evaluator()(parameters.origin).loss

    stretches = xp.asarray(START_STRETCHES, dtype)
    start = start_at(row_of(stretches, lowest(map_loop(lambda s: loss_of(start_at(s)), stretches))))
    best = start.at(search(objective(start), _SEARCH).values)
    jitters = problem.jitter * xp.asarray(JITTER_SHARES, dtype)
    losses = map_loop(lambda jitter: loss_of(best, jitter), jitters)
    return GivenFit(best.model, *row_of((jitters, losses), lowest(losses)))

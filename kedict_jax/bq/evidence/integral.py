"""The steps of `log_evidence`: find the mass, learn a model of it, and correct its integral."""

import warnings
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from kedict_jax.bq.evaluations import Evaluations, Integrand
from kedict_jax.bq.evidence.approximation import ADAPTATION, Approximation
from kedict_jax.bq.evidence.climb import Mode, stencil_size
from kedict_jax.bq.evidence.modes import find_modes
from kedict_jax.bq.evidence.result import LogEvidence
from kedict_jax.bq.evidence.sample import Sample, draw_sample
from kedict_jax.bq.evidence.target import Target
from kedict_jax.core.arrays import as_count, default_key
from kedict_jax.core.pytree import owners
from kedict_jax.gp.observations import check_size
from kedict_jax.measures import Empirical, Simulator, UniformSphere, Unnormalized
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.discrete import Discrete
from kedict_jax.measures.numerical import checked_measure
from kedict_jax.runtime.progress import counting_bar
from kedict_jax.runtime.staging import to_device
from kedict_jax.runtime.tracing import is_direct_call


@dataclass(frozen=True)
class Budget:
    most_looks: float = 0.45  # of all nodes may go on looking for one with any mass
    learning: float = 0.55  # of those left after the search: they shrink the others' variance
    rounds: int = 4  # a ridge is followed a little further in each
    least_effective_nodes: float = 10.0  # fewer cannot show their own variance
    least_std: float = 1e-9  # a log-likelihood sums many terms, whose rounding no scatter shows


BUDGET = Budget()


def log_evidence(
    log_likelihood: Integrand,
    prior: MeasureLike,
    n: int | None = None,
    key: Array | int | None = None,
    *,
    vectorized: bool = False,
    progress: bool = False,
) -> LogEvidence:
    """The logarithm of Z = ∫ exp(log_likelihood) d(prior), from values of the log-likelihood alone.

    It looks at the prior, climbs to each mode that it sees, and fits a Gaussian process to the log
    posterior there. Fresh nodes then correct the integral of that model, and give the interval. It
    serves up to about ten dimensions. A mode whose slopes none of the first nodes touches is
    missed, with no warning.

    Args:
        log_likelihood: Maps one point, a NumPy value, to a number or −inf. It may use JAX. A huge
            negative number serves as well as −inf.
        prior: A measure with a density.
        n: The most evaluations. The default is 128 (d + 1).
        key: A random key or a seed, which varies the nodes.
        vectorized: Whether `log_likelihood` takes a batch of points instead.
        progress: Whether to show a bar.

    Returns:
        The `mean` and `interval(level)` of log Z, and `expect(g)` for the posterior.

    Raises:
        ValueError: If n is too small for the dimension, or the log-likelihood is NaN or nowhere
            finite. Any exception carries the `nodes` and `values` so far.

    Examples:
        >>> found = bq.log_evidence(lambda t: -1e4 * t**2 - 700, measures.Uniform(-1, 1), n=64)
        >>> print(f"{found.mean:.3f}")
        -704.726
    """
    _check_prior(prior := checked_measure(prior, "prior"))
    dim, key = prior.event_size, default_key(key)
    least = max(32, 4 * stencil_size(dim))
    n = as_count(max(128 * (dim + 1), least) if n is None else n, f"n in {dim} dimensions", least)
    check_size(n)
    with counting_bar(progress, n, desc="log_evidence", unit="node") as advance:
        calls = Evaluations(
            log_likelihood, "log_likelihood", vectorized, advance, is_logarithm=True
        )
        with calls.kept_on_failure():
            rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
            target = Target(calls, prior, round(BUDGET.most_looks * n), key, rng)
            modes = find_modes(target, n)
            model = Approximation(modes, rng)
            batch = max(int(BUDGET.learning * (n - calls.count) / BUDGET.rounds), 1)
            for _ in range(BUDGET.rounds):
                target(model.proposal.draw(batch, rng))
                model.learn(target.points, target.heights)
            sample, mean = draw_sample(target, model, n - calls.count, rng)
            return _conclude(sample, mean, _is_left_short(modes, target.heights.max(), mean), calls)


def _check_prior(prior: Measure) -> None:
    if not is_direct_call():
        raise TypeError(
            "log_evidence chooses its nodes as it goes, so it cannot run inside a transform"
        )
    if any(
        isinstance(part, Discrete | Empirical | Simulator | UniformSphere | Unnormalized)
        for _, part in owners(prior)
    ):
        raise ValueError(f"log_evidence needs a normalised prior with a density, got {prior!r:.80}")


def _is_left_short(modes: list[Mode], top: float, log_mass: float) -> bool:
    """The rounds finish a climb that ended near the mass, but not one that ended far below it."""
    highest = max(modes, key=lambda mode: mode.height)
    return (not highest.converged and top > highest.height + 1) or any(
        not mode.converged and mode.log_mass < log_mass + np.log(ADAPTATION.least_mass)
        for mode in modes
        if mode is not highest
    )


def _conclude(sample: Sample, mean: float, is_left_short: bool, calls: Evaluations) -> LogEvidence:
    variance, ratios = sample.total()[1], sample.ratios
    least = min(BUDGET.least_effective_nodes, len(ratios) / 3)
    is_thin = ratios.sum() ** 2 < least * np.sum(ratios**2)
    doubts = {
        "did not reach the top of a mode": is_left_short,
        "found the mass in too few nodes": is_thin or not 2 * variance**0.5 < 1,
    }
    for doubt in (text for text, holds in doubts.items() if holds):
        warnings.warn(f"log_evidence {doubt}: raise n", RuntimeWarning, stacklevel=3)
    # Each value carries the rounding of the log-likelihood.
    rounding = float(np.finfo(calls.values.dtype).eps) * abs(mean) + BUDGET.least_std
    with np.errstate(over="ignore"):  # a penalty beyond float32 becomes −inf
        fields = mean, variance + np.square(rounding), calls.nodes, calls.values.ravel()
        mean, variance, nodes, values = to_device(
            [np.asarray(x, calls.nodes.dtype) for x in fields]
        )
    converged = not any(doubts.values())
    return LogEvidence(mean, variance, nodes, values, sample, converged, dof=len(ratios) - 1)

"""The steps of `log_evidence`: find the mass, fit a proposal to it, and integrate under that."""

import warnings

import jax
import numpy as np
from jax import Array

from kedict_jax.bq.evaluations import Evaluations, Integrand
from kedict_jax.bq.evidence.modes import Mode, find_modes, stencil_size
from kedict_jax.bq.evidence.result import LogEvidence
from kedict_jax.bq.evidence.sample import Sample, draw_sample
from kedict_jax.bq.evidence.tuning import TUNING
from kedict_jax.bq.evidence.approximation import Approximation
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


DBG = {}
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

    It looks at the prior, climbs to each mode that it sees, and fits a proposal q to them. Then it
    integrates likelihood × prior / q under q by Bayesian quadrature. It serves up to about ten
    dimensions. A mode whose slopes none of the first nodes touches is missed.

    Args:
        log_likelihood: Maps one point, a NumPy value, to a number or −inf. It may use JAX.
        prior: A measure with a density.
        n: The most evaluations. The default is 128 (d + 1).
        key: A random key or a seed, which shifts the nodes.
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
            target = Target(calls, prior, key, round(TUNING.first_look * n))
            rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
            modes = _find_modes(target, calls, n)
            model = Approximation(modes, rng)
            batch = int((1 - TUNING.final_share) * (n - calls.count) / TUNING.rounds)
            for _ in range(TUNING.rounds):
                target(model.proposal.draw(batch, rng))
                model.learn(target.points, target.heights)
            masses = model.log_mass
            sample, mean, unseen = draw_sample(target, model, n - calls.count, rng)
            DBG.update(unseen=unseen, var=sample.total()[1], ess=sample.ratios.sum()**2/(sample.ratios**2).sum(), count=len(sample.ratios), gap=mean-masses, after=model.log_mass-mean, conv=[m.converged for m in modes], nb=len(model.basins), plain=sample.ratios.var()/len(sample.ratios), pm=np.log(sample.ratios.mean()), cheap=sample.moments[:,0].var(ddof=1)/8)
            return _conclude(sample, mean, calls, target.dtype)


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


def _find_modes(target: Target, calls: Evaluations, n: int) -> list[Mode]:
    def may_spend(count: int, is_first: bool) -> bool:
        share = TUNING.up_to_first_mode if is_first else TUNING.up_to_last_mode
        return len(target.points) + count <= share * n

    eps = max(float(np.finfo(dtype).eps) for dtype in (calls.values.dtype, target.dtype))
    return find_modes(target, target.points, target.heights, may_spend, eps)


def _conclude(sample: Sample, mean: float, calls: Evaluations, dtype: np.dtype) -> LogEvidence:
    variance, ratios = sample.total()[1], sample.ratios
    least = min(TUNING.least_effective_nodes, len(ratios) / 5)
    converged = bool(ratios.sum() ** 2 >= least * np.sum(ratios**2))
    if not converged:
        warnings.warn("log_evidence found the mass in too few nodes: raise n", RuntimeWarning, stacklevel=3)
    # Each value carries the rounding of the log-likelihood.
    rounding = float(np.finfo(calls.values.dtype).eps) * abs(mean)
    fields = mean, variance + rounding**2, calls.nodes, calls.values.ravel()
    with np.errstate(over="ignore"):  # a penalty beyond float32 becomes −inf
        mean, variance, nodes, values = to_device([np.asarray(field, dtype) for field in fields])
    return LogEvidence(mean, variance, nodes, values, sample, converged, dof=len(ratios) - 1)

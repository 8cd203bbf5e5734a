"""The steps of `log_evidence`: find the mass, fit a proposal to it, and integrate under that."""

import warnings

import numpy as np
import scipy
from jax import Array

from kedict_jax.bq.design import cube_design, folded_lattice
from kedict_jax.bq.evaluations import Evaluations, Integrand
from kedict_jax.bq.evidence.modes import find_modes, stencil_size
from kedict_jax.bq.evidence.proposal import Proposal, laplace_proposal
from kedict_jax.bq.evidence.result import LogEvidence, Part, integrate_parts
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

# Shares of the budget: for the first look, for all up to the first mode and up to the others, and
# for each round that adapts the proposal. The rest is for the integral itself.
_EXPLORATION, _UP_TO_FIRST_MODE, _UP_TO_LAST_MODE, _ADAPTATION = 0.15, 0.65, 0.5, 0.12
_GOOD_FIT = 0.7  # an effective share of the nodes that needs no second round
_LEAST_EFFECTIVE_NODES = 10
_DOUBLE = np.dtype(float)


def _log_ratios(target: Target, proposal: Proposal, scores: list[np.ndarray]) -> list[np.ndarray]:
    points = [proposal.place(i, z) for i, z in enumerate(scores)]
    return [target(p) - proposal.log_density(p) if len(p) else np.zeros(0) for p in points]


def _effective_count(log_weights: np.ndarray) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / np.sum(scipy.special.softmax(log_weights) ** 2))


def _adapt(target: Target, proposal: Proposal, count: int, key: Array) -> tuple[Proposal, bool]:
    """One round of moment matching, and whether the proposal already fitted well."""
    dim = len(proposal.modes[0].centre)
    scores = [
        scipy.special.ndtri(folded_lattice(max(m, 1), dim, key, _DOUBLE).points)[:m]
        for m in proposal.counts(count)
    ]
    logs = _log_ratios(target, proposal, scores)
    fits = _effective_count(np.concatenate(logs)) > _GOOD_FIT * count
    return proposal.adapted(scores, logs), fits


def _final_parts(
    target: Target, proposal: Proposal, count: int, key: Array
) -> tuple[list[Part], float]:
    """The parts of the integral, with their ratios divided by exp of the number beside them."""
    dim = len(proposal.modes[0].centre)
    designs = [
        cube_design(m, dim, key, _DOUBLE, widens=False, extends=False)
        for m in proposal.counts(count)
    ]
    scores = [scipy.special.ndtri(design.points) for design in designs]
    logs = [
        r + s
        for r, s in zip(_log_ratios(target, proposal, scores), proposal.log_shares, strict=True)
    ]
    shift = max(part.max() for part in logs)
    if shift == -np.inf:
        raise ValueError("log_likelihood is −inf at every node around its own maximum")
    nodes = [target.locate(proposal.place(i, z))[0] for i, z in enumerate(scores)]
    ratios, plains = [np.exp(part - shift) for part in logs], [design.plain for design in designs]
    return list(map(Part, scores, nodes, ratios, plains)), shift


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
            target = Target(calls, prior, key, round(_EXPLORATION * n))
            proposal = _find_mass(target, calls, n, key)
            parts, shift = _final_parts(target, proposal, n - calls.count, key)
            return _conclude(tuple(parts), shift, proposal, calls, target.dtype)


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


def _find_mass(target: Target, calls: Evaluations, n: int, key: Array) -> Proposal:
    heights = target(target.first_points)
    if not np.isfinite(heights).any():
        raise ValueError(
            f"log_likelihood is −inf at all of the first {len(heights)} nodes: raise n"
        )

    def may_spend(count: int, is_first: bool) -> bool:
        return calls.count + count <= n * (_UP_TO_FIRST_MODE if is_first else _UP_TO_LAST_MODE)

    eps = max(float(np.finfo(dtype).eps) for dtype in (calls.values.dtype, target.dtype))
    proposal = laplace_proposal(find_modes(target, target.first_points, heights, may_spend, eps))
    for _ in range(2):
        proposal, fits = _adapt(target, proposal, round(_ADAPTATION * n), key)
        if fits or not may_spend(round(_ADAPTATION * n), True):
            break
    return proposal


def _contributions(part: Part) -> np.ndarray:
    """Each node's rough share of the part. One far in a tail stands for no more than that tail."""
    count, dim = part.scores.shape
    beyond = 2 * dim * scipy.special.ndtr(-abs(part.scores).max(axis=1))
    return part.ratios * np.minimum(beyond, 1 / count)


def _conclude(
    parts: tuple[Part, ...], shift: float, proposal: Proposal, calls: Evaluations, dtype: np.dtype
) -> LogEvidence:
    total, variance = integrate_parts(parts, [part.ratios for part in parts])
    shares = np.concatenate([_contributions(part) for part in parts])
    least = _LEAST_EFFECTIVE_NODES * min(1, len(shares) / 64)
    is_thin = shares.sum() ** 2 < least * np.sum(shares**2)
    doubts = {
        "did not reach the top of a mode": not all(mode.converged for mode in proposal.modes),
        "found the mass in too few nodes": is_thin or not total > 2 * variance**0.5,
    }
    if not total > 0:  # the rule's weights may be negative, where an average's cannot
        total = shares.sum()
    for doubt in (text for text, holds in doubts.items() if holds):
        warnings.warn(f"log_evidence {doubt}: raise n", RuntimeWarning, stacklevel=3)
    # Each value carries the rounding of the log-likelihood.
    rounding = float(np.finfo(calls.values.dtype).eps) * abs(shift)
    fields = (
        shift + np.log(total),
        variance / total**2 + rounding**2,
        calls.nodes,
        calls.values.ravel(),
    )
    mean, variance, nodes, values = to_device([np.asarray(field, dtype) for field in fields])
    scaled = tuple(part._replace(ratios=part.ratios / total) for part in parts)
    dof = max(len(shares) - len(parts), 1)
    return LogEvidence(mean, variance, nodes, values, scaled, not any(doubts.values()), dof=dof)

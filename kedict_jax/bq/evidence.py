"""The marginal likelihood of a model, and expectations under its posterior."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from kedict_jax.bq.automatic import integrate_ratios
from kedict_jax.bq.conditioning import MeanAndVariance
from kedict_jax.bq.design import cube_design, folded_lattice
from kedict_jax.bq.evaluations import Evaluations
from kedict_jax.bq.evidence_modes import find_modes, stencil_size
from kedict_jax.bq.evidence_proposal import Proposal, laplace_proposal
from kedict_jax.bq.observations import check_size
from kedict_jax.core.arrays import as_count, default_key
from kedict_jax.core.compiled import compiled
from kedict_jax.core.fields import static
from kedict_jax.core.pytree import brief, owners
from kedict_jax.measures import Empirical, Simulator, UniformSphere, Unnormalized
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.discrete import Discrete
from kedict_jax.measures.numerical import checked_measure, probe
from kedict_jax.runtime.padding import LINEAR, pad_rows, shared_size
from kedict_jax.runtime.precision import float_type
from kedict_jax.runtime.progress import counting_bar
from kedict_jax.runtime.staging import to_device
from kedict_jax.runtime.tracing import is_direct_call
from kedict_jax.special.order_statistics import mean_absolute_deviation

# Shares of the budget: for the first look, for all up to the first mode and up to the others, and
# for each round that adapts the proposal. The rest is for the integral itself.
_EXPLORATION, _UP_TO_FIRST_MODE, _UP_TO_LAST_MODE, _ADAPTATION = 0.15, 0.65, 0.5, 0.12
_GOOD_FIT = 0.7  # an effective share of the nodes that needs no second round
_LEAST_EFFECTIVE_NODES = 10
_DOUBLE = np.dtype(float)


class Expectation(MeanAndVariance):
    """A posterior expectation: its `mean`, `std` and `interval(level)`."""

    _quantity = "expectation"

    def __repr__(self) -> str:
        return f"Expectation(mean={brief(self.mean)}, std={brief(self.std)})"


class Part(NamedTuple):
    """One component's normal scores, nodes, and ratios of the posterior to the proposal."""

    scores: Any
    nodes: Any
    ratios: Any
    plain: Any


def _contributions(part: Part) -> np.ndarray:
    """Each node's rough share of the part. One far in a tail stands for no more than that tail."""
    count, dim = part.scores.shape
    beyond = 2 * dim * scipy.special.ndtr(-abs(part.scores).max(axis=1))
    return part.ratios * np.minimum(beyond, 1 / count)


def _integrate(parts: tuple[Part, ...], values: list[Any]) -> tuple[Any, Any]:
    """The mean and variance of the sum over the parts."""
    found = [integrate_ratios(p.scores, v, p.plain) for p, v in zip(parts, values, strict=True)]
    return sum(mean for mean, _ in found), sum(std**2 for _, std in found)


class LogEvidence(MeanAndVariance):
    """What is known of log Z, for Z = ∫ likelihood d(prior).

    Attributes:
        mean: The estimate of log Z.
        variance: That of Z over the square of its estimate.
        nodes: Every point at which the log-likelihood was evaluated.
        values: Its values there.
        converged: False if the search for the mass did not settle. The interval may then be wrong.

    Examples:
        >>> found = bq.log_evidence(lambda t: -50 * (t - 1) ** 2, measures.Gaussian(0, std=1), 64)
        >>> print(f"{found.expect(lambda t: t).mean:.3f}")
        0.990
    """

    nodes: Array
    values: Array
    _parts: tuple[Part, ...]
    converged: bool = static(default=True)

    _quantity = "log Z"

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The logarithms of the ends of Z's credible interval.

        Args:
            level: The probability inside it, between 0 and 1.

        Returns:
            The lower end, which is −∞ if Z could be zero, and the upper end.
        """
        mean, half_width = self.half_width(level)
        with np.errstate(divide="ignore"):
            return to_device(
                (mean + np.log1p(-np.minimum(half_width, 1)), mean + np.log1p(half_width))
            )

    def expect(self, g: Callable[[Any], Any], *, vectorized: bool = False) -> Expectation:
        """E g under the posterior, with no new call of the log-likelihood.

        Args:
            g: Maps one point, a NumPy value, to a number or an array.
            vectorized: Whether g takes a batch of points instead.

        Returns:
            The `mean`, `std` and `interval(level)`, shaped like g's value.

        Raises:
            ValueError: If g is not finite where the posterior has mass.
        """
        shapes = []

        def flattened(x: Any) -> Any:
            value = np.asarray(g(x))
            shapes.append(value.shape[vectorized:])
            return value.reshape(len(x), -1) if vectorized else value.ravel()

        calls = Evaluations(flattened, "g", vectorized)
        ratios = np.concatenate([part.ratios for part in self._parts])
        found = calls.evaluate(np.concatenate([part.nodes for part in self._parts])[ratios > 0])
        # About a rough mean, an error in Z hardly matters.
        centre = np.average(found.astype(float), axis=0, weights=ratios[ratios > 0])
        terms = np.zeros((len(ratios), found.shape[1]))
        terms[ratios > 0] = ratios[ratios > 0, None] * (found - centre[None])
        ends = np.cumsum([len(part.ratios) for part in self._parts])[:-1]
        shift, variance = _integrate(self._parts, np.split(terms, ends))
        std = np.sqrt(variance + shift**2 * float(self.variance))
        mean, std = (v.reshape(shapes[0]).astype(self.mean.dtype) for v in (centre + shift, std))
        return to_device(Expectation(mean, std**2, dof=self.dof).with_std(std))

    def __repr__(self) -> str:
        shown = f"mean={brief(self.mean)}, std={brief(self.std)}, n={len(self.nodes)}"
        return f"LogEvidence({shown}{'' if self.converged else ', converged=False'})"


@compiled
def _from_scores(prior: Measure, z: Array) -> tuple[Array, Array]:
    """Points, and the prior's log density in the coordinates z."""
    density = jnp.sum(jax.scipy.stats.norm.logpdf(z), axis=1) + jnp.log(
        jnp.asarray(prior.mass, z.dtype)
    )
    return jax.vmap(prior.from_normal_scores)(z), density


@compiled
def _from_scaled(prior: Measure, t: Array, centre: Array, spread: Array) -> tuple[Array, Array]:
    points = centre[None] + spread[None] * t
    return points, jax.vmap(prior.log_prob_at)(points) + jnp.sum(jnp.log(spread))


_probes = compiled(probe)


class Target:
    """The unnormalised log posterior, in coordinates where the prior has a spread of about 1."""

    def __init__(self, calls: Evaluations, prior: Measure, key: Array, first_count: int) -> None:
        self._calls, self._prior, self.dtype = calls, prior, float_type(prior)
        dim = prior.event_size
        self._place: Callable[[Any], tuple[Array, Array]] = lambda z: _from_scores(prior, z)
        u = folded_lattice(first_count, dim, key, _DOUBLE)
        self.first_points = scipy.special.ndtri(u.points)
        try:
            self.locate(self.first_points)
        except NotImplementedError:  # no quantiles, as with a mixture
            points = np.asarray(_probes(prior, key, first_count))
            centre, spread = points.mean(axis=0), mean_absolute_deviation(points)
            self._place = lambda t: _from_scaled(prior, t, centre, spread)
            self.first_points = ((points - centre) / spread).astype(float)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's points for these coordinates, and the log prior there."""
        size = max(shared_size(len(points)), 256) if len(points) <= LINEAR else None
        found = self._place(pad_rows(points.astype(self.dtype), size))
        nodes, log_prior = (np.array(part)[: len(points)] for part in found)
        return nodes.reshape(-1, *self._prior.event_shape), log_prior.astype(float)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        nodes, heights = self.locate(points)
        if (inside := heights > -np.inf).any():
            values = self._calls.evaluate(nodes[inside])
            if values.size != inside.sum():
                raise ValueError(
                    f"log_likelihood must give one number for a point, got shape {values.shape[1:]}"
                )
            heights[inside] += values.ravel()
        return heights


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
    log_likelihood: Callable[[Any], Any],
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


def _conclude(
    parts: tuple[Part, ...], shift: float, proposal: Proposal, calls: Evaluations, dtype: np.dtype
) -> LogEvidence:
    total, variance = _integrate(parts, [part.ratios for part in parts])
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

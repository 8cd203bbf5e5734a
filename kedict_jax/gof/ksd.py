"""The test by kernel Stein discrepancy."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_count, as_point_set, default_key
from kedict_jax.core.columns import matched
from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import nodes, rebuilt
from kedict_jax.core.tables import check_same_index
from kedict_jax.core.types import Positions
from kedict_jax.embeddings.discrepancy import ksd2, mmd2
from kedict_jax.gof.result import LEVEL, Result, bootstrap_result, unweighted
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.matrices import gram
from kedict_jax.kernels.stein import as_target, check_target, with_scores
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.numerical import checked_measure
from kedict_jax.measures.positions import flattened
from kedict_jax.measures.unnormalized import Unnormalized
from kedict_jax.runtime.conditions import nan_unless, require
from kedict_jax.runtime.functions import as_callable
from kedict_jax.runtime.padding import QUADRATIC, padded
from kedict_jax.runtime.staging import namespace, to_host
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num, Scalar
from kedict_jax.special.elementary import clamp_at_zero

_METHOD = "KSD test"


@dataclass(frozen=True)
class WildBootstrap:
    """The signs, and the sum over pairs that they weight."""

    lost_variance: float = 0.1  # the share of a mean's that flips within a correlated run may hide
    rows_at_once: int = 256  # of the Gram matrix, which is never held whole


@dataclass(frozen=True)
class EdgeSearch:
    """Bisection for an edge at which a density drops to zero, where Stein's identity fails."""

    halvings: int = 40  # they place it to 1e-12 of the data's range
    inside: float = 1e-3  # the density is read this share of the way back from an edge
    # The bias from an edge is its density, against noise of order 1 / √n, in shares of the peak.
    harmless_height: float = 0.3
    least_height: float = 0.01


BOOTSTRAP, EDGES = WildBootstrap(), EdgeSearch()


def ksd_test(
    base: Kernel,
    target: MeasureLike | Positions,
    data: Positions,
    key: Array | int | None,
    *,
    replicates: int = 999,
    flip_probability: float | Literal["auto"] = 0.5,
    refit: Callable[[Array], MeasureLike] | None = None,
    chains: bool = False,
) -> Result:
    """Test whether the data are a sample of `target`, by `ksd2` and a wild bootstrap.

    Each replicate is ΣΣ εᵢ εⱼ K(xᵢ, xⱼ) / n², for the Stein kernel K and random signs ε.

    Args:
        base: A differentiable kernel.
        target: A measure with a density, which need not be normalised; its log density, as a
            function of one position; or its scores, shaped like the data. The density must not
            jump to zero at an edge, which scores alone cannot show.
        data: Unweighted points, of shape (n,) or (n, d), or a pytree of arrays whose first axis
            runs over the draws.
        key: A random key or a seed.
        replicates: The number of sequences of signs, at least 19.
        flip_probability: The chance that a sign differs from the one before. 0.5 suits independent
            data. For a Markov chain, "auto" takes about a tenth of one over its correlation time.
        refit: If the target was fitted to these independent data, the JAX function that maps a
            sample to its fit. Each replicate then fits a fresh sample of the target, or a
            resample of the data if the target cannot be sampled.
        chains: Whether the first axis of each array runs over chains, and the second over draws.
            They are joined end to end, and `flip_probability` applies as to one chain.

    Returns:
        The statistic, its replicates and the p-value.

    Raises:
        ValueError: If the data are weighted or do not fit the target, the target has a bounded
            support, `flip_probability` is outside (0, 0.5], or there are too few points, flips or
            replicates ever to reject at 5%.

    Examples:
        >>> k, P = kernels.ExpQuad(1.0), measures.Gaussian(0, std=1)
        >>> result = gof.ksd_test(k, P, np.linspace(3, 5, 20), key=0, replicates=99)
        >>> print(result.p_value < 0.05)
        True
    """
    count = as_count(replicates, "replicates")
    if 1 / (1 + count) > LEVEL:
        raise ValueError(f"with replicates={count} the test could never reject at 5%: it needs 19")
    check_same_index(data=data, target=target)
    target = matched(data, target, "data and target", strict=False)
    target, data, layout = flattened(target, data, chains, "data")
    if refit is not None and layout is not None:
        raise ValueError("refit needs the fitted measure as the target, and the data as one array")
    sample, target, key = unweighted(data), as_target(target), default_key(key)
    check_target(target, sample.points)
    if refit is not None:
        if not isinstance(target, Measure):
            raise ValueError("refit needs the fitted measure as the target, not its scores")
        if flip_probability != 0.5:
            raise ValueError("refit needs independent data: thin the chain, and leave the flips")
        return _refitted_test(base, target, sample, key, count, as_callable(refit, "refit"))
    chance = _chosen_flip_probability(flip_probability, sample.points)
    was_chosen = isinstance(flip_probability, str)
    return _ksd_test(base, target, sample, key, count, chance, was_chosen=was_chosen)


@padded(QUADRATIC, "base", "target", "data")
@compiled
def _ksd_test(
    base: Kernel,
    target: Measure | Array,
    data: Empirical,
    key: Array,
    replicates: int,
    flip_probability: Scalar,
    *,
    was_chosen: bool,
) -> Result:
    k, points = with_scores(base, target, data.points)
    flips = jax.random.bernoulli(key, flip_probability, (len(points), replicates))
    # The first column has no flips, and gives the statistic itself.
    is_flipped = jnp.pad(jnp.cumsum(flips, axis=0, dtype=jnp.int32) % 2 == 1, [(0, 0), (1, 0)])
    weights = data.atoms()[1][:, None]
    signed = jnp.where(is_flipped, -weights, weights)

    def row_terms(row: tuple[Array, Array]) -> Array:
        point, own_weights = row
        return own_weights * matmul(gram(k, point[None], points)[0], signed)

    terms = jax.lax.map(row_terms, (points, signed), batch_size=BOOTSTRAP.rows_at_once)
    statistics = jnp.sum(terms, axis=0)
    result = bootstrap_result(_METHOD, clamp_at_zero(statistics[0]), statistics[1:])
    if was_chosen:
        result = rebuilt(result, flip_probability=flip_probability)
        result = nan_unless(flip_probability > 0, result)
    return _unless_bounded(target, data, points, result)


@compiled
def _refitted_test(
    base: Kernel,
    target: Measure,
    data: Empirical,
    key: Array,
    replicates: int,
    refit: Callable[[Array], MeasureLike],
) -> Result:
    k, scored = with_scores(base, target, data.points)

    def fitted(points: Array) -> Measure:
        return checked_measure(refit(points), "the result of refit")

    def replicate(key: Array) -> Array:
        try:
            points = target.sample(key, len(scored))
        except NotImplementedError:
            # A resample's Stein embedding varies about the data's as that does about zero.
            points = jax.random.choice(key, data.points, (len(scored),))
            return mmd2(k, with_scores(base, fitted(points), points)[1], scored)
        return ksd2(base, fitted(points), points)

    null = jax.lax.map(replicate, jax.random.split(key, replicates))
    result = bootstrap_result(_METHOD, ksd2(base, target, data), null)
    return _unless_bounded(target, data, scored, result)


def _chosen_flip_probability(setting: object, points: Num) -> Scalar:
    """The probability as given, or for "auto" from the chain: one that can reject, or NaN."""
    if isinstance(setting, Array | np.ndarray | np.generic) and not setting.ndim:
        setting = setting.item()
    count = len(points)
    # A sequence with no flip repeats the statistic, so their share is a floor to the p-value.
    least = 1 - LEVEL ** (1 / (count - 1)) if count > 1 else 1.0
    if least > 0.5:
        raise ValueError(f"ksd_test needs 6 points to be able to reject at 5%, got {count}")
    if not (isinstance(setting, str) and setting == "auto"):
        if not isinstance(setting, numbers.Real) or not 0 < float(setting) <= 0.5:
            raise ValueError(f"flip_probability must be in (0, 0.5] or 'auto', got {setting!r}")
        if float(setting) < least:
            raise ValueError(
                f"with flip_probability={setting} and {count} points, over 5% of the replicates "
                f"have no flip, so the test could never reject: it must be above {least:.2g}. "
                "If the chain needs a lower one, run it for longer"
            )
        return float(setting)
    time = correlation_time(as_point_set(to_host(points, np.inf), "data"))
    xp = namespace(time)
    # Signs that flip with chance q hide about q (τ − 1/τ) of the variance of an AR(1) chain's mean.
    chance = BOOTSTRAP.lost_variance / xp.maximum(time - 1 / time, 2 * BOOTSTRAP.lost_variance)
    if is_traced(chance):
        return xp.where(chance < least, np.nan, chance)
    if chance < least:
        raise ValueError(
            f"the chain is too short for the test ever to reject: {count} points, with a "
            f"correlation time of {time:.3g}. It needs some 30 such times, and more for power"
        )
    return float(chance)


def correlation_time(points: Num) -> Num:
    """The longest integrated autocorrelation time of a column, by Geyer's initial sequence.

    Distances from the mean count too, since they stay correlated in a chain that alternates sides.
    """
    xp, count = namespace(points), len(points)
    offsets = points - points[:1]  # exactly zero in a constant column
    offsets = offsets - offsets.mean(axis=0, keepdims=True)
    sizes = abs(offsets).max(axis=0, keepdims=True)
    offsets = offsets / xp.where(sizes > 0, sizes, 1)
    series = xp.hstack([offsets, abs(offsets) - abs(offsets).mean(axis=0, keepdims=True)])
    power = abs(xp.fft.rfft(series, 2 * count, axis=0)) ** 2
    covariances = xp.fft.irfft(power, axis=0)[: count - count % 2]
    pairs = covariances[::2] + covariances[1::2]
    initial = xp.where(xp.cumsum(pairs <= 0, axis=0) == 0, pairs, 0).sum(axis=0)
    times = 2 * initial / xp.where(covariances[0] > 0, covariances[0], 1) - 1
    return xp.maximum(times.max(), 1)


def _unless_bounded(
    target: Measure | Array, data: Empirical, scored: Array, result: Result
) -> Result:
    if not isinstance(target, Measure) or not _has_unknown_support(target):
        return result
    is_inside, has_no_edge = _support_around(target, data)
    causes = {
        "its log density is not finite at some of the data": is_inside,
        "its score is not finite at some of the data": jnp.isfinite(scored).all(),
        "its density jumps to zero just beyond the data": has_no_edge,
    }
    for cause, holds in causes.items():
        message = (
            f"ksd_test: the target has a bounded support, where Stein's identity fails: {cause}. "
            "Transform the data and the density to R^d, as by a logarithm, or use mmd_test."
        )
        result = require(holds, result, ValueError, message)
    return result


def _has_unknown_support(target: Measure) -> bool:
    """Whether any of its density is the user's own code."""
    return any(
        isinstance(node, Unnormalized) or not type(node).__module__.startswith("kedict_jax.")
        for node in nodes(target)
        if isinstance(node, Measure)
    )


class _Bracket(NamedTuple):
    """Shares of each ray that are in and out of the support, and the highest log density so far."""

    inner: Array
    outer: Array
    trial: Array
    peak: Array


def _support_around(target: Measure, data: Empirical) -> tuple[Array, Array]:
    """Whether the density is positive at the data, and whether it fades before it ends near them.

    The search runs both ways along each axis, from the outermost point and from the likeliest, to
    one range beyond the data. A density that falls to zero continuously, or underflows, passes.
    """
    target, (points, weights) = jax.lax.stop_gradient((target, data.atoms()))
    log_density = jax.vmap(target.log_prob_at)
    at_data = log_density(points)
    outermost = jnp.concatenate([jnp.argmin(points, axis=0), jnp.argmax(points, axis=0)])
    rows = jnp.concatenate([outermost, jnp.full_like(outermost, jnp.argmax(at_data))])
    reach = jnp.diag(2 * jnp.ptp(points, axis=0))
    starts, steps = points[rows], jnp.vstack([-reach, reach, -reach, reach])

    def along(shares: Array) -> Array:
        return log_density(starts + shares[:, None] * steps)

    def halve(state: _Bracket, _: None) -> tuple[_Bracket, None]:
        inner, outer, trial, peak = state
        value = along(trial)
        is_inside = value > -jnp.inf
        inner, outer = jnp.where(is_inside, trial, inner), jnp.where(is_inside, outer, trial)
        return _Bracket(inner, outer, (inner + outer) / 2, jnp.fmax(peak, value)), None

    ones = jnp.ones_like(starts[:, 0])
    peak = jnp.maximum(at_data[rows], jnp.sum(weights * at_data))
    last, _ = jax.lax.scan(halve, _Bracket(0 * ones, ones, ones, peak), length=EDGES.halvings)
    harmless = jnp.maximum(EDGES.harmless_height * jnp.sqrt(jnp.max(weights)), EDGES.least_height)
    fades = along(last.inner * (1 - EDGES.inside)) - last.peak < jnp.log(harmless)
    return jnp.all(jnp.isfinite(at_data)), jnp.all((last.inner == 1) | fades)

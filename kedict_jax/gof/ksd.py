"""The test by kernel Stein discrepancy."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import as_count, default_key
from kedict_jax.core.columns import matched
from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import rebuilt
from kedict_jax.core.types import Positions
from kedict_jax.embeddings.discrepancy import ksd2, mmd2
from kedict_jax.embeddings.sizes import at_shared_sizes
from kedict_jax.gof.flips import chosen_flip_probability
from kedict_jax.gof.result import LEVEL, Result, bootstrap_result, unweighted
from kedict_jax.gof.support import has_no_edge, has_unknown_support
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.matrices import gram
from kedict_jax.kernels.stein import as_target, check_target, with_scores
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.numerical import checked_measure
from kedict_jax.measures.positions import flattened
from kedict_jax.runtime.conditions import nan_unless, require
from kedict_jax.runtime.functions import as_callable
from kedict_jax.runtime.padding import QUADRATIC
from kedict_jax.special.elementary import clamp_at_zero

_METHOD = "KSD test"
_ROWS_AT_ONCE = 256  # of the Gram matrix, which is never held whole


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
    chance = chosen_flip_probability(flip_probability, sample.points)
    target, sample = at_shared_sizes(QUADRATIC, base, target, sample)
    return _ksd_test(base, target, sample, key, count, chance, isinstance(flip_probability, str))


@compiled
def _ksd_test(
    base: Kernel,
    target: Measure | Array,
    data: Empirical,
    key: Array,
    replicates: int,
    flip_probability: Any,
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

    statistics = jnp.sum(jax.lax.map(row_terms, (points, signed), batch_size=_ROWS_AT_ONCE), axis=0)
    result = bootstrap_result(_METHOD, clamp_at_zero(statistics[0]), statistics[1:])
    if was_chosen:
        result = rebuilt(result, flip_probability=flip_probability)
        result = nan_unless(flip_probability > 0, result)
    return _unless_bounded(target, data, result)


@compiled
def _refitted_test(
    base: Kernel, target: Measure, data: Empirical, key: Array, replicates: int, refit: Any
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
    return _unless_bounded(target, data, bootstrap_result(_METHOD, ksd2(base, target, data), null))


def _unless_bounded(target: Any, data: Empirical, result: Result) -> Result:
    return require(
        not has_unknown_support(target) or has_no_edge(target, data),
        result,
        ValueError,
        "ksd_test: the target has a bounded support, where Stein's identity fails: its log density "
        "or score is not finite at the data or just beyond them. Transform the data and the "
        "density to R^d, as by a logarithm, or use mmd_test.",
    )

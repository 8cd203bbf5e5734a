"""The samples inside a measure, whose pairs (i, i) an unbiased estimate leaves out."""

from collections.abc import Callable
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.pytree import nodes
from kedict_jax.core.stacks import grouped
from kedict_jax.embeddings.registry import lookup_double_mean
from kedict_jax.kernels.base import Kernel
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.pushforward import Pushforward
from kedict_jax.runtime.conditions import require


def is_sample(P: object) -> TypeGuard[Empirical]:
    return isinstance(P, Empirical) and not P.is_rule


def sum_over_samples(
    term: Callable[[Empirical], Array], P: Measure, *, is_part: bool = False
) -> Array | int:
    """Σ a² term(S), over the samples S that P holds with the weight a.

    One point that `is_part` of a larger measure is an atom of the law, and no sample.
    """
    if not any(map(is_sample, nodes(P))):
        return 0
    if isinstance(P, Empirical):
        return 0 if is_part and len(P.points) == 1 else term(P)
    if isinstance(P, Pushforward):

        def pushed(S: Empirical) -> Array:
            return term(Empirical(jax.vmap(P.push)(S.atoms()[0]), S.weights))

        return sum_over_samples(pushed, P.base, is_part=is_part)
    if not isinstance(P, Mixture):
        raise ValueError(
            f"unbiased=True cannot leave out the pairs (i, i) of a sample inside a "
            f"{type(P).__name__}. Give the joint sample as one array, or use unbiased=False. An "
            "Empirical that is a law and no sample takes is_rule=True"
        )

    def weighted(part: Measure, weight: Array) -> Array:
        return weight**2 * sum_over_samples(term, part, is_part=True)

    groups = (g.map(weighted, P.weights[np.array(g.places)]) for g in grouped(P.components))
    return sum(jnp.sum(values, axis=0) for values in groups)


def off_diagonal_share(S: Empirical) -> Array:
    """1 − Σ wᵢ² / mass²."""
    if len(S.points) < 2:
        raise ValueError(f"unbiased=True needs at least 2 points, got shape {S.points.shape}")
    share = 1 - jnp.sum(S.atoms()[1] ** 2) / S.mass**2
    message = "unbiased=True needs positive weights on at least 2 points."
    return require(S.weights is None or share > 0, share, ValueError, message)


def diagonal_change(k: Kernel, S: Empirical, own: Array, *, is_level: bool = False) -> Array:
    """What the U-statistic (K_SS − Σ wᵢ² K(xᵢ, xᵢ)) / (1 − Σ wᵢ² / mass²) adds to K_SS.

    `own` is K_SS. If the diagonal `is_level`, one point gives all of it.
    """
    points, weights = S.atoms()
    features = jax.vmap(k.features)(points[:1] if is_level else points)
    gaps = own[None] / S.mass**2 - jax.vmap(k.evaluate)(features, features)
    squares = weights.reshape(-1, *[1] * own.ndim) ** 2
    return jnp.sum(squares * gaps, axis=0) / off_diagonal_share(S)


def unbiased_double_mean(k: Kernel, P: Measure) -> Array:
    """K_PP, with the U-statistic of each sample."""
    total = lookup_double_mean(k, P, P)

    def change(S: Empirical) -> Array:
        return diagonal_change(k, S, total if S is P else lookup_double_mean(k, S, S))

    return total + sum_over_samples(change, P)


def imbalance(S: Empirical) -> Empirical:
    """The signed measure whose mean of g is what the U-statistic adds for K = g(x) + g(y).

    Its weights sum to zero, and are exactly zero where those of S are equal or padding.
    """
    weights = S.atoms()[1]
    excess = weights - jax.lax.stop_gradient(jnp.max(weights))
    gaps = jnp.sum(weights * excess) / S.mass - excess
    return Empirical(S.points, 2 * weights * gaps / off_diagonal_share(S))

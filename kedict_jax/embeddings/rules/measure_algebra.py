"""Embeddings of measures that are built from others, for any kernel."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.stacks import grouped
from kedict_jax.embeddings.registry import (
    lookup_double_mean,
    lookup_mean,
    register_batch_mean,
    register_double_mean,
)
from kedict_jax.kernels.base import Kernel
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Lebesgue, Uniform
from kedict_jax.measures.mixture import Mixture
from kedict_jax.runtime.trees import Packed
from kedict_jax.sums.batches import weighted_sum

_MAX_VECTORISED = 2**15  # components times points; beyond it, a loop bounds the memory


@register_batch_mean(Kernel, Lebesgue)
def lebesgue_mean(k: Kernel, P: Lebesgue, points: Array) -> Array:
    """K_P = volume × K_U, for the uniform law U on the same box."""
    return P.mass * lookup_mean(k, Uniform(P.lower, P.upper), points)


@register_double_mean(Kernel, Lebesgue, Measure)
def lebesgue_against_any(k: Kernel, P: Lebesgue, Q: Measure) -> Array:
    """K_PQ = volume × K_UQ, for the uniform law U on the same box."""
    uniform = Uniform(P.lower, P.upper)
    if P is Q:
        return P.mass**2 * lookup_double_mean(k, uniform, uniform)
    return P.mass * lookup_double_mean(k, uniform, Q)


def _mix(P: Mixture, term: Callable[[Measure], Array], in_turn: bool) -> Array:
    """Σ w_j term(P_j). Like components are vectorised, or taken `in_turn` to bound memory."""
    totals = [
        weighted_sum(
            lambda member: term(member.unpack()),
            Packed(group.stacked),
            P.weights[np.array(group.places)],
            in_turn=in_turn,
        )
        for group in grouped(P.components)
    ]
    return sum(totals[1:], totals[0])


@register_batch_mean(Kernel, Mixture)
def mixture_mean(k: Kernel, P: Mixture, points: Array) -> Array:
    """K_P = Σ wⱼ K_Pⱼ."""
    in_turn = len(points) * len(P.weights) > _MAX_VECTORISED
    return _mix(P, lambda part: lookup_mean(k, part, points), in_turn)


@register_double_mean(Kernel, Mixture, Measure)
def mixture_against_any(k: Kernel, P: Mixture, Q: Measure) -> Array:
    """K_PQ = Σ wⱼ K_PⱼQ."""
    size = sum(jnp.size(leaf) for leaf in Packed(Q).numbers)
    in_turn = size * len(P.weights) > _MAX_VECTORISED
    return _mix(P, lambda part: lookup_double_mean(k, part, Q), in_turn)

"""Embeddings of measures that are built from others, for any kernel."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.compiled import hide_constants
from kedict_jax.core.stacks import Group, grouped
from kedict_jax.embeddings.registry import double, mean, register_batch_mean, register_double_mean
from kedict_jax.kernels.base import Kernel
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Lebesgue, Uniform
from kedict_jax.measures.mixture import Mixture

_BATCH = 2**15


@register_batch_mean(Kernel, Lebesgue)
def lebesgue_mean(k: Kernel, P: Lebesgue, points: Array) -> Array:
    return P.mass * mean(k, Uniform(P.lower, P.upper), points)


@register_double_mean(Kernel, Lebesgue, Measure)
def lebesgue_against_any(k: Kernel, P: Lebesgue, Q: Measure) -> Array:
    uniform = Uniform(P.lower, P.upper)
    if P is Q:
        return P.mass**2 * double(k, uniform, uniform)
    return P.mass * double(k, uniform, Q)


def _mix(P: Mixture, term: Callable[[Measure], Array], in_turn: bool) -> Array:
    """Σ w_j term(P_j). Like components are vectorised, or taken `in_turn` to bound memory."""
    totals = []
    for group in grouped(P.components):

        def weighted(row: Array, weight: Array, group: Group = group) -> Array:
            return weight * term(group.member(row))

        rows, weights = jnp.arange(len(group.places)), P.weights[np.array(group.places)]
        if len(rows) == 1:
            totals.append(weights[0] * term(group.member(0)))
        elif in_turn:
            first = jax.eval_shape(weighted, rows[0], weights[0])
            add = jax.checkpoint(lambda total, r, f=weighted: (total + f(*r), None))
            totals.append(
                jax.lax.scan(add, jnp.zeros(first.shape, first.dtype), (rows, weights))[0]
            )
        else:
            totals.append(jnp.sum(jax.vmap(weighted)(rows, weights), axis=0))
    return sum(totals[1:], totals[0])


@register_batch_mean(Kernel, Mixture)
def mixture_mean(k: Kernel, P: Mixture, points: Array) -> Array:
    return _mix(P, lambda part: mean(k, part, points), len(points) * len(P.weights) > _BATCH)


@register_double_mean(Kernel, Mixture, Measure)
def mixture_against_any(k: Kernel, P: Mixture, Q: Measure) -> Array:
    size = sum(jnp.size(leaf) for leaf in jax.tree.leaves(hide_constants(Q)))
    return _mix(P, lambda part: double(k, part, Q), size * len(P.weights) > _BATCH)

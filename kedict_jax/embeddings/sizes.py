"""Shared sizes for the point sets of a direct call."""

from typing import Any

from kedict_jax.embeddings.registry import has_own_formula
from kedict_jax.kernels.base import Kernel
from kedict_jax.measures.empirical import Empirical, padded_measure
from kedict_jax.runtime.padding import TooLarge, pad, padded_size
from kedict_jax.runtime.tracing import is_direct_call


@pad.register
def _with_zero_weights(P: Empirical, limit: int) -> Empirical:
    if has_own_formula(Empirical):  # a user's formula might not read the weights
        raise TooLarge
    if len(P.points) > 1 and padded_size(P.points, limit) is None:
        raise TooLarge
    return padded_measure(P, limit)


def at_shared_sizes(limit: int, k: Kernel, *operands: Any) -> tuple[Any, ...]:
    """The measures and arrays of points, padded if each has at most `limit` rows."""
    try:
        return tuple(pad(x, limit) for x in (k, *operands))[1:] if is_direct_call() else operands
    except TooLarge:
        return operands

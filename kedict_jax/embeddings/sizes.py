"""Shared sizes for the point sets of a direct call."""

import numpy as np

from kedict_jax.core.pytree import rebuilt
from kedict_jax.embeddings.registry import has_own_formula
from kedict_jax.measures.empirical import Empirical
from kedict_jax.runtime.padding import TooLarge, pad, pad_rows, padded_size
from kedict_jax.runtime.precision import weakly_typed


@pad.register
def _with_zero_weights(P: Empirical, limit: int) -> Empirical:
    if has_own_formula(Empirical):  # a user's formula might not read the weights
        raise TooLarge
    if (size := padded_size(P.points, limit)) is None and len(P.points) > 1:
        raise TooLarge
    if size is None or type(P) is not Empirical:
        return P
    weights = P.weights
    if weights is None:
        weights = np.zeros(size, P.points.dtype)
        weights[: len(P.points)] = 1 / len(P.points)
        weights = weakly_typed(weights) if getattr(P.points, "weak_type", False) else weights
    return rebuilt(P, points=pad_rows(P.points, size), weights=pad_rows(weights, size, zeros=True))

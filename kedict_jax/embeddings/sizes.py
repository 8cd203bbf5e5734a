"""Shared sizes for the point sets of a direct call."""

from typing import Any

import jax
import numpy as np

from kedict_jax.embeddings.registry import has_own_formula
from kedict_jax.kernels.base import Kernel
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical, padded_measure
from kedict_jax.runtime.padding import LINEAR, padded_rows, padded_size
from kedict_jax.runtime.tracing import is_direct_call


def at_shared_sizes(limit: int, k: Kernel, *operands: Any) -> tuple[Any, ...]:
    """The measures and arrays of points, padded if each has at most `limit` rows.

    One large operand leaves all alone, since padding the others would multiply real work.
    """
    if not is_direct_call() or not all(_is_small(item, limit) for item in (k, *operands)):
        return operands
    return tuple(_padded(item, limit) for item in operands)


def _has_rows(item: Any) -> bool:
    return bool(getattr(item, "ndim", 0)) and len(item) > 1


def _is_small(item: Any, limit: int) -> bool:
    if isinstance(item, Empirical):  # a user's formula for it might not read the weights
        return not has_own_formula(Empirical) and _is_small(item.points, limit)
    if isinstance(item, Kernel | Measure):
        return sum(map(np.size, jax.tree.leaves(item))) <= LINEAR
    return not _has_rows(item) or padded_size(item, limit) is not None


def _padded(item: Any, limit: int) -> Any:
    if isinstance(item, Measure):
        return padded_measure(item, limit)
    return padded_rows(item, limit) if _has_rows(item) else item

"""Coordinates in which a unit step changes a model alike in every direction."""

import numpy as np

from kedict_jax.linalg.dense import matmul
from kedict_jax.runtime.staging import dense, namespace
from kedict_jax.runtime.types import Num


@dense
def whitening_basis(jacobian: Num) -> Num:
    """B such that the columns of J B are uncorrelated, each with a root mean square of 1.

    Parameters that are uncorrelated stay unmixed, and those with no effect keep their own units.
    """
    xp, eps = namespace(jacobian), float(np.finfo(jacobian.dtype).eps)
    jacobian = xp.where(xp.isfinite(jacobian), jacobian, 0)
    largest = abs(jacobian).max(axis=0)
    units = 1 / xp.where(largest > 0, largest, 1)
    sizes = ((jacobian * units[None]) ** 2).sum(axis=0) ** 0.5
    units = units / xp.where(largest > 0, sizes, 1)
    _, values, vectors = xp.linalg.svd(jacobian * units[None], full_matrices=False)
    stretches = 1 / xp.where(values > eps**0.75, values, 1)
    return units[:, None] * matmul(vectors.T * stretches[None], vectors)

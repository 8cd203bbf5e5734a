"""The test by maximum mean discrepancy."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from kedict_jax.core.arrays import as_count, default_key
from kedict_jax.core.compiled import compiled
from kedict_jax.core.functions import as_callable
from kedict_jax.core.padding import (
    CUBIC,
)
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.discrepancy import mmd2
from kedict_jax.embeddings.means import check_pair
from kedict_jax.embeddings.sizes import at_shared_sizes
from kedict_jax.gof.result import Result, compare, unweighted
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.numerical import check_measure


def mmd_test(
    k: Kernel,
    P: Measure,
    data: ArrayLike,
    key: Array,
    *,
    replicates: int = 999,
    refit: Callable[[Array], Measure] | None = None,
) -> Result:
    """Test whether the data are a sample of P, by `mmd2` and a parametric bootstrap.

    If P was fitted to these data, give the JAX function `refit` that maps a sample to its fit.
    """
    check_measure(P)
    check_is_kernel(k, scalar_for="mmd_test")
    sample, count = unweighted(data), as_count(replicates, "replicates")
    check_pair(k, P, sample)
    if refit is not None:  # it would see any padding
        return _mmd_test(k, P, sample, default_key(key), count, as_callable(refit, "refit"))
    (sample,) = at_shared_sizes(CUBIC, k, sample)
    return _mmd_test(k, P, sample, default_key(key), count, None)


@compiled
def _mmd_test(
    k: Kernel, P: Measure, data: Empirical, key: Array, replicates: int, refit: Any
) -> Result:
    def replicate(key: Array) -> Array:
        points = P.sample(key, len(data.points))
        return mmd2(k, P if refit is None else refit(points), Empirical(points, data.weights))

    return compare(mmd2(k, P, data), jax.lax.map(replicate, jax.random.split(key, replicates)))

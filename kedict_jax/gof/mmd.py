"""The test by maximum mean discrepancy."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from kedict_jax.core.arrays import as_count, default_key
from kedict_jax.core.compiled import compiled
from kedict_jax.core.functions import as_callable
from kedict_jax.core.padding import CUBIC
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.discrepancy import mmd2
from kedict_jax.embeddings.means import check_pair
from kedict_jax.embeddings.sizes import at_shared_sizes
from kedict_jax.gof.result import Result, bootstrap_result, unweighted
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.numerical import check_measure


def mmd_test(
    k: Kernel,
    P: Measure,
    data: ArrayLike | Empirical,
    key: Array | int | None,
    *,
    replicates: int = 999,
    refit: Callable[[Array], Measure] | None = None,
) -> Result:
    """Test whether the data are a sample of P, by `mmd2` and a parametric bootstrap.

    Each replicate is the squared MMD between P and a fresh sample of it, as large as the data.

    Args:
        k: A scalar-valued kernel.
        P: The null hypothesis: a measure that can be sampled.
        data: Independent, unweighted points, of shape (n,) or (n, d).
        key: A random key or a seed.
        replicates: The number of bootstrap samples.
        refit: If P was fitted to these data, the JAX function that maps a sample to its fit. Each
            replicate is then compared with its own fit.

    Returns:
        The statistic, its replicates and the p-value.

    Raises:
        ValueError: If the data are weighted, or do not have P's dimension.
        NoClosedForm: If `k` has no formula under P.

    Examples:
        >>> k, P = kernels.ExpQuad(1.0), measures.Gaussian(0, std=1)
        >>> result = gof.mmd_test(k, P, np.linspace(3, 5, 20), key=0, replicates=99)
        >>> print(f"{result.p_value:.2f}")
        0.01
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

    statistic = mmd2(k, P, data)
    return bootstrap_result(statistic, jax.lax.map(replicate, jax.random.split(key, replicates)))

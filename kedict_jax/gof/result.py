"""What a test returns, and the data that it takes."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.compiled import nan_unless
from kedict_jax.core.pytree import Pytree
from kedict_jax.measures.empirical import Empirical, as_empirical

# In units of eps. Discrete data tie with their replicates, and rounding must not break those ties.
_TIE_TOLERANCE = 64


class Result(Pytree):
    """The outcome of a test by bootstrap.

    Attributes:
        statistic: The squared discrepancy of the data.
        p_value: (1 + b) / (1 + B), where b of the B replicates are at least the statistic.
        null: The replicates of the statistic under the null hypothesis.

    Examples:
        >>> k, P = kernels.ExpQuad(1.0), measures.Gaussian(0, std=1)
        >>> result = gof.mmd_test(k, P, np.full(20, 5.0), key=0, replicates=99)
        >>> print(f"{result.p_value:.2f} {result.null.shape}")
        0.01 (99,)
    """

    statistic: Array
    p_value: Array
    null: Array


def bootstrap_result(statistic: Array, null: Array) -> Result:
    slack = _TIE_TOLERANCE * float(jnp.finfo(null.dtype).eps) * jnp.max(null)
    count = jnp.sum(null >= statistic - slack).astype(null.dtype)
    p_value = nan_unless(jnp.isfinite(statistic + slack), (1 + count) / (1 + len(null)))
    return Result(statistic, p_value, null)


def unweighted(data: Any) -> Empirical:
    sample = as_empirical(data, "data")
    if sample.weights is not None:
        raise ValueError("a test takes unweighted data")
    return sample

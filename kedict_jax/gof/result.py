"""What a test returns, and the data that it takes."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.compiled import nan_unless
from kedict_jax.core.pytree import Pytree
from kedict_jax.measures.empirical import Empirical, as_empirical


class Result(Pytree):
    """The `statistic`, its bootstrap values under the `null`, and the `p_value`."""

    statistic: Array
    p_value: Array
    null: Array


def compare(statistic: Array, null: Array) -> Result:
    # Discrete data tie with their replicates, and rounding must not break those ties.
    slack = 64 * float(jnp.finfo(null.dtype).eps) * jnp.max(null)
    count = jnp.sum(null >= statistic - slack).astype(null.dtype)
    p_value = nan_unless(jnp.isfinite(statistic + slack), (1 + count) / (1 + len(null)))
    return Result(statistic, p_value, null)


def unweighted(data: Any) -> Empirical:
    sample = as_empirical(data, "data")
    if sample.weights is not None:
        raise ValueError("a test takes unweighted data")
    return sample

"""Goodness-of-fit tests."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kedict_jax.core.arrays import as_count, default_key
from kedict_jax.core.compiled import compiled, nan_unless
from kedict_jax.core.functions import as_callable
from kedict_jax.core.padding import (
    CUBIC,
    QUADRATIC,
)
from kedict_jax.core.pytree import Pytree
from kedict_jax.discrepancy import mmd2
from kedict_jax.embeddings.means import check_pair
from kedict_jax.embeddings.sizes import at_shared_sizes
from kedict_jax.kernels.base import Kernel, check_is_kernel, gram
from kedict_jax.kernels.stein import as_target, check_target, with_scores
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical, as_empirical
from kedict_jax.measures.numerical import check_measure
from kedict_jax.numerics.elementary import not_negative
from kedict_jax.numerics.linalg import matmul

__all__ = ["Result", "ksd_test", "mmd_test"]

_ROWS = 256


class Result(Pytree):
    """The `statistic`, its bootstrap values under the `null`, and the `p_value`."""

    statistic: Array
    p_value: Array
    null: Array


def _result(statistic: Array, null: Array) -> Result:
    # Discrete data tie with their replicates, and rounding must not break those ties.
    slack = 64 * float(jnp.finfo(null.dtype).eps) * jnp.max(null)
    count = jnp.sum(null >= statistic - slack).astype(null.dtype)
    p_value = nan_unless(jnp.isfinite(statistic + slack), (1 + count) / (1 + len(null)))
    return Result(statistic, p_value, null)


def _unweighted(data: Any) -> Empirical:
    sample = as_empirical(data, "data")
    if sample.weights is not None:
        raise ValueError("a test takes unweighted data")
    return sample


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
    sample, count = _unweighted(data), as_count(replicates, "replicates")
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

    return _result(mmd2(k, P, data), jax.lax.map(replicate, jax.random.split(key, replicates)))


def ksd_test(
    base: Kernel,
    target: Measure | ArrayLike,
    data: ArrayLike,
    key: Array,
    *,
    replicates: int = 999,
    flip_probability: float = 0.5,
) -> Result:
    """Test whether the data are a sample of `target`, by `ksd2` and a wild bootstrap.

    `target` is a measure or its scores at the data. For a Markov chain, lower `flip_probability`
    well below one over its correlation time.
    """
    if not 0 < flip_probability <= 0.5:
        raise ValueError(f"flip_probability must be in (0, 0.5], got {flip_probability}")
    count = as_count(replicates, "replicates")
    sample, target = _unweighted(data), as_target(target)
    check_target(target, sample.points)
    target, sample = at_shared_sizes(QUADRATIC, base, target, sample)
    return _ksd_test(base, target, sample, default_key(key), count, float(flip_probability))


@compiled
def _ksd_test(
    base: Kernel,
    target: Measure | Array,
    data: Empirical,
    key: Array,
    replicates: int,
    flip: ArrayLike,
) -> Result:
    k, points = with_scores(base, target, data.points)
    flips = jax.random.bernoulli(key, flip, (len(points), replicates))
    # The first column has no flips, and gives the statistic itself.
    is_flipped = jnp.pad(jnp.cumsum(flips, axis=0, dtype=jnp.int32) % 2 == 1, [(0, 0), (1, 0)])
    weights = data.atoms()[1][:, None]
    signed = jnp.where(is_flipped, -weights, weights)

    def share(row: tuple[Array, Array]) -> Array:
        return row[1] * matmul(gram(k, row[0][None], points)[0], signed)

    forms = jnp.sum(jax.lax.map(share, (points, signed), batch_size=_ROWS), axis=0)
    return _result(not_negative(forms[0]), forms[1:])

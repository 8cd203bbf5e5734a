"""The permutation test of whether two samples have one law."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import (
    as_count,
    as_point_set,
    default_key,
    point_size,
    to_numpy,
)
from kedict_jax.core.columns import matched
from kedict_jax.core.compiled import compiled
from kedict_jax.core.foreign import is_foreign
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.fast_sums import fast_form
from kedict_jax.gof.bandwidths import (
    BANDWIDTHS,
    fused,
    squared_bandwidths,
    squared_distances,
    standardised,
)
from kedict_jax.gof.permutations import (
    Pool,
    pooled,
    quadratic_forms,
    relabelled_weights,
    rounding_error,
)
from kedict_jax.gof.result import Result, bootstrap_result, unweighted
from kedict_jax.kernels.base import Kernel, check_is_kernel, check_kernel
from kedict_jax.kernels.centred import centred
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical, as_empirical
from kedict_jax.measures.location import middle
from kedict_jax.runtime.conditions import nan_unless
from kedict_jax.runtime.precision import float_type
from kedict_jax.runtime.staging import namespace, to_host
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.special.elementary import clamp_at_zero

_NEGLIGIBLE_EXPONENT = 50  # stops short of subnormal products, which are slow
# Most of the work is in matrix products, which XLA's optimiser does not speed up.
_QUICK_PROGRAM = 10**9
_PAIRS_PER_VALUE = 16  # in those products, this many pairs cost as much as one value of a kernel


def two_sample_test(
    x: ArrayLike | Empirical,
    y: ArrayLike | Empirical,
    kernel: Kernel | None = None,
    key: Array | int | None = None,
    *,
    replicates: int = 999,
) -> Result:
    """Test whether two samples have one law, by permuting their labels.

    The level is exact at every size. With no kernel, the statistic is a soft maximum of the
    standardised squared MMD under ten Gaussian kernels, after MMD-FUSE. Their bandwidths come from
    the pooled data, so that no column's origin or units matter. For n points in all, the time is
    O(n²) and the memory O(n), each times `replicates`. With a kernel that has a fast sum, such as
    `Energy` on the line, the time is O(n) for each replicate.

    Args:
        x: Independent, unweighted points, of shape (n,) or (n, d).
        y: More such points, of shape (m,) or (m, d). Two data frames are matched by column name.
        kernel: One scalar-valued kernel to use instead. The statistic is then `mmd2`.
        key: A random key or a seed.
        replicates: The number of permutations.

    Returns:
        The statistic, its replicates and the p-value.

    Raises:
        ValueError: If a sample is empty, weighted or not finite, or the columns do not match.

    Examples:
        >>> x, y = np.random.default_rng(0).normal(size=(2, 50))
        >>> print(f"{gof.two_sample_test(x, 5 * y).p_value:.3f}")
        0.001
    """
    if isinstance(x, Kernel):
        raise TypeError("two_sample_test takes the samples first: two_sample_test(x, y, kernel)")
    key, count = default_key(key), as_count(replicates, "replicates")
    y = matched(x, y, "x and y")
    if kernel is None:
        first, second = _unrounded(x, "x"), _unrounded(y, "y")
        points = _joined(first, second)
        precise = points if is_traced(points) else points.astype(float)
        points = standardised(precise).astype(float_type(points))
        is_finite = namespace(precise).isfinite(precise).all()
        return _fused_test(pooled(points, len(first)), is_finite, key, count)
    check_is_kernel(kernel, scalar_for="two_sample_test")
    samples = unweighted(x, "x").points, unweighted(y, "y").points
    points = _joined(*to_host(samples, np.inf)).astype(float_type((kernel, samples)))
    return _kernel_test(kernel, pooled(points, len(samples[0])), key, count)


def _unrounded(sample: Any, name: str) -> Any:
    """The checked points with all their digits: float32 may hold them only once standardised."""
    points = (
        unweighted(sample, name).points
        if isinstance(sample, Measure) or is_foreign(sample)
        else sample
    )
    if is_traced(points):
        return as_empirical(points, name).points
    points = to_numpy(points, name)
    if not points.size or not np.isfinite(points).all():
        as_empirical(points, name)  # raises the error that names the row
    return points


def _joined(x: Any, y: Any) -> Any:
    if point_size(x, "x") != point_size(y, "y"):
        raise ValueError(f"x has shape {x.shape} and y has shape {y.shape}: the dimensions differ")
    return namespace(x, y).concatenate([as_point_set(x, "x"), as_point_set(y, "y")])


@functools.partial(compiled, small=_QUICK_PROGRAM)
def _fused_test(pool: Pool, is_finite: Any, key: Array, replicates: int) -> Result:
    rates = 0.5 / squared_bandwidths(pool)[:, None, None]

    def blocks(rows: Array, columns: Array) -> Array:
        exponents = rates * squared_distances(rows, columns)[None]
        return jnp.exp(-jnp.minimum(exponents, _NEGLIGIBLE_EXPONENT))

    weights = relabelled_weights(pool, key, replicates)
    forms = quadratic_forms(blocks, BANDWIDTHS, pool.points, weights, pool.count)
    scores, rounding = fused(forms, rounding_error(pool))
    method = f"Two-sample test over {BANDWIDTHS} bandwidths"
    return nan_unless(is_finite, bootstrap_result(method, scores[0], scores[1:], rounding))


@functools.partial(compiled, small=_QUICK_PROGRAM)
def _kernel_test(k: Kernel, pool: Pool, key: Array, replicates: int) -> Result:
    check_kernel(k, pool.points.shape[1])
    k = centred(k, middle(pool.points, pool.is_real.astype(pool.points.dtype)))
    features = jax.vmap(k.features)(pool.points)
    weights = relabelled_weights(pool, key, replicates)
    if form := fast_form(k, pool.points, len(weights) ** 2 // _PAIRS_PER_VALUE):
        forms = jax.lax.map(form, weights.T)
    else:
        (forms,) = quadratic_forms(
            lambda a, b: k.gram_block(a, b)[None], 1, features, weights, pool.count
        )
    forms = clamp_at_zero(forms)
    size = jnp.mean(abs(jax.vmap(k.evaluate)(features, features)), where=pool.is_real)
    result = bootstrap_result("Two-sample test", forms[0], forms[1:], size * rounding_error(pool))
    return nan_unless(jnp.isfinite(pool.points).all(), result)

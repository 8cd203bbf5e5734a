"""The permutation test of whether two samples have one law."""

import functools
from dataclasses import dataclass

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
from kedict_jax.gof.permutations import (
    Pool,
    in_tiles,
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
from kedict_jax.runtime.padding import QUADRATIC, pad
from kedict_jax.runtime.precision import float_type
from kedict_jax.runtime.staging import namespace, to_host
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Flag, Num
from kedict_jax.special.elementary import clamp_at_zero, safe_sqrt, squared_distance
from kedict_jax.special.order_statistics import median, median_size


@dataclass(frozen=True)
class Bandwidths:
    """The Gaussian kernels of the default test.

    Their choice never reads which sample a point is from, so the permutation test stays exact.
    """

    count: int = 10  # in a geometric ladder
    widest: float = 4  # in median distances from the centre
    narrowest: float = 0.5  # in median distances to the nearest other point
    least_ratio: float = 8  # of the widest to the narrowest
    furthest: float = 1e15  # keeps a squared distance finite in float32
    least_spread: float = 8  # in rounding errors: a statistic that varies less says nothing
    negligible_exponent: float = 50  # stops short of subnormal products, which are slow


LADDER = Bandwidths()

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
        points = _standardised(precise).astype(float_type(points))
        is_finite = namespace(precise).isfinite(precise).all()
        return _fused_test(pad(pooled(points, len(first)), QUADRATIC), is_finite, key, count)
    check_is_kernel(kernel, scalar_for="two_sample_test")
    samples = unweighted(x, "x").points, unweighted(y, "y").points
    points = _joined(*to_host(samples, np.inf)).astype(float_type((kernel, samples)))
    return _kernel_test(kernel, pad(pooled(points, len(samples[0])), QUADRATIC), key, count)


def _unrounded(sample: ArrayLike | Empirical, name: str) -> Num:
    """The checked points with all their digits: float32 may hold them only once standardised."""
    is_measure = isinstance(sample, Measure) or is_foreign(sample)
    points = unweighted(sample, name).points if is_measure else sample
    if is_traced(points):
        return as_empirical(points, name).points
    array = to_numpy(points, name)
    if not array.size or not np.isfinite(array).all():
        as_empirical(array, name)  # raises the error that names the row
    return array


def _joined(x: Num, y: Num) -> Num:
    if point_size(x, "x") != point_size(y, "y"):
        raise ValueError(f"x has shape {x.shape} and y has shape {y.shape}: the dimensions differ")
    return namespace(x, y).concatenate([as_point_set(x, "x"), as_point_set(y, "y")])


@functools.partial(compiled, small=_QUICK_PROGRAM)
def _fused_test(pool: Pool, is_finite: Flag, key: Array, replicates: int) -> Result:
    rates = 0.5 / _squared_bandwidths(pool)[:, None, None]

    def blocks(rows: Array, columns: Array) -> Array:
        exponents = rates * _squared_distances(rows, columns)[None]
        return jnp.exp(-jnp.minimum(exponents, LADDER.negligible_exponent))

    weights = relabelled_weights(pool, key, replicates)
    forms = quadratic_forms(blocks, LADDER.count, pool.points, weights, pool)
    scores, rounding = _fused(forms, rounding_error(pool))
    method = f"Two-sample test over {LADDER.count} bandwidths"
    return nan_unless(is_finite, bootstrap_result(method, scores[0], scores[1:], rounding))


@functools.partial(compiled, small=_QUICK_PROGRAM)
def _kernel_test(k: Kernel, pool: Pool, key: Array, replicates: int) -> Result:
    check_kernel(k, pool.points.shape[1])
    k = centred(k, middle(pool.points, jnp.asarray(pool.is_member, pool.points.dtype)))
    features = jax.vmap(k.features)(pool.points)
    weights = relabelled_weights(pool, key, replicates)
    if form := fast_form(k, pool.points, len(weights) ** 2 // _PAIRS_PER_VALUE):
        forms = jax.lax.map(form, weights.T)
    else:
        (forms,) = quadratic_forms(
            lambda a, b: k.gram_block(a, b)[None], 1, features, weights, pool
        )
    forms = clamp_at_zero(forms)
    size = jnp.mean(abs(jax.vmap(k.evaluate)(features, features)), where=pool.is_member)
    result = bootstrap_result("Two-sample test", forms[0], forms[1:], size * rounding_error(pool))
    return nan_unless(jnp.isfinite(pool.points).all(), result)


def _standardised(points: Num) -> Num:
    """The points about their median, in units of each column's and then of a row's typical size."""
    xp = namespace(points)
    offsets = points - median(points)[None]
    offsets = xp.clip(offsets / median_size(offsets, 1)[None], -LADDER.furthest, LADDER.furthest)
    return offsets / xp.sqrt(median_size((offsets**2).sum(axis=1), 1))


def _squared_distances(rows: Array, columns: Array) -> Array:
    one = jnp.ones((), rows.dtype)
    return jax.vmap(lambda x: jax.vmap(lambda y: squared_distance(x, y, one))(columns))(rows)


def _squared_bandwidths(pool: Pool) -> Array:
    """A geometric ladder, from the gaps between standardised points to beyond their spread."""

    def nearest(rows: Array) -> Array:
        squares = _squared_distances(rows, pool.points)
        return jnp.min(jnp.where(squares > 0, squares, jnp.inf), axis=1)

    gaps = jax.lax.map(nearest, in_tiles(pool.points)).ravel()
    gap = median_size(jnp.where(pool.is_member & (gaps < jnp.inf), gaps, 0), 1)
    ratio = jnp.minimum(gap * (LADDER.narrowest / LADDER.widest) ** 2, LADDER.least_ratio**-2)
    return LADDER.widest**2 * ratio ** np.linspace(0, 1, LADDER.count, dtype=gap.dtype)


def _fused(forms: Array, rounding: Array) -> tuple[Array, Array]:
    """For each column, the soft maximum over rows of its z-score; and the rounding error of that.

    The observed column counts in each mean and spread like any other.
    """
    offsets = forms - jnp.mean(forms, axis=1, keepdims=True)
    spread = safe_sqrt(jnp.mean(offsets**2, axis=1, keepdims=True))
    spread = jnp.where(spread < LADDER.least_spread * rounding, jnp.inf, spread)
    scores = offsets / spread
    top = jnp.max(scores, axis=0)
    return top + jnp.log(jnp.mean(jnp.exp(scores - top[None]), axis=0)), rounding / jnp.min(spread)

"""Choosing among given points, one at a time."""

import functools
from typing import Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_count, as_point_set
from kedict_jax.core.columns import matched
from kedict_jax.core.compiled import compiled
from kedict_jax.core.tables import check_same_index
from kedict_jax.core.types import ArrayLike, Positions
from kedict_jax.embeddings.centring import centred_amid
from kedict_jax.embeddings.means import kernel_mean
from kedict_jax.gp.observations import check_points_of
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.kernels.radial import IMQ
from kedict_jax.kernels.stein import as_target, check_target, with_scores
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.empirical import as_empirical, as_measure
from kedict_jax.measures.positions import flattened
from kedict_jax.runtime.jit import jit
from kedict_jax.runtime.padding import LINEAR, padded
from kedict_jax.runtime.precision import map_floats
from kedict_jax.runtime.staging import to_host
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num
from kedict_jax.special.order_statistics import mean_absolute_deviation

_FOLDS = 16


class _InverseRoot(IMQ):
    """`IMQ` at its default exponent of ½, which needs no logarithm and no exponential."""

    def of_squared_radius(self, q: Array) -> Array:
        return jnp.sqrt(1 / (1 + q))  # XLA's reciprocal root takes twice as long


def _check_count(m: int, points: Array, *, unique: bool) -> int:
    if (m := as_count(m, "m")) > len(points) and unique:
        raise ValueError(f"cannot choose m = {m} unique points from {len(points)}")
    return m


def _least(values: Array) -> Array:
    """The minimum. XLA reduces one entry at a time, so most are compared in a plain loop first."""
    if len(values) <= LINEAR:
        return jnp.min(values)
    size = -(-len(values) // _FOLDS)
    starts = [min(i * size, len(values) - size) for i in range(_FOLDS)]
    return jnp.min(functools.reduce(jnp.minimum, (values[i : i + size] for i in starts)))


def _argmin(values: Array) -> Array:
    """The first index of the minimum."""
    index = jnp.arange(len(values), dtype=jnp.int32)
    return _least(jnp.where(values == _least(values), index, len(values) - 1))


def _choose(
    k: Kernel, points: Array, is_open: Num, means: Array | None, m: int, *, unique: bool
) -> Array:
    """Each index in turn minimises the MMD of the equally weighted points so far.

    At step t a point costs K(x, x) / 2 + Σ K(x, xᵢ) − t K_P(x), over the chosen xᵢ. `means` holds
    K_P, or is None for a Stein kernel. Only a point that `is_open` can be chosen. If a cost is
    NaN, every index is −1.
    """
    # Coordinates first, so that a sweep over the points reads each of them contiguously.
    features = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), jax.vmap(k.features)(points))
    half_diagonal = jax.vmap(k.evaluate, -1)(features, features) / 2
    first_cost = jnp.where(is_open, half_diagonal, jnp.inf)

    def step(cost: Array, _: None) -> tuple[Array, Array]:
        cost = cost if means is None else cost - means
        i = _argmin(cost)
        chosen = jax.tree.map(lambda leaf: leaf[..., i], features)
        updated = cost + jax.vmap(k.evaluate, (-1, None))(features, chosen)
        return updated.at[i].set(jnp.inf) if unique else updated, i

    cost, indices = jax.lax.scan(step, first_cost, length=m)
    return jnp.where(jnp.any(jnp.isnan(cost)), -1, indices)


def _raise_on_nan(indices: Array) -> Array:
    if not is_traced(indices) and np.asarray(indices)[0] < 0:
        raise ValueError("the kernel or its mean is NaN at some of the points")
    return indices


def greedy(
    k: Kernel, P: MeasureLike | ArrayLike, candidates: ArrayLike, m: int, *, unique: bool = False
) -> Array:
    """Kernel herding among candidates: m of them, each of which lowers the MMD to P most.

    For n candidates the time is O(nm) and the memory O(n).

    Args:
        k: A scalar-valued kernel.
        P: A measure, or an array of points.
        candidates: The points to choose from, of shape (n,) or (n, d).
        m: The number of choices.
        unique: Whether a candidate can be chosen only once.

    Returns:
        Indices into `candidates`, in the order of their choice.

    Raises:
        ValueError: If the candidates do not have P's dimension, `unique` asks for more than there
            are, or the kernel or its mean is NaN. Under `jit` a NaN gives indices of −1.
        NoClosedForm: If `k` has no kernel mean under P.

    Examples:
        >>> k, P = kernels.ExpQuad(1.0), measures.Gaussian(0, std=1)
        >>> select.greedy(k, P, [-3, -1, 0, 1.1], 3).tolist()
        [2, 3, 1]
    """
    check_is_kernel(k, scalar_for="greedy")
    P, candidates = as_measure(P), matched(P, candidates, "P and candidates")
    check_points_of(P, points := as_empirical(candidates, "candidates").points)
    m, is_open = _check_count(m, points, unique=unique), np.broadcast_to(True, len(points))
    k = centred_amid(k, P, as_measure(points))
    means = kernel_mean(k, P, as_point_set(to_host(points), "candidates"))
    return _raise_on_nan(_greedy(k, P, points, is_open, means, m, unique=bool(unique)))


@padded(LINEAR, "points", "is_open", "means")
@compiled
def _greedy(
    k: Kernel, P: Measure, points: Array, is_open: Num, means: Array, m: int, *, unique: bool
) -> Array:
    candidates = as_point_set(points, "candidates")
    return _choose(k, candidates, is_open, means / P.mass, m, unique=unique)


@overload
def stein_thin(
    points: Positions,
    scores: MeasureLike | Positions,
    m: int,
    base: Kernel | None = None,
    *,
    unique: bool = False,
    chains: Literal[False] = False,
) -> Array: ...
@overload
def stein_thin(
    points: Positions,
    scores: MeasureLike | Positions,
    m: int,
    base: Kernel | None = None,
    *,
    unique: bool = False,
    chains: Literal[True],
) -> tuple[Array, Array]: ...
def stein_thin(
    points: Positions,
    scores: MeasureLike | Positions,
    m: int,
    base: Kernel | None = None,
    *,
    unique: bool = False,
    chains: bool = False,
) -> Array | tuple[Array, Array]:
    """Stein thinning: m of the points, each of which lowers the KSD most.

    For n points the time is O(nm) and the memory O(n).

    Args:
        points: The points to choose from, such as a Markov chain, of shape (n,) or (n, d), or a
            pytree of arrays whose first axis runs over the draws.
        scores: ∇ log p, shaped like the points; the log density, as a function of one position; or
            the target as a measure.
        m: The number of choices.
        base: A differentiable kernel, which sees the points as they are. The default is IMQ(1)
            after dividing each coordinate by its mean absolute deviation.
        unique: Whether a point can be chosen only once.
        chains: Whether the first axis of each array runs over chains, and the second over draws.

    Returns:
        Indices into `points`, or into each of its leaves, in the order of their choice. With
        `chains` they are a pair of arrays, the chains and the draws, which indexes in the same way.

    Raises:
        ValueError: If the scores do not fit the points, `unique` asks for more than there are, or
            the kernel is NaN. Under `jit` a NaN gives indices of −1.

    Examples:
        >>> x = np.array([9.0, 5.0, 1.0, 0.0, -1.2])  # a chain that starts far from N(0, 1)
        >>> sorted(select.stein_thin(x, -x, 3, unique=True).tolist())
        [2, 3, 4]
    """
    check_same_index(points=points, scores=scores)
    scores = matched(points, scores, "points and scores", strict=False)
    scores, points, layout = flattened(scores, points, chains, "points")
    points = as_empirical(points, "points").points
    m, is_open = _check_count(m, points, unique=unique), np.broadcast_to(True, len(points))
    check_target(target := as_target(scores), points)
    indices = _raise_on_nan(_stein_thin(points, is_open, target, m, base, unique=bool(unique)))
    return _by_chain(indices, np.int32(layout.draws[1])) if chains and layout else indices


@jit
def _by_chain(indices: Array, length: np.int32) -> tuple[Array, Array]:
    return indices // length, jnp.where(indices < 0, -1, indices % length)


@padded(LINEAR, "points", "is_open", "scores")
@compiled
def _stein_thin(
    points: Array,
    is_open: Num,
    scores: Array | Measure,
    m: int,
    base: Kernel | None,
    *,
    unique: bool,
) -> Array:
    k, scored = with_scores(base or _InverseRoot(), scores, points)
    if base is None:
        weights = is_open.astype(points.dtype)
        spread = mean_absolute_deviation(as_point_set(points, "points"), weights)
        # Dividing a coordinate by its spread multiplies its score by the same.
        scored = scored * jnp.concatenate([1 / spread, spread])[None]
    k = map_floats(lambda leaf: leaf.astype(points.dtype), k)
    return _choose(k, scored, is_open, None, m, unique=unique)

"""A few points that stand for a measure, and their weights."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kedict_jax.bq.conditioning import condition
from kedict_jax.bq.observations import check_points_of, observe
from kedict_jax.core.arrays import as_count, as_point_set, default_key
from kedict_jax.core.compiled import compiled, map_floats, working_type
from kedict_jax.core.kinds import as_finite
from kedict_jax.embeddings.means import kernel_mean
from kedict_jax.fitting import fit
from kedict_jax.kernels.base import Kernel, check_is_kernel, gram
from kedict_jax.kernels.radial import IMQ
from kedict_jax.kernels.stein import Langevin, as_target, with_scores
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import as_empirical, as_measure
from kedict_jax.numerics.cube import sobol_cube
from kedict_jax.numerics.robust import spread_of

__all__ = ["greedy", "herd", "optimal_weights", "stein_thin"]

_STARTS = 1024


def _check_count(m: Any, points: Array, unique: bool) -> int:
    if (m := as_count(m, "m")) > len(points) and unique:
        raise ValueError(f"cannot choose m = {m} unique points from {len(points)}")
    return m


def _least(values: Array) -> Array:
    """The first index of the minimum. Two plain reductions vectorise, where `argmin` does not."""
    index = jnp.arange(len(values), dtype=jnp.int32)
    return jnp.min(jnp.where(values == jnp.min(values), index, len(values) - 1))


def _choose(k: Kernel, points: Array, means: Array | None, m: int, unique: bool) -> Array:
    """Each index in turn minimises the MMD of the equally weighted points so far."""
    # Coordinates first, so that a sweep over the points reads each of them contiguously.
    features = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), jax.vmap(k.features)(points))
    halves = jax.vmap(k.evaluate, -1)(features, features) / 2

    def step(cost: Array, _: None) -> tuple[Array, Array]:
        cost = cost if means is None else cost - means
        i = _least(cost)
        chosen = jax.tree.map(lambda leaf: leaf[..., i], features)
        updated = cost + jax.vmap(k.evaluate, (-1, None))(features, chosen)
        return updated.at[i].set(jnp.inf) if unique else updated, i

    cost, indices = jax.lax.scan(step, halves, length=m)
    return jnp.where(jnp.any(jnp.isnan(cost)), -1, indices)


def _checked(indices: Array) -> Array:
    if not isinstance(indices, jax.core.Tracer) and indices[0] < 0:
        raise ValueError("the kernel or its mean is NaN at some of the points")
    return indices


def greedy(
    k: Kernel, P: Measure | ArrayLike, candidates: ArrayLike, m: int, *, unique: bool = False
) -> Array:
    """Kernel herding: the indices of m candidates, each of which lowers the MMD to P most.

    A candidate can be chosen again unless `unique`. Time is O(nm) and memory O(n).

    >>> greedy(kernels.ExpQuad(1.0), measures.Gaussian(0, std=1), [-3, -1, 0, 1.1], 3).tolist()
    [2, 3, 1]
    """
    check_is_kernel(k, scalar_for="greedy")
    P = as_measure(P)
    points = check_points_of(P, as_empirical(candidates, "candidates").points)
    m = _check_count(m, points, unique)
    return _checked(_greedy(k, P, points, kernel_mean(k, P, points), m, bool(unique)))


@compiled
def _greedy(k: Kernel, P: Measure, points: Array, means: Array, m: int, unique: bool) -> Array:
    return _choose(k, points, means / P.mass, m, unique)


def stein_thin(
    points: ArrayLike,
    scores: ArrayLike | Measure,
    m: int,
    base: Kernel | None = None,
    *,
    unique: bool = False,
) -> Array:
    """The indices of m points, each of which lowers the KSD most, in O(nm) time and O(n) memory.

    `scores` holds ∇ log p at the points, or is the target. A given `base` sees the points as they
    are. The default is IMQ(1) after dividing each coordinate by its mean absolute deviation.
    """
    points = as_empirical(points, "points").points
    m = _check_count(m, points, unique)
    return _checked(_stein_thin(points, as_target(scores), m, base, bool(unique)))


@compiled
def _stein_thin(
    points: Array, scores: Array | Measure, m: int, base: Kernel | None, unique: bool
) -> Array:
    k, scored = with_scores(base or IMQ(), scores, points)
    if base is None:
        spread = spread_of(as_point_set(points, "points"))
        scored = scored * jnp.concatenate([1 / spread, spread])[None]
    return _choose(map_floats(lambda leaf: leaf.astype(points.dtype), k), scored, None, m, unique)


def herd(
    k: Kernel, P: Measure, m: int, key: Array | None = None, *, starts: ArrayLike | None = None
) -> Array:
    """m points, each placed by gradient where it lowers the MMD to P most.

    Each search begins at the best of 1,024 Sobol points of P and stays in its support. For a
    measure without quantiles, give `starts`: the points then move freely.
    """
    check_is_kernel(k, scalar_for="herd")
    P = as_measure(P)
    if starts is not None:
        starts = check_points_of(P, as_empirical(starts, "starts").points)
    return _herd(k, P, as_count(m, "m"), default_key(key), starts)


@compiled
def _herd(k: Kernel, P: Measure, m: int, key: Array, starts: Array | None) -> Array:
    dtype = working_type()
    if starts is None:
        free = jax.scipy.special.logit(sobol_cube(key, _STARTS, P._cube_size, dtype))
    else:
        free = starts / (spread := spread_of(starts))[None]

    def place(u: Array) -> Array:
        return (
            u * spread if starts is not None else P._from_cube(jax.nn.sigmoid(u.clip(-15, 15)))[0]
        )

    def step(chosen: Array, count: Array) -> tuple[Array, None]:
        def cost(u: Array) -> Array:
            x = place(u)
            earlier = jnp.sum(jnp.where(jnp.arange(m) < count, gram(k, x[None], chosen)[0], 0))
            attraction = kernel_mean(k, P, x[None])[0] / P.mass
            return (k(x, x) / 2 + earlier) / (count + 1).astype(dtype) - attraction

        best = fit(cost, free[jnp.nanargmin(jax.vmap(cost)(free))], max_steps=30, tol=1e-3).model
        return chosen.at[count].set(place(best)), None

    chosen = jax.lax.scan(step, jnp.tile(place(free[0]), (m, 1)), jnp.arange(m))[0]
    return chosen.reshape(m, *P.event_shape)


def optimal_weights(
    k: Kernel, P: Measure | ArrayLike, x: ArrayLike, *, sum_to_one: bool = False
) -> Array:
    """The weights on the points x that minimise the MMD to P. They may be negative.

    With `sum_to_one` they sum to P's mass, as a Stein kernel needs: its free weights are all 0.
    """
    check_is_kernel(k, scalar_for="optimal_weights")
    if isinstance(k, Langevin) and not sum_to_one:
        raise ValueError("the free weights of a Stein kernel are all zero: give sum_to_one=True")
    x = as_finite(x, "x")
    data = observe(k, x, jnp.zeros_like(x, shape=x.shape[:1]))
    return condition(k, as_measure(P), data, 0.0, 0.0, jnp.inf if sum_to_one else None).weights

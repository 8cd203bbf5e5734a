"""A few points that stand for a measure, and their weights."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from kedict_jax.bq.conditioning import condition
from kedict_jax.bq.observations import check_points_of, observe
from kedict_jax.core.arrays import as_count, as_point_set, default_key
from kedict_jax.core.compiled import compiled, float_type, map_floats, working_type
from kedict_jax.core.compiler import is_direct_call
from kedict_jax.core.kinds import as_finite
from kedict_jax.core.padding import (
    LINEAR,
    pad_rows,
    padded,
    shared_size,
    unpadded,
)
from kedict_jax.core.pytree import Pytree
from kedict_jax.core.staging import (
    detached,
    fori_loop,
    namespace,
    staged,
    to_host,
    with_row,
)
from kedict_jax.embeddings.means import kernel_mean
from kedict_jax.kernels.base import Kernel, check_is_kernel, gram
from kedict_jax.kernels.radial import IMQ
from kedict_jax.kernels.stein import Langevin, as_target, check_target, with_scores
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import as_empirical, as_measure
from kedict_jax.numerics.cube import sobol_cube
from kedict_jax.numerics.robust import spread_of
from kedict_jax.optimize.implicit import differentiable
from kedict_jax.optimize.objective import Loss, Objective
from kedict_jax.optimize.parameters import Parameters
from kedict_jax.optimize.search import Settings, search

__all__ = ["greedy", "herd", "optimal_weights", "stein_thin"]

_STARTS = 1024
_HERDING_SEARCH = Settings(max_steps=30, tol=1e-3)
_FURTHEST_LOGIT = 15  # keeps a quantile clear of 0 and 1 in float32


def _check_count(m: Any, points: Array, unique: bool) -> int:
    if (m := as_count(m, "m")) > len(points) and unique:
        raise ValueError(f"cannot choose m = {m} unique points from {len(points)}")
    return m


def _least(values: Array) -> Array:
    """The first index of the minimum. Two plain reductions vectorise, where `argmin` does not."""
    index = jnp.arange(len(values), dtype=jnp.int32)
    return jnp.min(jnp.where(values == jnp.min(values), index, len(values) - 1))


def _choose(
    k: Kernel, points: Array, count: Any, means: Array | None, m: int, unique: bool
) -> Array:
    """Each index below `count` in turn minimises the MMD of the equally weighted points so far."""
    # Coordinates first, so that a sweep over the points reads each of them contiguously.
    features = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), jax.vmap(k.features)(points))
    halves = jax.vmap(k.evaluate, -1)(features, features) / 2
    halves = jnp.where(jnp.arange(len(points), dtype=jnp.int32) < count, halves, jnp.inf)

    def step(cost: Array, _: None) -> tuple[Array, Array]:
        cost = cost if means is None else cost - means
        i = _least(cost)
        chosen = jax.tree.map(lambda leaf: leaf[..., i], features)
        updated = cost + jax.vmap(k.evaluate, (-1, None))(features, chosen)
        return updated.at[i].set(jnp.inf) if unique else updated, i

    cost, indices = jax.lax.scan(step, halves, length=m)
    return jnp.where(jnp.any(jnp.isnan(cost)), -1, indices)


def _checked(indices: Array) -> Array:
    if not isinstance(indices, jax.core.Tracer) and np.asarray(indices)[0] < 0:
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
    check_points_of(P, points := as_empirical(candidates, "candidates").points)
    m, count = _check_count(m, points, unique), np.int32(len(points))
    means = kernel_mean(k, P, as_point_set(to_host(points), "candidates"))
    points = padded(points, LINEAR)
    return _checked(_greedy(k, P, points, count, pad_rows(means, len(points)), m, bool(unique)))


@compiled
def _greedy(
    k: Kernel, P: Measure, points: Array, count: Any, means: Array, m: int, unique: bool
) -> Array:
    return _choose(k, as_point_set(points, "candidates"), count, means / P.mass, m, unique)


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
    m, count = _check_count(m, points, unique), np.int32(len(points))
    check_target(target := as_target(scores), points)
    points = padded(points, LINEAR)
    target = target if isinstance(target, Measure) else pad_rows(target, len(points))
    return _checked(_stein_thin(points, count, target, m, base, bool(unique)))


@compiled
def _stein_thin(
    points: Array, count: Any, scores: Array | Measure, m: int, base: Kernel | None, unique: bool
) -> Array:
    k, scored = with_scores(base or IMQ(), scores, points)
    if base is None:
        is_real = jnp.arange(len(points), dtype=jnp.int32) < count
        spread = spread_of(as_point_set(points, "points"), is_real.astype(points.dtype))
        scored = scored * jnp.concatenate([1 / spread, spread])[None]
    return _choose(
        map_floats(lambda leaf: leaf.astype(points.dtype), k), scored, count, None, m, unique
    )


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
        check_points_of(P, starts := as_empirical(starts, "starts").points)
    return _herd(_herd_of(k, P, default_key(key), starts), as_count(m, "m"))


class Herd(Pytree):
    """Points in free coordinates: logits of quantiles of P, or else in units of `spread`."""

    kernel: Kernel
    measure: Measure
    starts: Array
    spread: Array | None

    def place(self, u: Array) -> Array:
        if self.spread is not None:
            return u * self.spread
        return self.measure._from_cube(jax.nn.sigmoid(u.clip(-_FURTHEST_LOGIT, _FURTHEST_LOGIT)))[0]


@compiled
def _herd_of(k: Kernel, P: Measure, key: Array, starts: Array | None) -> Herd:
    if starts is None:
        cube = sobol_cube(key, _STARTS, P._cube_size, working_type())
        return Herd(k, P, jax.scipy.special.logit(cube), None)
    spread = spread_of(starts := as_point_set(starts, "starts"))
    return Herd(k, P, starts / spread[None], spread)


@compiled
def _herding_cost(u: Array, herd: Herd, chosen: Array, count: Array) -> Array:
    """What a point adds to the MMD of the first `count` chosen ones."""
    k, P, x = herd.kernel, herd.measure, herd.place(u)
    is_earlier = jnp.arange(len(chosen), dtype=jnp.int32) < count
    repulsion = jnp.sum(jnp.where(is_earlier, gram(k, x[None], jax.vmap(herd.place)(chosen))[0], 0))
    attraction = kernel_mean(k, P, x[None])[0] / P.mass
    return (k(x, x) / 2 + repulsion) / (count + 1).astype(x.dtype) - attraction


_HERDING_LOSS = Loss(_herding_cost)


@compiled
def _best_start(herd: Herd, chosen: Array, count: Array) -> Array:
    costs = jax.vmap(_herding_cost, (0, None, None, None))(herd.starts, herd, chosen, count)
    return herd.starts[jnp.nanargmin(costs)]


@compiled
def _placed(herd: Herd, chosen: Array) -> Array:
    return jax.vmap(herd.place)(chosen).reshape(len(chosen), *herd.measure.event_shape)


@staged
def _herd(herd: Herd, m: int) -> Array:
    def add_point(count: Any, chosen: Any) -> Any:
        start = detached(_best_start(herd, chosen, count))
        parameters = Parameters.of(start).typed(start.dtype)
        objective = Objective(_HERDING_LOSS, parameters, (herd, chosen, count))
        outcome = differentiable(objective, search(objective, _HERDING_SEARCH))
        return with_row(chosen.copy(), count, outcome.values)

    starts = to_host(herd.starts, np.inf)
    size = shared_size(m) if is_direct_call() and m <= LINEAR else m
    chosen = fori_loop(m, add_point, namespace(starts).tile(starts[:1], (size, 1)))
    return unpadded(_placed(herd, chosen), m)


def optimal_weights(
    k: Kernel, P: Measure | ArrayLike, x: ArrayLike, *, sum_to_one: bool = False
) -> Array:
    """The weights on the points x that minimise the MMD to P. They may be negative.

    With `sum_to_one` they sum to P's mass, as a Stein kernel needs: its free weights are all 0.
    """
    check_is_kernel(k, scalar_for="optimal_weights")
    if isinstance(k, Langevin) and not sum_to_one:
        raise ValueError("the free weights of a Stein kernel are all zero: give sum_to_one=True")
    P, x = as_measure(P), as_finite(x, "x")
    data = observe(k, x, np.zeros(x.shape[:1], float_type((k, P, x))))
    return condition(k, P, data, 0.0, 0.0, jnp.inf if sum_to_one else None).weights

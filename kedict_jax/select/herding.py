"""Kernel herding with points that move by gradient."""

from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_count, as_point_set, default_key
from kedict_jax.core.columns import matched
from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import Pytree
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.centring import centred_amid
from kedict_jax.embeddings.means import kernel_mean
from kedict_jax.gp.observations import check_points_of
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.kernels.matrices import gram
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.empirical import Empirical, as_empirical, as_measure
from kedict_jax.optimize.implicit import differentiable
from kedict_jax.optimize.objective import Loss, Objective
from kedict_jax.optimize.parameters import Parameters
from kedict_jax.optimize.search import Settings, search
from kedict_jax.runtime.padding import first_of
from kedict_jax.runtime.precision import working_type
from kedict_jax.runtime.staging import detached, fori_loop, namespace, staged, to_host, with_row
from kedict_jax.runtime.types import Num
from kedict_jax.special.cube_points import sobol_cube
from kedict_jax.special.order_statistics import mean_absolute_deviation


@dataclass(frozen=True)
class Herding:
    """The search for each point."""

    starts: int = 1024  # the cost has many local minima, so it begins at the best of these
    search: Settings = Settings(max_steps=30, tol=1e-3)  # later points make up for a rough one
    furthest_logit: float = 15  # keeps a quantile clear of 0 and 1 in float32


HERDING = Herding()


def herd(
    k: Kernel,
    P: MeasureLike | ArrayLike,
    m: int,
    key: Array | int | None = None,
    *,
    starts: ArrayLike | None = None,
) -> Array:
    """Kernel herding: m points, each placed by gradient where it lowers the MMD to P most.

    Each search begins at the best of 1,024 Sobol points of P and stays in its support.

    Args:
        k: A scalar-valued kernel.
        P: A measure, or an array of points.
        m: The number of points.
        key: A random key or a seed, for the Sobol points.
        starts: Points to begin from instead, as a measure without quantiles needs. The points then
            move freely.

    Returns:
        The points, one in each row and in the order of their choice.

    Raises:
        ValueError: If m is below 1, or `starts` do not have P's dimension.
        NoClosedForm: If `k` has no kernel mean under P.

    Examples:
        >>> points = select.herd(kernels.ExpQuad(1.0), measures.Gaussian(2, std=1), 3)
        >>> print(f"{points.shape} {points[0]:.1f}")
        (3,) 2.0
    """
    check_is_kernel(k, scalar_for="herd")
    P, starts = as_measure(P), matched(P, starts, "P and starts")
    if starts is not None:
        check_points_of(P, starts := as_empirical(starts, "starts").points)
    flock, count = _herd_of(k, P, default_key(key), starts), as_count(m, "m")
    return cast(Array, first_of(lambda rows: _herd(flock, count, rows), count))


class Herd(Pytree):
    """Points in free coordinates: logits of quantiles of P, or else in units of `spread`."""

    kernel: Kernel
    measure: Measure
    starts: Array
    spread: Array | None

    def place(self, u: Num) -> Array:
        if self.spread is not None:
            return self.spread * u
        logits = u.clip(-HERDING.furthest_logit, HERDING.furthest_logit)
        return self.measure.from_cube(jax.nn.sigmoid(logits))[0]


@compiled
def _herd_of(k: Kernel, P: Measure, key: Array, starts: Array | None) -> Herd:
    k = centred_amid(k, P, *([] if starts is None else [Empirical(starts)]))
    if starts is None:
        cube = sobol_cube(key, HERDING.starts, P.cube_size, working_type())
        return Herd(k, P, jax.scipy.special.logit(cube), None)
    spread = mean_absolute_deviation(starts := as_point_set(starts, "starts"))
    return Herd(k, P, starts / spread[None], spread)


@compiled
def _herding_cost(u: Array, herd: Herd, chosen: Num, count: Array) -> Array:
    """(K(x, x) / 2 + Σ K(x, xᵢ)) / (count + 1) − K_P(x) / mass, over the first `count` points xᵢ.

    Up to a constant and a factor, it is the squared MMD once x has joined them.
    """
    k, P, x = herd.kernel, herd.measure, herd.place(u)
    is_earlier = jnp.arange(len(chosen), dtype=jnp.int32) < count
    to_chosen = gram(k, x[None], jax.vmap(herd.place)(chosen))[0]
    repulsion = jnp.sum(jnp.where(is_earlier, to_chosen, 0))
    attraction = kernel_mean(k, P, x[None])[0] / P.mass
    return (k(x, x) / 2 + repulsion) / (count + 1).astype(x.dtype) - attraction


_HERDING_LOSS = Loss(_herding_cost)


@compiled
def _best_start(herd: Herd, chosen: Num, count: Array) -> Array:
    costs = jax.vmap(_herding_cost, (0, None, None, None))(herd.starts, herd, chosen, count)
    return herd.starts[jnp.nanargmin(costs)]


@compiled
def _placed(herd: Herd, chosen: Num) -> Array:
    return jax.vmap(herd.place)(chosen).reshape(len(chosen), *herd.measure.event_shape)


@staged
def _herd(herd: Herd, m: int, rows: int) -> Array:
    """The m points, at the head of so many `rows`."""

    def add_point(count: Array, chosen: Num) -> Num:
        start = detached(_best_start(herd, cast(Array, chosen), count))
        parameters = Parameters.of(start).typed(start.dtype)
        objective = Objective(_HERDING_LOSS, parameters, (herd, chosen, count))
        outcome = differentiable(objective, search(objective, HERDING.search))
        return with_row(chosen.copy(), count, outcome.values)

    starts = to_host(herd.starts, np.inf)
    chosen = fori_loop(m, add_point, namespace(starts).tile(starts[:1], (rows, 1)))
    return _placed(herd, chosen)

"""Where to evaluate the integrand."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kedict_jax import fitting
from kedict_jax.bq.conditioning import condition
from kedict_jax.bq.evidence import search_jitter
from kedict_jax.bq.observations import Observations, check_points_of, check_size
from kedict_jax.core.arrays import as_count, default_key
from kedict_jax.core.compiled import compiled, working_type
from kedict_jax.core.fields import between
from kedict_jax.core.kinds import as_finite
from kedict_jax.core.pytree import Pytree
from kedict_jax.embeddings.means import kernel_mean
from kedict_jax.fitting import FitResult, trimmed
from kedict_jax.kernels.base import Kernel, check_is_kernel, gram
from kedict_jax.measures.base import Measure
from kedict_jax.measures.numerical import check_measure, discretize
from kedict_jax.numerics.cube import sobol_cube
from kedict_jax.numerics.linalg import matmul


def sobol_nodes(P: Measure, n: int, key: Array | None = None) -> Array:
    """n scrambled Sobol points of P. With the same key, a larger n extends a smaller."""
    return discretize(P, n, "sobol", key).points


def greedy_nodes(
    k: Kernel, P: Measure, n: int, candidates: ArrayLike | None = None, key: Array | None = None
) -> Array:
    """n distinct candidates, each of which lowers the posterior variance most in its turn.

    The candidates default to Sobol points of P. For m of them the time is O(m n²).
    """
    check_is_kernel(k, scalar_for="greedy_nodes")
    check_size(n := as_count(n, "n"))
    if candidates is None:
        candidates = sobol_nodes(P, max(1024, 8 * n), key)
    candidates = as_finite(candidates, "candidates")
    points = check_points_of(P, candidates)
    if len(points) < n:
        raise ValueError(f"cannot choose n = {n} from candidates of shape {candidates.shape}")
    return candidates[_greedy(k, P, points, n)]


@compiled
def _greedy(k: Kernel, P: Measure, points: Array, n: int) -> Array:
    """A pivoted Cholesky factorisation: each choice is a rank-one update."""
    prior = jax.vmap(k)(points, points)
    floor = search_jitter(n, points.dtype) * jnp.where(prior > 0, prior, 1)

    def step(state: Any, j: Array) -> tuple[Any, Array]:
        factor, variance, cross, taken = state
        gain = cross**2 / (jnp.maximum(variance, 0) + floor)
        i = jnp.argmax(jnp.where(taken, -1, gain))
        pivot = jnp.sqrt(jnp.maximum(variance[i], 0) + floor[i])
        row = (gram(k, points, points[i][None])[:, 0] - matmul(factor[:, i], factor)) / pivot
        taken |= jnp.all(points == points[i][None], axis=1)
        return (factor.at[j].set(row), variance - row**2, cross - row * cross[i] / pivot, taken), i

    empty = jnp.zeros((n, len(points)), points.dtype)
    start = empty, prior, kernel_mean(k, P, points), jnp.zeros(len(points), bool)
    return jax.lax.scan(step, start, jnp.arange(n))[1]


class _Cube(Pytree):
    points: Array = between(0, 1)


def optimize_nodes(
    k: Kernel, P: Measure, n: int, key: Array | None = None, *, max_steps: int = 200
) -> FitResult:
    """Move n Sobol points together down the gradient of the posterior variance.

    `model` holds the nodes and `loss` the logarithm of the variance. The nodes move as quantiles
    of P, so that they stay in its support.
    """
    check_is_kernel(k, scalar_for="optimize_nodes")
    check_measure(P)
    check_size(n := as_count(n, "n"))
    return trimmed(_optimize(k, P, n, default_key(key), max_steps))


@compiled
def _optimize(k: Kernel, P: Measure, n: int, key: Array, max_steps: int) -> FitResult:
    dtype = working_type()
    eps = float(jnp.finfo(dtype).eps)

    def place(cube: _Cube) -> Array:
        points = jax.vmap(P._from_cube)(jnp.clip(cube.points, eps, 1 - eps))[0]
        return points.reshape(n, *P.event_shape)

    def loss(cube: _Cube) -> Array:
        data = Observations(place(cube), jnp.zeros(n, dtype), None, 0)
        return jnp.log(
            condition(k, P, data, jnp.zeros((), dtype), search_jitter(n, dtype)).variance
        )

    start = _Cube(sobol_cube(key, n, P._cube_size, dtype))
    result = fitting.fit(loss, start, max_steps=max_steps, tol=1e-3)
    return result.replace(model=place(result.model))

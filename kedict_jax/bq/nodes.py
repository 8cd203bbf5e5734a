"""Where to evaluate the integrand."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import as_count, as_point_set, default_key
from kedict_jax.core.compiled import compiled
from kedict_jax.core.constraints import as_finite
from kedict_jax.core.fields import between
from kedict_jax.core.pytree import Pytree
from kedict_jax.core.types import ArrayLike, Parameter
from kedict_jax.embeddings.means import kernel_mean
from kedict_jax.gp.conditioning import condition
from kedict_jax.gp.likelihood import search_jitter
from kedict_jax.gp.observations import Observations, check_points_of, check_size
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.kernels.matrices import gram
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.numerical import checked_measure, discretize
from kedict_jax.optimize.fitting import FitResult, search_record
from kedict_jax.optimize.implicit import differentiable
from kedict_jax.optimize.objective import Loss, Objective
from kedict_jax.optimize.parameters import Parameters
from kedict_jax.optimize.search import Settings, search
from kedict_jax.runtime.padding import LINEAR, padded
from kedict_jax.runtime.precision import working_type
from kedict_jax.runtime.staging import row_of, to_device, to_host
from kedict_jax.special.cube_points import sobol_cube


def sobol_nodes(P: MeasureLike, n: int, key: Array | int | None = None) -> Array:
    """Scrambled Sobol points of the unit cube, carried to P.

    Args:
        P: The measure.
        n: The number of nodes. With the same key, a larger n extends a smaller.
        key: A random key or a seed, for the scrambling.

    Returns:
        The nodes, one in each row.

    Raises:
        ValueError: If n is below 1.

    Examples:
        >>> nodes = bq.sobol_nodes(measures.Uniform(0, 1), 4)
        >>> np.sort(np.floor(4 * nodes)).tolist()  # one in each quarter
        [0.0, 1.0, 2.0, 3.0]
    """
    return discretize(P, n, "sobol", key).points


def greedy_nodes(
    k: Kernel,
    P: MeasureLike,
    n: int,
    candidates: ArrayLike | None = None,
    key: Array | int | None = None,
) -> Array:
    """Distinct candidates, each of which lowers the posterior variance most in its turn.

    The method is a pivoted Cholesky factorisation. For m candidates the time is O(m n²).

    Args:
        k: A scalar-valued kernel.
        P: The measure.
        n: The number of nodes.
        candidates: The points to choose from. The default is max(1024, 8n) Sobol points of P.
        key: A random key or a seed, for the default candidates.

    Returns:
        The nodes, in the order of their choice.

    Raises:
        ValueError: If there are fewer than n candidates, or they do not have P's dimension.
        NoClosedForm: If `k` has no kernel mean under P.

    Examples:
        >>> k, P = kernels.ExpQuad(1.0), measures.Gaussian(0, std=1)
        >>> bq.greedy_nodes(k, P, 2, candidates=[-4, 0, 1, 5]).tolist()
        [0.0, 1.0]
    """
    check_is_kernel(k, scalar_for="greedy_nodes")
    P = checked_measure(P)
    check_size(n := as_count(n, "n"))
    if candidates is None:
        candidates = sobol_nodes(P, max(1024, 8 * n), key)
    candidates = as_finite(candidates, "candidates")
    check_points_of(P, candidates)
    if len(candidates) < n:
        raise ValueError(f"cannot choose n = {n} from candidates of shape {candidates.shape}")
    chosen = _greedy(k, P, candidates, n)
    return to_device(row_of(*to_host((candidates, chosen))))


class _Greedy(NamedTuple):
    """For each candidate: its column of the factor, and its moments given the chosen ones."""

    factor: Array
    variance: Array
    cross: Array
    taken: Array


@padded(LINEAR, "points")  # a copy of a candidate is taken along with it, and so is never chosen
@compiled
def _greedy(k: Kernel, P: Measure, points: Array, n: int) -> Array:
    """A pivoted Cholesky factorisation: each choice is a rank-one update."""
    points = as_point_set(points, "candidates")
    prior = jax.vmap(k)(points, points)
    floor = search_jitter(n, points.dtype) * jnp.where(prior > 0, prior, 1)

    def step(state: _Greedy, j: Array) -> tuple[_Greedy, Array]:
        factor, variance, cross, taken = state
        gain = cross**2 / (jnp.maximum(variance, 0) + floor)
        i = jnp.argmax(jnp.where(taken, -1, gain))
        pivot = jnp.sqrt(jnp.maximum(variance[i], 0) + floor[i])
        row = (gram(k, points, points[i][None])[:, 0] - matmul(factor[:, i], factor)) / pivot
        taken |= jnp.all(points == points[i][None], axis=1)
        cross = cross - row * cross[i] / pivot
        return _Greedy(factor.at[j].set(row), variance - row**2, cross, taken), i

    empty = jnp.zeros((n, len(points)), points.dtype)
    start = _Greedy(empty, prior, kernel_mean(k, P, points), jnp.zeros(len(points), bool))
    return jax.lax.scan(step, start, jnp.arange(n))[1]


class _Cube(Pytree):
    points: Parameter = between(0, 1)


def optimize_nodes(
    k: Kernel, P: MeasureLike, n: int, key: Array | int | None = None, *, max_steps: int = 200
) -> FitResult[Array]:
    """Move n Sobol points together down the gradient of the posterior variance.

    The nodes move as quantiles of P, so that they stay in its support.

    Args:
        k: A scalar-valued kernel.
        P: The measure.
        n: The number of nodes.
        key: A random key or a seed, for the starting points.
        max_steps: The most steps of the search.

    Returns:
        A fit whose `model` holds the nodes, and whose `loss` is the logarithm of the variance.

    Raises:
        ValueError: Unless n is between 1 and 8,192.
        NoClosedForm: If `k` has no formula under P.

    Examples:
        >>> result = bq.optimize_nodes(kernels.ExpQuad(1.0), measures.Gaussian(2, std=1), 1)
        >>> print(f"{result.model[0]:.1f}")
        2.0
    """
    check_is_kernel(k, scalar_for="optimize_nodes")
    P = checked_measure(P)
    check_size(n := as_count(n, "n"))
    parameters = Parameters.of(_first_cube(k, P, n, default_key(key))).typed(float)
    objective = Objective(_log_variance, parameters, (k, P))
    outcome = differentiable(objective, search(objective, Settings(max_steps, tol=1e-3)))
    nodes = _placed(parameters.at(outcome.values).model, P)
    return to_device(FitResult(nodes, *search_record(outcome)))


@compiled
def _first_cube(k: Kernel, P: Measure, n: int, key: Array) -> _Cube:
    return _Cube(sobol_cube(key, n, P.cube_size, working_type()))


@compiled
def _placed(cube: _Cube, P: Measure) -> Array:
    eps = float(jnp.finfo(cube.points.dtype).eps)
    points = jax.vmap(P.from_cube)(jnp.clip(cube.points, eps, 1 - eps))[0]
    return points.reshape(len(points), *P.event_shape)


@Loss
@compiled
def _log_variance(cube: _Cube, k: Kernel, P: Measure) -> Array:
    n, dtype = len(cube.points), cube.points.dtype
    data = Observations(_placed(cube, P), jnp.zeros(n, dtype), None, 0)
    integral, _ = condition(k, P, data, 0.0, least_jitter=search_jitter(n, dtype))
    return 2 * jnp.log(integral.std[0, 0])

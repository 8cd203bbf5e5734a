"""Standard errors of a minimiser of Σ w_i loss_i, by automatic differentiation."""

import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import is_float_array
from kedict_jax.core.compiled import compiled
from kedict_jax.core.mesh import current_ring
from kedict_jax.core.staging import is_traced, namespace, staged, to_device, to_host
from kedict_jax.estimate.problem import Criterion, Problem
from kedict_jax.estimate.rows import Rows
from kedict_jax.kernels.base import Kernel
from kedict_jax.numerics.linalg import matmul
from kedict_jax.optimize.fitting import FitResult, search_record
from kedict_jax.optimize.parameters import Parameters
from kedict_jax.optimize.search import Outcome

_CHUNK_ENTRIES = 2**16
# A parameter is undetermined if this share of its squared effects lies where the loss is flat.
_UNDETERMINED_SHARE = 1e-4


class Estimate(FitResult):
    """A `FitResult` with the `kernel` that was used, and sandwich standard errors.

    `stderr` is shaped like the model: 0 for a fixed parameter, and infinite for one that the data
    do not determine. `covariance` is between the entries of the free leaves, in their order.
    """

    kernel: Kernel
    stderr: Any
    covariance: Array | None

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of the normal confidence intervals, shaped like the model."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, got {level}")
        if self.stderr is None:
            raise ValueError("this fit was made with stderr=False")
        z = statistics.NormalDist().inv_cdf((1 + level) / 2)

        def end(sign: int) -> Any:
            return jax.tree.map(
                lambda value, error: value + sign * z * error if is_float_array(value) else value,
                *to_host((self.model, self.stderr)),
            )

        return to_device((end(-1), end(1)))


def conclude(problem: Problem, given: Parameters, outcome: Outcome, kernel: Kernel) -> Estimate:
    """The result for a user, whose fixed leaves are the `given` ones."""
    if not is_traced(outcome.loss) and np.isnan(outcome.loss):
        problem.explain_nan()
    fitted = given.with_leaves(problem.parameters.start)
    stderr = covariance = None
    if problem.options.stderr:
        errors, covariance = _sandwich(problem.at(outcome.values, kernel))
        zeros = [_zero_like(leaf, problem.dtype) for leaf in given.leaves]
        stderr = fitted.with_leaves(fitted.split(errors), zeros).model
    fields = fitted.split(outcome.values), *search_record(outcome), kernel, stderr, covariance
    free, *rest = to_device(fields)
    return Estimate(fitted.with_leaves(free).model, *rest)


def _zero_like(leaf: Any, dtype: Any) -> Any:
    is_float = is_float_array(leaf) or isinstance(leaf, float)
    return np.zeros(np.shape(leaf), dtype) if is_float else leaf


def _chunks(rows: Any, weights: Array, size: int) -> tuple[Any, Array]:
    count = -(-len(weights) // size)
    size = -(-len(weights) // count)

    def split(leaf: Array, mode: str) -> Array:
        padding = [(0, count * size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode).reshape(count, size, *leaf.shape[1:])

    return jax.tree.map(lambda leaf: split(leaf, "edge"), rows), split(weights, "constant")


@compiled
def _moments(
    criterion: Criterion, parameters: Parameters, kernel: Kernel, rows: Rows
) -> tuple[Array, Array, Array, Array]:
    """In free coordinates: the loss's Hessian, the scatter of the rows' gradients, and the Jacobian
    of the parameters. Last comes the sum of the squared weights."""
    table, weights = rows.table()

    def of_rows(u: Array, local: tuple[Any, Array]) -> tuple[Array, Array]:
        def of_chunk(chunk: tuple[Any, Array]) -> tuple[Array, Array]:
            def total(u: Array) -> tuple[Array, Array]:
                each = criterion.losses(kernel, parameters.constrain(u).model, chunk[0]) * chunk[1]
                return jnp.sum(each), each

            curvature, slopes = jax.jacfwd(jax.grad(total, has_aux=True))(u)
            return curvature, matmul(slopes.T, slopes)

        if len(local[1]) <= (size := max(_CHUNK_ENTRIES // len(u), 64)):
            return jax.tree.map(lambda part: part[None], of_chunk(local))
        return jax.lax.map(of_chunk, _chunks(*local, size))

    origin = parameters.origin
    if (ring := current_ring()) is None:
        parts = of_rows(origin, (table, weights))
    else:
        parts = ring.map(of_rows, origin, (ring.pad(table), ring.pad(weights, "constant")))
    jacobian = jax.jacfwd(lambda u: parameters.constrain(u).values)(origin)
    return parts[0].sum(axis=0), parts[1].sum(axis=0), jacobian, jnp.sum(weights**2)


@staged
def _sandwich(problem: Problem) -> tuple[Any, Any]:
    """The standard errors of the free entries, and their covariance H⁻¹ J H⁻¹."""
    parameters = problem.parameters
    if not parameters.slots:
        return np.zeros(0, problem.dtype), np.zeros((0, 0), problem.dtype)
    if problem.options.bounds:  # they would flatten the coordinates near an end
        parameters = Parameters.of(parameters.model, problem.options.fixed)
    moments = _moments(problem.criterion, parameters, problem.kernel, problem.rows)
    curvature, scatter, jacobian, share = to_host(moments, np.inf)
    xp = namespace(curvature)

    # Some free coordinates are redundant, such as a common shift of a mixture's log weights.
    diagonal = abs(curvature.diagonal())
    unit = xp.where(diagonal > 0, diagonal, 1) ** -0.5
    scaled = curvature * (unit[:, None] * unit[None])
    eigenvalues, vectors = xp.linalg.eigh(xp.where(xp.isfinite(scaled).all(), scaled, 0))
    curved = eigenvalues > float(np.finfo(problem.dtype).eps) ** 0.6
    effects = matmul(jacobian * unit[None], vectors)
    inverses = xp.where(curved, 1 / xp.where(curved, eigenvalues, 1), 0)
    response = matmul(effects * inverses[None], vectors.T * unit[None])
    inflation = problem.criterion.degree**2 / (1 - share)
    covariance = inflation * matmul(response, matmul(scatter, response.T))
    flat_effects = xp.where(curved[None], 0, effects**2).sum(axis=1)
    undetermined = flat_effects > _UNDETERMINED_SHARE * (effects**2).sum(axis=1)
    return xp.where(undetermined, np.inf, xp.sqrt(abs(covariance.diagonal()))), covariance

"""Standard errors of a minimiser of Σ w_i loss_i, by automatic differentiation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import rebuilt
from kedict_jax.estimate.problem import Criterion, Problem
from kedict_jax.estimate.rows import Rows
from kedict_jax.kernels.base import Kernel
from kedict_jax.linalg.dense import matmul
from kedict_jax.optimize.parameters import Parameters
from kedict_jax.runtime.mesh import current_ring
from kedict_jax.runtime.staging import namespace, staged, to_host

_CHUNK_ENTRIES = 2**16
# A parameter is undetermined if this share of its squared effects lies where the loss is flat.
_UNDETERMINED_SHARE = 1e-4


def _chunks(rows: Any, weights: Array, size: int) -> tuple[Any, Array]:
    count = -(-len(weights) // size)
    size = -(-len(weights) // count)

    def split(leaf: Array, mode: str) -> Array:
        padding = [(0, count * size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode).reshape(count, size, *leaf.shape[1:])

    return jax.tree.map(lambda leaf: split(leaf, "edge"), rows), split(weights, "constant")


@compiled
def _moments(
    criterion: Criterion, parameters: Parameters, kernel: Kernel, rows: Rows, share: Array | None
) -> tuple[Array, Array, Array, Array]:
    """In free coordinates: the loss's Hessian, the scatter of the rows' gradients, and the Jacobian
    of the parameters. Last comes the sum of the squared weights.

    A fitted `share` of the data is one more coordinate.
    """
    (table, weights), count = rows.table(), len(parameters.origin)

    def of_rows(u: Array, local: tuple[Any, Array]) -> tuple[Array, Array]:
        def of_chunk(chunk: tuple[Any, Array]) -> tuple[Array, Array]:
            def total(u: Array) -> tuple[Array, Array]:
                model, mass = parameters.constrain(u[:count]).model, 1 if share is None else u[-1]
                repulsion, attraction = criterion.row_terms(kernel, model, chunk[0])
                each = mass * (mass * repulsion - 2 * attraction) * chunk[1]
                return jnp.sum(each), each

            curvature, slopes = jax.jacfwd(jax.grad(total, has_aux=True))(u)
            return curvature, matmul(slopes.T, slopes)

        if len(local[1]) <= (size := max(_CHUNK_ENTRIES // len(u), 64)):
            return jax.tree.map(lambda part: part[None], of_chunk(local))
        return jax.lax.map(of_chunk, _chunks(*local, size))

    origin = parameters.origin if share is None else jnp.append(parameters.origin, share)
    if (ring := current_ring()) is None:
        parts = of_rows(origin, (table, weights))
    else:
        parts = ring.map(of_rows, origin, (ring.pad(table), ring.pad(weights, "constant")))
    jacobian = jax.jacfwd(lambda u: parameters.constrain(u[:count]).values)(origin)
    return parts[0].sum(axis=0), parts[1].sum(axis=0), jacobian, jnp.sum(weights**2)


@staged
def sandwich(problem: Problem, inlier_share: Any) -> tuple[Any, Any, Any]:
    """The free entries' standard errors, their covariance H⁻¹ J H⁻¹, and degrees of freedom."""
    parameters = problem.parameters
    if not parameters.slots:
        return np.zeros(0, problem.dtype), np.zeros((0, 0), problem.dtype), None
    if problem.options.bounds:  # they would flatten the coordinates near an end
        unbounded = Parameters.of(parameters.model, problem.options.fixed)
        problem = rebuilt(problem, parameters=unbounded.with_basis(parameters.basis))
    parameters = problem.preconditioned().parameters
    moments = _moments(problem.criterion, parameters, problem.kernel, problem.rows, inlier_share)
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
    errors = xp.where(undetermined, np.inf, xp.sqrt(abs(covariance.diagonal())))
    return errors, covariance, xp.maximum(1 / share - curved.sum(dtype=share.dtype), 1)

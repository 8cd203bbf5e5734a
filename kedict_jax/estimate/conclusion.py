"""From the outcome of a search to its standard errors, its verdict and the user's result."""

import inspect
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.compiled import compiled
from kedict_jax.core.constraints import Between
from kedict_jax.core.pytree import rebuilt
from kedict_jax.estimate.problem import VERDICT, Criterion, Problem
from kedict_jax.estimate.result import Estimate
from kedict_jax.estimate.rows import Rows, Table
from kedict_jax.kernels.base import Kernel
from kedict_jax.linalg.dense import matmul
from kedict_jax.optimize.fitting import explain_refusal, search_record
from kedict_jax.optimize.parameters import Parameters
from kedict_jax.optimize.search import Outcome
from kedict_jax.runtime.chunks import even_size, in_chunks, to_multiple
from kedict_jax.runtime.mesh import current_ring
from kedict_jax.runtime.precision import is_float_array
from kedict_jax.runtime.staging import detached, namespace, staged, to_device, to_host
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num, Tree

_CHUNK_ENTRIES = 2**16  # of the rows' gradients that are held at once


def conclude(
    problem: Problem, given: Parameters, outcome: Outcome, kernel: Kernel
) -> Estimate[Tree]:
    """The result for a user, whose fixed leaves are the `given` ones."""
    if not is_traced(outcome.loss) and np.isnan(outcome.loss):
        problem.direct_loss(problem.parameters.model)
    explain_refusal(problem.objective(), outcome, problem.direct_loss, problem.parameters)
    fitted, ended = given.with_leaves(problem.parameters.start), problem.at(outcome.values, kernel)
    converged = outcome.converged
    share = stderr = errors = covariance = dof = None
    if problem.options.contaminated:
        share = ended.explained_share()
        converged = converged & (share >= VERDICT.least_share)
    if problem.options.stderr:
        errors, covariance, dof = _sandwich(ended, share)
        zeros = [_zero_like(leaf, problem.dtype) for leaf in given.leaves]
        stderr = fitted.with_leaves(fitted.split(errors), zeros).model
        if not problem.options.bounds:  # an optimum on a bound needs no curvature
            converged = converged & ~namespace(errors).isinf(errors).any()
    if not is_traced(converged) and not converged:
        cause = _likely_cause(*detached((ended, outcome, share, errors)))
        warnings.warn(f"The fit did not converge: {cause}", RuntimeWarning, stacklevel=_depth())
    record = search_record(outcome._replace(converged=converged))
    fields = fitted.split(outcome.values), *record, kernel, stderr, covariance, share, dof
    free, *rest = to_device(fields)
    bounds = tuple(
        (slot.name, slot.constraint.low, slot.constraint.high)
        for slot in given.slots
        if problem.options.bounds and isinstance(slot.constraint, Between)
    )
    return Estimate(fitted.with_leaves(free).model, *rest, bounds=bounds or None)


def _likely_cause(problem: Problem, outcome: Outcome, share: Num | None, errors: Num | None) -> str:
    parameters, settings = problem.parameters, problem.options.settings
    if not np.isfinite(outcome.loss):
        return "the loss is not finite. Check that the start is a valid model of these data"
    if problem.criterion.degree == 1 and not problem.overlaps(outcome):
        return "the model ended far from the data. Start nearer to them, or free more parameters"
    if share is not None and share < VERDICT.least_share:
        return f"the model explains only {float(share):.0%} of the data"
    if outcome.steps >= settings.max_steps and not outcome.converged:
        return f"it was still moving after max_steps={settings.max_steps}"
    if errors is not None and np.isinf(errors).any():
        parts = zip(parameters.slots, parameters.split(errors), strict=True)
        names = ", ".join(slot.name or "the model" for slot, part in parts if np.isinf(part).any())
        return (
            f"the data do not determine {names}. A parameter may be redundant, or at the end of "
            "its range"
        )
    return "it stalled on a slope. The loss may be rough there, or its optimum infinitely far"


def _depth() -> int:
    """The stack level of the user's call, seen from this function's caller."""
    level, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("kedict_jax."):
        level, frame = level + 1, frame.f_back
    return level


def _zero_like(leaf: object, dtype: np.dtype) -> object:
    is_float = is_float_array(leaf) or isinstance(leaf, float)
    return np.zeros(getattr(leaf, "shape", ()), dtype) if is_float else leaf


class _Moments(NamedTuple):
    """In free coordinates, of which a fitted share of the data is one more."""

    curvature: Array  # the loss's Hessian
    scatter: Array  # of the rows' gradients
    jacobian: Array  # of the parameters
    squared_weights: Array  # their sum


@compiled
def _moments(
    criterion: Criterion, parameters: Parameters, kernel: Kernel, rows: Rows, share: Num | None
) -> _Moments:
    (table, weights), count = rows.table(), len(parameters.origin)

    def of_chunk(u: Num, table: Table, weights: Array) -> tuple[Array, Array]:
        def total(u: Array) -> tuple[Array, Array]:
            model, mass = parameters.constrain(u[:count]).model, 1 if share is None else u[-1]
            repulsion, attraction = criterion.row_terms(kernel, model, table)
            each = mass * (mass * repulsion - 2 * attraction) * weights
            return jnp.sum(each), each

        curvature, slopes = jax.jacfwd(jax.grad(total, has_aux=True))(u)
        return curvature, matmul(slopes.T, slopes)

    def of_rows(u: Num, local: tuple[Table, Array]) -> tuple[Array, Array]:
        (table, weights), largest = local, max(_CHUNK_ENTRIES // len(u), 64)
        if len(weights) <= largest:
            return jax.tree.map(lambda part: part[None], of_chunk(u, table, weights))
        size = even_size(len(weights), largest)
        chunks = in_chunks(table, size), in_chunks(weights, size, zeros=True)
        return jax.lax.map(lambda chunk: of_chunk(u, *chunk), chunks)

    origin = parameters.origin if share is None else jnp.append(parameters.origin, share)
    if (ring := current_ring()) is None:
        curvatures, scatters = of_rows(origin, (table, weights))
    else:
        split = to_multiple(table, ring.size), to_multiple(weights, ring.size, zeros=True)
        curvatures, scatters = ring.map(of_rows, origin, split)
    jacobian = jax.jacfwd(lambda u: parameters.constrain(u[:count]).values)(origin)
    return _Moments(curvatures.sum(axis=0), scatters.sum(axis=0), jacobian, jnp.sum(weights**2))


@staged
def _sandwich(problem: Problem, inlier_share: Num | None) -> tuple[Num, Num, Num | None]:
    """The free entries' standard errors, their covariance H⁻¹ J H⁻¹, and degrees of freedom."""
    parameters = problem.parameters
    if not parameters.slots:
        return np.zeros(0, problem.dtype), np.zeros((0, 0), problem.dtype), None
    if problem.options.bounds:  # they would flatten the coordinates near an end
        unbounded = Parameters.of(parameters.model, problem.options.fixed)
        problem = rebuilt(problem, parameters=unbounded.with_basis(parameters.basis))
    parameters = problem.preconditioned().parameters
    moments = _moments(problem.criterion, parameters, problem.kernel, problem.rows, inlier_share)
    curvature, scatter, jacobian, squared_weights = to_host(moments, np.inf)
    xp = namespace(curvature)

    # Some free coordinates are redundant, such as a common shift of a mixture's log weights.
    diagonal = abs(curvature.diagonal())
    unit = xp.where(diagonal > 0, diagonal, 1) ** -0.5
    scaled = curvature * (unit[:, None] * unit[None])
    eigenvalues, vectors = xp.linalg.eigh(xp.where(xp.isfinite(scaled).all(), scaled, 0))
    curved = eigenvalues > float(np.finfo(problem.dtype).eps) ** VERDICT.curvature_power
    effects = matmul(jacobian * unit[None], vectors)
    inverses = xp.where(curved, 1 / xp.where(curved, eigenvalues, 1), 0)
    response = matmul(effects * inverses[None], vectors.T * unit[None])
    inflation = problem.criterion.degree**2 / (1 - squared_weights)
    covariance = inflation * matmul(response, matmul(scatter, response.T))
    flat_effects = xp.where(curved[None], 0, effects**2).sum(axis=1)
    undetermined = flat_effects > VERDICT.flat_share * (effects**2).sum(axis=1)
    errors = xp.where(undetermined, np.inf, xp.sqrt(abs(covariance.diagonal())))
    dof = 1 / squared_weights - curved.sum(dtype=squared_weights.dtype)
    return errors, covariance, xp.maximum(dof, 1)

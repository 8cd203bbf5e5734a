"""Sandwich standard errors, and the step that remains against them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import rebuilt
from kedict_jax.estimate.geometry import DAMPING, directions_of, whitened
from kedict_jax.estimate.problem import VERDICT, Criterion, Problem
from kedict_jax.estimate.rows import CHUNK_ENTRIES, Rows, Table
from kedict_jax.kernels.base import Kernel
from kedict_jax.linalg.dense import matmul
from kedict_jax.optimize.parameters import Parameters
from kedict_jax.runtime.chunks import even_size, in_chunks, to_multiple
from kedict_jax.runtime.mesh import current_ring
from kedict_jax.runtime.staging import detached, magnitude, namespace, staged, to_host
from kedict_jax.runtime.tracing import is_direct_call
from kedict_jax.runtime.types import Num


class Errors(NamedTuple):
    """Of the free entries. An error is infinite where the data determine nothing."""

    stderr: Num
    covariance: Num
    dof: Num | None  # of the whole fit
    entry_dof: Num | None  # in a regression, where an entry may rest on few rows
    is_unsettled: Num  # for each coordinate, whether a further step would matter


class _Moments(NamedTuple):
    """In the basis, where a fitted share of the data is one more coordinate."""

    gradient: Array
    curvature: Array  # the loss's Hessian
    scatter: Array  # of the rows' gradients
    jacobian: Array  # of the values in the free coordinates
    squared_weights: Array  # their sum


@compiled
def _moments(
    criterion: Criterion,
    parameters: Parameters,
    basis: Num,
    kernel: Kernel,
    rows: Rows,
    share: Num | None,
) -> _Moments:
    (table, weights), jacobian = rows.table(), directions_of(parameters)
    # At an optimum the bend of the coordinates adds nothing, so moves may be straight.
    directions = matmul(jacobian, basis)
    count = len(directions)

    def of_chunk(u: Num, table: Table, weights: Array) -> tuple[Array, Array, Array]:
        def total(u: Array) -> tuple[Array, Array]:
            model = parameters.at(parameters.values + matmul(directions, u[:count])).model
            repulsion, attraction = criterion.row_terms(kernel, model, table)
            mass = 1 if share is None else u[-1]
            each = mass * (mass * repulsion - 2 * attraction) * weights
            return jnp.sum(each), each

        curvature, slopes = jax.jacfwd(jax.grad(total, has_aux=True))(u)
        return slopes.sum(axis=0), curvature, matmul(slopes.T, slopes)

    def of_rows(u: Num, local: tuple[Table, Array]) -> tuple[Array, Array, Array]:
        (table, weights), largest = local, max(CHUNK_ENTRIES // len(u), 64)
        if len(weights) <= largest:
            return jax.tree.map(lambda part: part[None], of_chunk(u, table, weights))
        size = even_size(len(weights), largest)
        chunks = in_chunks(table, size), in_chunks(weights, size, zeros=True)
        return jax.lax.map(lambda chunk: of_chunk(u, *chunk), chunks)

    origin = jnp.zeros(count, directions.dtype)
    origin = origin if share is None else jnp.append(origin, share)
    if (ring := current_ring()) is None:
        parts = of_rows(origin, (table, weights))
    else:
        split = to_multiple(table, ring.size), to_multiple(weights, ring.size, zeros=True)
        parts = ring.map(of_rows, origin, split)
    gradient, curvature, scatter = (part.sum(axis=0) for part in parts)
    return _Moments(gradient, curvature, scatter, jacobian, jnp.sum(weights**2))


@staged
def sandwich(problem: Problem, inlier_share: Num | None, contrasts: Num | None = None) -> Errors:
    """H⁻¹ J H⁻¹ for the free entries, or for the square matrix of `contrasts` times them."""
    parameters, dtype = problem.parameters, problem.dtype
    if not parameters.slots:
        return Errors(np.zeros(0, dtype), np.zeros((0, 0), dtype), None, None, np.zeros(0, bool))
    count, frame = len(parameters.values), None
    if problem.options.bounds:  # they would flatten the coordinates near an end
        unbounded = Parameters.of(parameters.model, problem.options.fixed)
        problem = rebuilt(problem, parameters=unbounded.with_basis(parameters.basis))
    basis: Num = np.eye(count, dtype=dtype)
    if parameters.basis is not None or problem.criterion.has_leverage:
        frame = whitened(problem.in_basis(basis))
        problem = _kept_white(problem.in_basis(frame.basis))
        basis = problem.basis
    plain = problem.parameters.with_basis(None)  # so that one program serves with a basis or none
    found = _moments(problem.criterion, plain, basis, problem.kernel, problem.rows, inlier_share)
    moments = to_host(found, np.inf)
    xp = namespace(moments.curvature)
    jacobian = moments.jacobian if contrasts is None else matmul(contrasts, moments.jacobian)
    effects = matmul(jacobian, basis)

    diagonal = abs(moments.curvature.diagonal())
    diagonal = diagonal if frame is None else xp.ones_like(diagonal) * frame.size
    unit = xp.where(diagonal > 0, diagonal, 1) ** -0.5
    inverse, flat, rank = _inverse_where_curved(moments.curvature, unit)
    undetermined = _rests_on(effects * unit[None, :count], flat[:count])
    if frame is not None:
        undetermined |= _rests_on(jacobian * frame.units[None], frame.blind)
    spread = matmul(inverse[:count], matmul(moments.scatter, inverse[:count].T))
    covariance = matmul(effects, matmul(spread, effects.T))
    dof, entry_dof = xp.maximum(1 / moments.squared_weights - rank, 1), None
    if problem.criterion.has_leverage:
        lost, entry_dof = _lost_to_leverage(problem, spread, effects, dof)
        covariance = covariance + lost
    else:
        covariance = covariance * problem.criterion.degree**2 / (1 - moments.squared_weights)
    covariance = covariance * (1 + problem.noise_of_averaging / moments.squared_weights)

    # A share on its limit of 1 has a gradient, and stays where it is.
    step = abs(matmul(inverse[:count, :count], moments.gradient[:count]))
    errors = xp.maximum(abs(spread.diagonal()) ** 0.5, problem.typical_error())
    runs_off = step > VERDICT.longest_step
    is_unsettled = runs_off | (step > VERDICT.small_step * errors)
    if problem.is_stochastic or problem.options.bounds:  # their gradient need not vanish
        is_unsettled = xp.zeros_like(is_unsettled)
    stderr = xp.where(undetermined, np.inf, xp.sqrt(abs(covariance.diagonal())))
    return Errors(stderr, covariance, dof, entry_dof, is_unsettled)


def _kept_white(problem: Problem) -> Problem:
    """The same basis, with the derivative that keeps the metric at the identity."""
    if is_direct_call() or not problem.criterion.has_leverage:
        return problem
    metric = problem.metric()
    matrix = metric.total / metric.size + DAMPING * metric.scales
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    root = jnp.linalg.cholesky(identity + (matrix - detached(matrix)))
    return problem.in_basis(matmul(problem.basis, jnp.linalg.inv(root).T))


def _inverse_where_curved(curvature: Num, unit: Num) -> tuple[Num, Num, Num]:
    """A pseudo-inverse, the flat directions in each coordinate's `unit`, and the rank.

    Some free coordinates are redundant, such as a common shift of a mixture's log weights.
    """
    xp, scaled = namespace(curvature), curvature * unit[:, None] * unit[None]
    values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(scaled).all(), detached(scaled), 0))
    is_curved = values > float(np.finfo(curvature.dtype).eps) ** VERDICT.curvature_power
    flat, curved = xp.where(is_curved[None], 0, vectors), xp.where(is_curved[None], vectors, 0)
    # The eigenvectors have no derivative where their values tie, and a solve has.
    filling = xp.where(is_curved[None], 0, np.eye(len(values), dtype=values.dtype))
    inner = matmul(curved.T, matmul(xp.where(xp.isfinite(scaled), scaled, 0), curved)) + filling
    inverse = matmul(curved, xp.linalg.solve(inner, curved.T))
    return inverse * unit[:, None] * unit[None], flat, is_curved.sum(dtype=values.dtype)


def _rests_on(effects: Num, directions: Num) -> Num:
    """For each row of `effects`, whether it moves along any of these unit directions."""
    effects = _unit_rows(detached(effects))[0]
    return (matmul(effects, directions) ** 2).sum(axis=1) > VERDICT.flat_share


def _unit_rows(matrix: Num) -> tuple[Num, Num]:
    """The rows with a largest entry of 1, so that no square overflows, and their divisors."""
    sizes = detached(magnitude(matrix).max(axis=1))
    sizes = namespace(sizes).where(sizes > 0, sizes, 1)
    return matrix / sizes[:, None], sizes


def _lost_to_leverage(problem: Problem, spread: Num, effects: Num, dof: Num) -> tuple[Num, Num]:
    """The covariance that the rows' own gradients cannot show, and each entry's degrees of freedom.

    A fit absorbs the share h of a row's variance, for its leverage h: all of it, if the row is
    alone in its group. That share is restored from the variance pooled over the rows, which least
    squares uses for all of it. The degrees of freedom are Satterthwaite's.
    """
    weights, metric = problem.rows.shares(), problem.metric()
    xp = namespace(spread, metric.total)
    leverage = xp.clip(weights * metric.rows.sum(axis=1) / metric.size, 0, 1)
    lost, shown = (problem.metric(weights * share).total for share in (leverage, 1 - leverage))
    # The noise of a scale differs from that of a location, on which the small groups mostly act.
    trust = xp.linalg.inv(np.eye(len(lost), dtype=lost.dtype) + metric.scales)
    scatter = matmul(metric.total, matmul(spread, metric.total))
    pooled = (trust * scatter).sum() / (trust * shown).sum()
    lost = xp.where(xp.isfinite(pooled), pooled, 0) * lost / metric.size**2  # the basis is white

    directions = _unit_rows(effects)[0]
    along = problem.in_basis(matmul(problem.basis, directions.T))
    parts = weights[:, None] ** 2 * magnitude(along.metric().rows)
    parts = parts / xp.where(parts.sum(axis=0) > 0, parts.sum(axis=0), 1)[None]
    own = (parts**2 * (1 - leverage)[:, None]).sum(axis=0)
    borrowed = (parts * leverage[:, None]).sum(axis=0)
    entry_dof = 1 / xp.maximum(own + borrowed**2 / dof, 1 / dof)
    return matmul(effects, matmul(lost, effects.T)), xp.maximum(entry_dof, 1)

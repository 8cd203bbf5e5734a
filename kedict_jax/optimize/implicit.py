"""The derivative of a minimiser, by the implicit function theorem.

Where F(u, θ) = 0 defines u, du = −(∂F/∂u)⁻¹ (∂F/∂θ) dθ, however the search reached it.
`jax.lax.custom_root` would trace this rule at once, which fails for a loss that has no second
derivative even if nobody asks for one.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from kedict_jax.linalg.dense import matmul
from kedict_jax.optimize.objective import Objective, largest
from kedict_jax.optimize.search import Outcome
from kedict_jax.runtime.conditions import nan_unless
from kedict_jax.runtime.derivatives import batched_like, partial_jvp, with_derivative_of
from kedict_jax.runtime.per_device import axes_of, varied
from kedict_jax.runtime.staging import detached, nans_allowed
from kedict_jax.runtime.tracing import is_direct_call, with_explicit_constants
from kedict_jax.runtime.types import Flag, Num, Tree

_LARGEST_DENSE_SYSTEM = 1024
_COLUMNS_AT_ONCE = 16


def _solve(product: Callable[[Array], Array], right: Array) -> Array:
    """A solution of product(x) = right, or NaN. Redundant coordinates make the matrix singular."""
    eps = float(jnp.finfo(right.dtype).eps)
    if len(right) > _LARGEST_DENSE_SYSTEM:
        unit = jnp.ones_like(right)
        solution = jax.scipy.sparse.linalg.cg(product, right, tol=eps**0.6)[0]
    else:
        identity = varied(jnp.eye(len(right), dtype=right.dtype), axes_of(right))
        matrix = jax.lax.map(product, identity, batch_size=_COLUMNS_AT_ONCE).T
        diagonal = jnp.abs(jnp.diagonal(matrix))
        unit = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
        inverse = jnp.linalg.pinv(matrix * jnp.outer(unit, unit), rtol=eps**0.75)
        solution = unit * matmul(inverse, unit * right)
    residual = unit * (product(solution) - right)
    return nan_unless(largest(residual) <= eps**0.25 * largest(unit * right), solution)


def implicit_root(equations: Callable[[Array], Array], root: Array, holds: Flag) -> Array:
    """`root`, with its derivatives in all that `equations` closes over; NaN unless it `holds`."""
    if not root.size:
        return root
    residual, constants = with_explicit_constants(equations, root)

    @jax.custom_jvp
    def solved(root: Array, holds: Flag, constants: list[Num]) -> Array:
        return batched_like(holds, root)

    @functools.partial(solved.defjvp, symbolic_zeros=True)
    def _(primals: Tree, tangents: Tree) -> tuple[Array, Array]:
        u, (_, holds, constants) = solved(*primals), primals
        if all(isinstance(step, SymbolicZero) for step in tangents[2]):
            return u, jnp.zeros_like(u)
        _, push = partial_jvp(functools.partial(residual, u), (constants,), (tangents[2],))
        product = jax.linearize(lambda v: residual(v, constants), u)[1]
        return u, nan_unless(holds, -jax.lax.custom_linear_solve(product, push, _solve, _solve))

    return solved(root, holds, constants)


def expected_loss(objective: Objective, position: Num, outcome: Outcome) -> Num:
    """The loss; for a stochastic one, its mean over the keys of the steps that were averaged."""
    if objective.key is None:
        return objective(position)
    steps = len(outcome.history) - 1
    averaged = jnp.arange(steps // 2, steps + 1, dtype=np.int32)
    return jnp.mean(jax.lax.map(jax.checkpoint(lambda i: objective(position, i)), averaged))


def centred_on(objective: Objective, outcome: Outcome) -> tuple[Objective, Num]:
    """The objective with coordinates around the outcome, and their origin.

    A value that the loss ignores stays at its start, so the centre takes the start's derivative.
    """
    centred = objective.at(with_derivative_of(outcome.values, objective.parameters.values))
    return centred, centred.parameters.origin


def outcome_at(objective: Objective, position: Num, outcome: Outcome) -> Outcome:
    """The outcome with the derivatives of a position. The path to it has none, so those are NaN."""
    values = objective.parameters.constrain(position).values
    loss = with_derivative_of(outcome.loss, expected_loss(objective, position, outcome))
    history = with_derivative_of(outcome.history, jnp.full_like(outcome.history, np.nan) * loss)
    values = with_derivative_of(outcome.values, values)
    return outcome._replace(values=values, loss=loss, history=history)


def differentiable(objective: Objective, outcome: Outcome) -> Outcome:
    """The outcome of a search, with its derivatives in all that the loss depends on."""
    if is_direct_call():
        return outcome
    with nans_allowed():
        return objective.loss.compile(_differentiable)(objective, outcome)


def _differentiable(objective: Objective, outcome: Outcome) -> Outcome:
    centred, origin = centred_on(objective, outcome)
    gradient = jax.grad(lambda shift: expected_loss(centred, origin + shift, outcome))
    zero = varied(jnp.zeros_like(detached(origin)), axes_of(outcome))
    shift = implicit_root(gradient, zero, outcome.converged)
    return outcome_at(centred, origin + shift, outcome)

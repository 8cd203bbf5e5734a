"""Any optax optimiser as a solver."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from kedict_jax.optimize.objective import Objective, Point
from kedict_jax.optimize.parameters import flattened
from kedict_jax.runtime.precision import float_type
from kedict_jax.runtime.staging import detached, to_host
from kedict_jax.runtime.trees import Packed
from kedict_jax.runtime.types import Index, Num, Tree

if TYPE_CHECKING:
    import optax


@dataclass(frozen=True)
class OptaxSolver:
    """The optimiser sees coordinates shaped like the model, with None for the fixed leaves."""

    rule: "optax.GradientTransformation"
    objective: Objective
    evaluate: Callable[..., Point]

    descends = False
    patience = 20  # steps without progress that end a search, since momentum stalls on its way

    def init(self, point: Point) -> Tree:
        return self.objective.loss.compile(_init)(self.rule, self.objective, point)

    def advance(self, point: Point, state: Tree, step: Index) -> tuple[Num, Tree]:
        """The next position and state."""
        update = self.objective.loss.compile(_update)
        position, state = detached(update(self.rule, self.objective, point, state, step))
        return to_host(position, np.inf), state

    def step(self, point: Point, state: Tree) -> tuple[Point, Tree]:
        position, state = self.advance(point, state, np.int32(0))
        return self.evaluate(position), state


@functools.lru_cache(maxsize=16)  # one object for each length shares its compiled update
def decaying_adam(steps: int) -> "optax.GradientTransformation":
    """The default for a stochastic loss. Its tiny `eps` makes it blind to the loss's units."""
    import optax  # slow to import

    schedule = optax.cosine_decay_schedule(0.1, max(steps, 1), alpha=0.02)
    return optax.adam(schedule, b2=0.99, eps=1e-30)


def _like_model(objective: Objective, vector: Num) -> Tree:
    parameters = objective.parameters
    leaves = map(jnp.atleast_1d, parameters.split(vector))  # some optimisers take no scalars
    return parameters.with_leaves(leaves, parameters.blanks).model


@jax.numpy_dtype_promotion("standard")  # optax mixes its counters with floats
def _init(
    rule: "optax.GradientTransformation", objective: Objective, point: Point
) -> tuple[Packed[Tree], Tree]:
    """The optimiser's state, beside the slow weights that a lookahead optimiser keeps."""
    import optax

    coordinates = _like_model(objective, point.position)
    inner = rule.init(coordinates)
    state = Packed(inner), coordinates if isinstance(inner, optax.LookaheadState) else None
    if float_type(state) == point.position.dtype:
        return state
    # optax starts some of its state in the default dtype, which a float32 step then changes.
    later = jax.eval_shape(lambda: _update(rule, objective, point, state, np.int32(0))[1])
    return jax.tree.map(lambda now, then: jnp.asarray(now, then.dtype), state, later)


@jax.numpy_dtype_promotion("standard")
def _update(
    rule: "optax.GradientTransformation",
    objective: Objective,
    point: Point,
    state: tuple[Packed[Tree], Tree],
    step: Index,
) -> tuple[Num, tuple[Packed[Tree], Tree]]:
    import optax

    def loss(coordinates: Tree) -> Num:
        position = flattened(jax.tree.leaves(coordinates))
        return objective(position, step).astype(position.dtype)

    inner, slow = state
    fast, gradient = (_like_model(objective, v) for v in (point.position, point.gradient))
    weights = fast if slow is None else optax.LookaheadParams(fast, slow)
    update = optax.with_extra_args_support(rule).update
    value = point.loss.astype(point.position.dtype)
    updates, inner = _with_accepted_extras(
        functools.partial(update, gradient, inner.unpack(), weights),
        {"value": value, "grad": gradient, "value_fn": loss},
        {"obj_fn": loss},
        {"grad_fn": lambda coordinates, _: jax.grad(loss)(coordinates)},
    )
    weights = optax.apply_updates(weights, updates)
    fast, slow = (weights, None) if slow is None else weights
    return flattened(jax.tree.leaves(fast)), (Packed(inner), slow)


def _with_accepted_extras(update: Callable[..., Tree], *offers: dict[str, Tree]) -> Tree:
    """Optimisers ask for the loss under several names, and some refuse the others."""
    refusals = []
    for extras in offers:
        try:
            return update(**extras)
        except (TypeError, ValueError) as refusal:
            refusals.append(refusal)
    raise refusals[0]

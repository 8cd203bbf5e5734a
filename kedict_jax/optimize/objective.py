"""A loss as a function of free coordinates, and the compiled pieces that evaluate it."""

import functools
import weakref
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from kedict_jax.core.pytree import Pytree, rebuilt
from kedict_jax.optimize.parameters import Parameters
from kedict_jax.runtime.closures import with_closures
from kedict_jax.runtime.functions import with_detached_functions
from kedict_jax.runtime.jit import SMALL_PROGRAM, jit
from kedict_jax.runtime.staging import detached, magnitude, namespace
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.trees import Packed
from kedict_jax.runtime.types import Flag, Index, Num, Tree

_SMALL_STEP = SMALL_PROGRAM // 3  # a search repeats its pieces, so optimising them pays sooner


@jax.tree_util.register_pytree_node_class
class Loss:
    """`function(model, *args)`, with its compiled pieces. They are freed when it is."""

    def __init__(self, function: Callable[..., Num]) -> None:
        self.function = jit(function)  # traced once for all the pieces
        self.compile = functools.cache(functools.partial(jit, small=_SMALL_STEP))

    def tree_flatten(self) -> tuple[tuple[()], weakref.ref["Loss"]]:
        return (), weakref.ref(self)  # JAX's caches would keep a strong reference for ever

    @classmethod
    def tree_unflatten(cls, reference: Callable[[], "Loss"], _: object) -> "Loss":
        return reference()


class Point(NamedTuple):
    """Free coordinates, the loss and its gradient there, and the parameters' own values."""

    position: Num
    loss: Num
    gradient: Num
    values: Num

    @property
    def steepness(self) -> Num:
        return largest(self.gradient)

    @property
    def is_finite(self) -> Flag:
        return (magnitude(self.loss) < np.inf) & (self.steepness + largest(self.position) < np.inf)


def largest(vector: Num) -> Num:
    return magnitude(vector).max(initial=0)


def dot(first: Num, second: Num) -> Num:
    return (first * second).sum()


class Objective(Pytree):
    """`loss(model, *args)`, or with a `key` `loss(model, key, *args)`, keyed by the step."""

    loss: Loss
    parameters: Parameters
    args: tuple[Tree, ...] = ()
    key: Array | None = None

    def at(self, values: Num) -> "Objective":
        """The same objective, with its coordinates centred on other values."""
        return rebuilt(self, parameters=self.parameters.at(values))

    def __call__(self, position: Num, step: Index = 0) -> Num:
        noise = () if self.key is None else (jax.random.fold_in(self.key, step),)
        return self.loss.function(self.parameters.constrain(position).model, *noise, *self.args)

    def evaluator(self) -> Callable[..., Point]:
        """The function from a position, and for a stochastic loss a step, to a `Point`."""
        piece, first_step = self.loss.compile(_value_and_gradient), np.int32(0)
        kept: list[Packed[Objective]] = []  # with its functions traced, for the later steps

        def begin(inputs: tuple[Objective, Num, Index]) -> Tree:
            found = piece(packed := Packed(inputs[0]), *inputs[1:])
            if not is_traced(packed):
                kept.append(packed)
            return found

        def evaluate(position: Num, step: Index = first_step) -> Point:
            if kept:
                found = detached(piece(kept[0], position, step))
            else:
                inputs = with_detached_functions(self), position, step
                found = detached(with_closures(begin, inputs, weakref.ref(piece)))
            if not is_traced(found[0]):
                found = np.asarray(found[0])[()], np.asarray(found[1]), np.asarray(found[2])
            return Point(namespace(*found).asarray(position), *found)

        return evaluate


def _value_and_gradient(
    packed: Packed[Objective], position: Num, step: Array
) -> tuple[Num, Num, Num]:
    objective = packed.unpack()
    loss, gradient = jax.value_and_grad(objective)(position, step)
    return loss, gradient, objective.parameters.constrain(position).values

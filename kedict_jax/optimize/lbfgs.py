"""Limited-memory BFGS. optax has one too, but it cannot run on the host without compiling."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kedict_jax.optimize.line_search import line_search
from kedict_jax.optimize.objective import Point, dot
from kedict_jax.runtime.staging import fori_loop, namespace, select, with_row
from kedict_jax.runtime.types import Index, Num

_MEMORY = 20


class Memory(NamedTuple):
    """The latest `length` steps and changes of gradient, newest first.

    Gradients are divided by `unit`, so that the loss's own units cannot overflow their squares.
    """

    steps: Num
    changes: Num
    length: Index
    unit: Num


@dataclass(frozen=True)
class LBFGS:
    evaluate: Callable[[Num], Point]

    descends = True
    patience = 2  # steps without progress that end a search: one with its memory and one without

    def init(self, point: Point) -> Memory:
        blank = np.zeros((_MEMORY, len(point.position)), point.position.dtype)
        return Memory(blank, blank, np.int32(0), point.steepness)

    def step(self, point: Point, memory: Memory) -> tuple[Point, Memory]:
        new = line_search(self.evaluate, point, direction(point, memory))
        return new, remembered(memory, point, new)


def primed(point: Point, curvature: Num) -> Memory:
    """The memory of a loss whose Hessian is `curvature` times the identity."""
    steps = np.zeros((_MEMORY, len(point.position)), point.position.dtype)
    steps[0] = 1
    steps = namespace(point.gradient, curvature).asarray(steps)
    return Memory(steps, steps, np.int32(1), curvature)


def remembered(memory: Memory, point: Point, new: Point) -> Memory:
    step, change = new.position - point.position, (new.gradient - point.gradient) / memory.unit
    xp = namespace(step)
    extended = Memory(
        xp.concatenate([step[None], memory.steps[:-1]]),
        xp.concatenate([change[None], memory.changes[:-1]]),
        xp.minimum(memory.length + 1, _MEMORY),
        memory.unit,
    )
    # A step that found no curvature discredits the memory, and the next follows the gradient.
    return select(dot(step, change) > 0, extended, memory._replace(length=np.int32(0)))


def direction(point: Point, memory: Memory) -> Num:
    """The two-loop recursion. With no memory, the gradient scaled to a largest entry of 1."""
    steps, changes, length, unit = memory
    curvatures = (steps * changes).sum(axis=1)

    def backward(i: Index, state: tuple[Num, Num]) -> tuple[Num, Num]:
        vector, shares = state
        share = dot(steps[i], vector) / curvatures[i]
        return vector - share * changes[i], with_row(shares, i, share)

    def forward(j: Index, vector: Num) -> Num:
        i = length - 1 - j
        return vector + (shares[i] - dot(changes[i], vector) / curvatures[i]) * steps[i]

    blank: Num = np.zeros(_MEMORY, steps.dtype)
    vector, shares = fori_loop(length, backward, (-point.gradient / unit, blank))
    scale = select(length > 0, curvatures[0] / dot(changes[0], changes[0]), unit / point.steepness)
    return fori_loop(length, forward, scale * vector)

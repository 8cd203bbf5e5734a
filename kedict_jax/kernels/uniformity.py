"""The kernels behind the classical measures of a point set's uniformity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.fields import static
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.checks import in_unit_cube
from kedict_jax.special.elementary import multiply_over_coordinates, right_abs


class Form(NamedTuple):
    """g(x) + g(y) − gap |x − y| + square (x − y)², for g(x) = level + fold |x − ½| + slope x."""

    level: float
    fold: float
    slope: float
    gap: float
    square: float


FORMS = {
    "centered": Form(1 / 2, 1 / 2, 0, 1 / 2, 0),
    "wrap-around": Form(3 / 4, 0, 0, 1, 1),
    "mixture": Form(15 / 16, -1 / 4, 0, 3 / 4, 1 / 2),
    "l2-star": Form(1 / 2, 0, -1 / 2, 1 / 2, 0),
}


class Discrepancy(Kernel):
    """The kernel on [0, 1]^d whose `mmd2` against the unit cube is a squared discrepancy.

    `kind` is "centered", "wrap-around", "mixture" or "l2-star". `scipy.stats.qmc.discrepancy`
    gives the same number, except that it takes the root of the last.
    """

    kind: str = static(default="centered")

    is_differentiable = False

    def validate(self) -> None:
        if self.kind not in FORMS:
            raise ValueError(f"Discrepancy: kind must be one of {list(FORMS)}, got {self.kind!r}")

    def _own_term(self, x: Array) -> Array:
        form = FORMS[self.kind]
        return form.level + form.fold * right_abs(x - 0.5) + form.slope * x

    def features(self, x: Array) -> tuple[Array, Array]:
        x = in_unit_cube(self, x)
        return x, self._own_term(x)

    def evaluate(self, x: tuple[Array, Array], y: tuple[Array, Array]) -> Array:
        form = FORMS[self.kind]

        def factor(a: Array, own_a: Array, b: Array, own_b: Array) -> Array:
            gap = jnp.abs(a - b)
            return (
                own_a + own_b + gap * (form.square * gap - form.gap if form.square else -form.gap)
            )

        return multiply_over_coordinates(factor, *x, *y)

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

    def unary(self, x: Array) -> Array:
        """g(x)."""
        return self.level + self.fold * right_abs(x - 0.5) + self.slope * x

    def factor(self, a: Array, g_a: Array, b: Array, g_b: Array) -> Array:
        """The form at a and b, given g at both."""
        distance = jnp.abs(a - b)
        rate = self.square * distance - self.gap if self.square else -self.gap
        return g_a + g_b + distance * rate


FORMS = {
    "centered": Form(1 / 2, 1 / 2, 0, 1 / 2, 0),
    "wrap-around": Form(3 / 4, 0, 0, 1, 1),
    "mixture": Form(15 / 16, -1 / 4, 0, 3 / 4, 1 / 2),
    "l2-star": Form(1 / 2, 0, -1 / 2, 1 / 2, 0),
}


class Discrepancy(Kernel):
    """The kernel on the unit cube whose `mmd2` against that cube is a squared discrepancy.

    With a = |x − ½|, b = |y − ½| and t = |x − y|, it is the product over coordinates of:

    - "centered": 1 + (a + b − t) / 2
    - "wrap-around": 3/2 − t (1 − t)
    - "mixture": 15/8 − (a + b) / 4 − 3t/4 + t²/2
    - "l2-star": 1 − max(x, y)

    `scipy.stats.qmc.discrepancy` gives the same `mmd2`, except that it takes the root of the last.

    Args:
        kind: One of those four names.

    Raises:
        ValueError: If `kind` is unknown, or a call has points outside the cube.

    Examples:
        >>> print(f"{Discrepancy('wrap-around')(0.25, 0.75):.4f}")
        1.2500
    """

    kind: str = static(default="centered")

    is_differentiable = False

    def validate(self) -> None:
        if self.kind not in FORMS:
            raise ValueError(f"Discrepancy: kind must be one of {list(FORMS)}, got {self.kind!r}")

    def corners(self, x: Array) -> Array:
        return jnp.append(x, 0.5)

    def features(self, x: Array) -> tuple[Array, Array]:
        x = in_unit_cube(self, x)
        return x, FORMS[self.kind].unary(x)

    def evaluate(self, x: tuple[Array, Array], y: tuple[Array, Array]) -> Array:
        return multiply_over_coordinates(FORMS[self.kind].factor, *x, *y)

"""The kernel of the energy distance."""

import jax.numpy as jnp
from jax import Array

from kedict_jax.kernels.base import Kernel
from kedict_jax.special.elementary import safe_sqrt, sum_over_coordinates


def norm(x: Array) -> Array:
    return safe_sqrt(sum_over_coordinates(jnp.square, x))


class Energy(Kernel):
    """‖x‖ + ‖y‖ − ‖x − y‖, in any dimension.

    Its `mmd2` is the energy distance 2 E‖X − Y‖ − E‖X − X′‖ − E‖Y − Y′‖.

    Examples:
        >>> print(f"{Energy()([3, 0], [0, 4]):.4f}")
        2.0000
    """

    is_differentiable = False

    def corners(self, x: Array) -> Array:
        return jnp.append(x, 0)

    def increments(self, centre: Array) -> Kernel:
        return self

    def features(self, x: Array) -> tuple[Array, Array]:
        return x, norm(x)

    def evaluate(self, x: tuple[Array, Array], y: tuple[Array, Array]) -> Array:
        return x[1] + y[1] - safe_sqrt(sum_over_coordinates(lambda a, b: (a - b) ** 2, x[0], y[0]))

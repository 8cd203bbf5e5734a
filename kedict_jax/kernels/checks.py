"""Checks of the points that a kernel is given."""

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape
from kedict_jax.kernels.base import Kernel
from kedict_jax.runtime.conditions import require


def check_per_coordinate(kernel: Kernel, name: str, shape: Shape) -> None:
    """For a parameter that is a scalar or has one value for each coordinate."""
    found = getattr(kernel, name).shape
    if found not in ((), shape):
        raise ValueError(
            f"{type(kernel).__name__}: {name} has shape {found}, but the points have shape {shape}"
        )


def check_dimension(kernel: Kernel, dim: int, shape: Shape, advice: str = "") -> None:
    """Raise a ValueError, which ends with `advice`, unless the points have shape (dim,)."""
    if shape != (dim,):
        raise ValueError(
            f"{type(kernel).__name__} takes points of shape {(dim,)}, got shape {shape}{advice}"
        )


def in_unit_cube(kernel: Kernel, x: Array) -> Array:
    """x itself, under a run-time check that it lies in the unit cube."""
    message = f"{type(kernel).__name__}: points and boxes must lie in [0, 1]."
    return require(~jnp.any((x < 0) | (x > 1)), x, ValueError, message)


class OnLine(Kernel):
    """A kernel of scalar points."""

    def check_points(self, shape: Shape) -> None:
        check_dimension(self, 1, shape, f": use Separable({type(self).__name__}(...))")

"""Matrix-valued kernels."""

from typing import Any

from jax import Array

from kedict_jax.core.arrays import Shape
from kedict_jax.core.fields import positive_semi_definite
from kedict_jax.core.types import Parameter
from kedict_jax.kernels.base import Wrapper, check_is_kernel


class Coregional(Wrapper):
    """The matrix-valued kernel K(x, y) B, for T outputs with a (T, T) covariance B.

    Every result gains two last axes of length T.
    """

    B: Parameter = positive_semi_definite()

    def validate(self) -> None:
        check_is_kernel(self.kernel, scalar_for="Coregional")

    @property
    def output_shape(self) -> Shape:
        return self.B.shape

    def evaluate(self, x: Any, y: Any) -> Array:
        return self.kernel.evaluate(x, y) * self.B

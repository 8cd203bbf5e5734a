"""Matrix-valued kernels."""

from jax import Array

from kedict_jax.core.arrays import Shape
from kedict_jax.core.fields import positive_semi_definite
from kedict_jax.core.types import Parameter
from kedict_jax.kernels.base import Features, Wrapper, check_is_kernel


class Coregional(Wrapper):
    """The matrix-valued kernel K(x, y) B, for T correlated outputs.

    Every result gains two last axes of length T.

    Args:
        kernel: A scalar-valued kernel K.
        B: The (T, T) covariance between the outputs.

    Raises:
        ValueError: If `kernel` is matrix-valued, or B is not symmetric positive semi-definite.

    Examples:
        >>> Coregional(kernels.Linear(), [[2, 1], [1, 2]])(1.0, 3.0).tolist()
        [[6.0, 3.0], [3.0, 6.0]]
    """

    B: Parameter = positive_semi_definite()

    def validate(self) -> None:
        check_is_kernel(self.kernel, scalar_for="Coregional")

    @property
    def output_shape(self) -> Shape:
        return self.B.shape

    def evaluate(self, x: Features, y: Features) -> Array:
        return self.kernel.evaluate(x, y) * self.B

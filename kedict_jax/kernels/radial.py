"""Kernels that depend on the scaled distance between two points."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape, as_float, common_shape
from kedict_jax.core.fields import positive, positive_definite
from kedict_jax.kernels.base import Kernel, check_per_coordinate
from kedict_jax.numerics.elementary import squared_distance
from kedict_jax.numerics.exponential import decay
from kedict_jax.numerics.linalg import matmul, whitener


class Radial(Kernel):
    """f(r²), where r = ‖(x − y) / lengthscale‖. Subclasses declare `lengthscale`."""

    def _of_squared_radius(self, q: Array) -> Array:
        raise NotImplementedError

    @property
    def _scale(self) -> Array:
        return vars(self)["lengthscale"]

    def _squared_radius(self, x: Array, y: Array) -> Array:
        return squared_distance(x, y, self._scale)

    def validate(self) -> dict[str, Any] | None:
        common_shape(lengthscale=self._scale)
        return None

    def check_points(self, shape: Shape) -> None:
        check_per_coordinate(self, "lengthscale", shape)

    def evaluate(self, x: Array, y: Array) -> Array:
        return self._of_squared_radius(self._squared_radius(x, y))


class ExpQuad(Radial):
    """The Gaussian kernel exp(−‖(x − y) / ℓ‖² / 2), or exp(−(x − y)ᵀ Λ⁻¹ (x − y) / 2).

    `lengthscale` is a scalar (default 1) or one value for each coordinate. `matrix` is Λ, in
    squared units: Λ = diag(ℓ²) gives the same kernel.
    """

    lengthscale: Array = positive(None)
    matrix: Array = positive_definite(None, kw_only=True)

    def validate(self) -> dict[str, Any] | None:
        if self.matrix is not None:
            if self.lengthscale is not None:
                raise ValueError("ExpQuad: give lengthscale or matrix, not both")
            return None
        if self.lengthscale is None:
            return {"lengthscale": as_float(1.0, "lengthscale")}
        return super().validate()

    def check_points(self, shape: Shape) -> None:
        if self.matrix is None:
            super().check_points(shape)
        elif self.matrix.shape != shape * 2:
            raise ValueError(
                f"ExpQuad: matrix has shape {self.matrix.shape}, but the points have shape {shape}"
            )

    def _as_matrix(self, dim: int) -> Array:
        if self.matrix is None:
            return jnp.diag(jnp.broadcast_to(self.lengthscale**2, (dim,)))
        return self.matrix

    def _squared_radius(self, x: Array, y: Array) -> Array:
        if self.matrix is None:
            return super()._squared_radius(x, y)
        return jnp.sum(matmul(whitener(self.matrix), x - y) ** 2)

    def _of_squared_radius(self, q: Array) -> Array:
        return decay(0.5 * q)

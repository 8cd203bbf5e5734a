"""Kernels that depend on the scaled distance between two points."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape, as_float, common_shape
from kedict_jax.core.fields import positive, positive_definite, static
from kedict_jax.core.staging import is_traced
from kedict_jax.kernels.base import Kernel, check_per_coordinate, check_scalar
from kedict_jax.numerics.elementary import squared_distance, sum_over_coordinates
from kedict_jax.numerics.exponential import decay, halving, log
from kedict_jax.numerics.linalg import matmul, whitener
from kedict_jax.numerics.matern import MaternProfile
from kedict_jax.numerics.profiles import Profile, of_square
from kedict_jax.numerics.wendland import FACTORS, WendlandProfile

MAX_NU = 15.5
_HALF_HEIGHT = math.sqrt(2 * math.log(2))  # the r at which ExpQuad is 1/2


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

    def _stein(self, x: Array, y: Array, score_x: Array, score_y: Array) -> Array:
        if self._scale is None:
            return super()._stein(x, y, score_x, score_y)
        precision = self._scale**-2
        q = self._squared_radius(x, y)
        value, slope, curvature = self._with_derivatives(q)
        aligned = sum_over_coordinates(jnp.multiply, score_x, score_y)
        drift = sum_over_coordinates(
            lambda a, b, s, t, p: (a - b) * p * (t - s), x, y, score_x, score_y, precision
        )
        bend = squared_distance(x, y, self._scale**2) if precision.ndim else q * precision
        trace = jnp.sum(jnp.broadcast_to(precision, x.shape))
        return value * aligned + 2 * slope * (drift - trace) - 4 * curvature * bend

    def _with_derivatives(self, q: Array) -> tuple[Array, Array, Array]:
        def with_slope(q: Array) -> tuple[Array, Array]:
            return jax.jvp(self._of_squared_radius, (q,), (jnp.ones_like(q),))

        (value, slope), (_, curvature) = jax.jvp(with_slope, (q,), (jnp.ones_like(q),))
        return value, slope, curvature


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
        return halving(q * _HALF_HEIGHT**-2)

    def evaluate(self, x: Array, y: Array) -> Array:
        if self.matrix is not None:
            return super().evaluate(x, y)
        return halving(squared_distance(x, y, _HALF_HEIGHT * self.lengthscale))


class IMQ(Radial):
    """The inverse multiquadric, or rational quadratic, kernel (1 + ‖(x − y) / ℓ‖²)^(−beta)."""

    lengthscale: Array = positive(1.0)
    beta: Array = positive(0.5)

    def validate(self) -> None:
        super().validate()
        check_scalar(self, "beta")

    def _of_squared_radius(self, q: Array) -> Array:
        return decay(self.beta * log(1 + q))

    def _with_derivatives(self, q: Array) -> tuple[Array, Array, Array]:
        value, inverse = self._of_squared_radius(q), 1 / (1 + q)
        slope = -self.beta * value * inverse
        return value, slope, -(self.beta + 1) * slope * inverse


class Profiled(Radial):
    """A radial kernel whose embeddings on the line all follow from its profile."""

    @property
    def _profile(self) -> Profile:
        raise NotImplementedError

    @property
    def is_differentiable(self) -> bool:
        return not any(self._profile.knots.values())

    def _of_squared_radius(self, q: Array) -> Array:
        return of_square(self._profile, q, 0)


def _setting(value: Any) -> float | None:
    """A concrete number as a float, and anything else as None."""
    if getattr(value, "shape", None) == () and not is_traced(value):
        value = value.item()
    return float(value) if isinstance(value, numbers.Real) else None


class Matern(Profiled):
    """The Matérn kernel 2^(1−ν) u^ν K_ν(u) / Γ(ν), in u = √(2ν) ‖(x − y) / ℓ‖.

    `nu` is static: one of 0.5, 1.5, ..., 15.5.
    """

    nu: float = static()
    lengthscale: Array = positive(1.0)

    def validate(self) -> dict[str, Any]:
        super().validate()
        nu = _setting(self.nu)
        if nu is None or nu % 1 != 0.5 or not 0 < nu <= MAX_NU:
            raise ValueError(
                f"Matern: nu must be a concrete half-integer from 0.5 to {MAX_NU}, got "
                f"{self.nu!r}; ExpQuad is the limit of large nu"
            )
        return {"nu": nu}

    @property
    def _profile(self) -> Profile:
        return MaternProfile(int(self.nu))


class Wendland(Profiled):
    """A kernel on the line that is zero from t = |x − y| / ℓ = 1 on.

    Orders 0, 2 and 4 are 1 − t, (1 − t)³ (3t + 1) and (1 − t)⁵ (8t² + 5t + 1).
    """

    order: int = static()
    lengthscale: Array = positive(1.0)

    def validate(self) -> dict[str, Any]:
        super().validate()
        if _setting(self.order) not in FACTORS:
            raise ValueError(f"Wendland: order must be a concrete 0, 2 or 4, got {self.order!r}")
        return {"order": int(self.order)}

    def check_points(self, shape: Shape) -> None:
        if shape != (1,):
            raise ValueError(
                f"Wendland is positive definite in one dimension, but the points have shape "
                f"{shape}: use Separable(Wendland(...))"
            )
        super().check_points(shape)

    @property
    def _profile(self) -> Profile:
        return WendlandProfile(self.order)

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
from kedict_jax.core.types import OptionalParameter, Parameter
from kedict_jax.integrals.matern import MaternProfile
from kedict_jax.integrals.profiles import Profile, of_square
from kedict_jax.integrals.wendland import FACTORS, WendlandProfile
from kedict_jax.kernels.base import Kernel, check_scalar
from kedict_jax.kernels.checks import check_per_coordinate
from kedict_jax.linalg.dense import matmul, whitener
from kedict_jax.special.elementary import squared_distance, sum_over_coordinates
from kedict_jax.special.exponential import exp2_neg, exp_neg, log

MAX_NU = 15.5
_HALF_HEIGHT = math.sqrt(2 * math.log(2))  # the r at which ExpQuad is 1/2


class Radial(Kernel):
    """f(r²), where r = ‖(x − y) / lengthscale‖. Subclasses declare `lengthscale`."""

    def of_squared_radius(self, q: Array) -> Array:
        raise NotImplementedError

    @property
    def radial_scale(self) -> Array:
        return vars(self)["lengthscale"]

    def squared_radius(self, x: Array, y: Array) -> Array:
        return squared_distance(x, y, self.radial_scale)

    def validate(self) -> dict[str, Any] | None:
        common_shape(lengthscale=self.radial_scale)
        return None

    def check_points(self, shape: Shape) -> None:
        check_per_coordinate(self, "lengthscale", shape)

    def evaluate(self, x: Array, y: Array) -> Array:
        return self.of_squared_radius(self.squared_radius(x, y))

    def stein_value(self, x: Array, y: Array, score_x: Array, score_y: Array) -> Array:
        if self.radial_scale is None:
            return super().stein_value(x, y, score_x, score_y)
        precision = self.radial_scale**-2
        q = self.squared_radius(x, y)
        value, slope, curvature = self.with_derivatives(q)
        aligned = sum_over_coordinates(jnp.multiply, score_x, score_y)
        drift = sum_over_coordinates(
            lambda a, b, s, t, p: (a - b) * p * (t - s), x, y, score_x, score_y, precision
        )
        bend = squared_distance(x, y, self.radial_scale**2) if precision.ndim else q * precision
        trace = jnp.sum(jnp.broadcast_to(precision, x.shape))
        return value * aligned + 2 * slope * (drift - trace) - 4 * curvature * bend

    def with_derivatives(self, q: Array) -> tuple[Array, Array, Array]:
        def with_slope(q: Array) -> tuple[Array, Array]:
            return jax.jvp(self.of_squared_radius, (q,), (jnp.ones_like(q),))

        (value, slope), (_, curvature) = jax.jvp(with_slope, (q,), (jnp.ones_like(q),))
        return value, slope, curvature


class ExpQuad(Radial):
    """The Gaussian kernel exp(−‖(x − y) / ℓ‖² / 2), or exp(−(x − y)ᵀ Λ⁻¹ (x − y) / 2).

    `lengthscale` is a scalar (default 1) or one value for each coordinate. `matrix` is Λ, in
    squared units: Λ = diag(ℓ²) gives the same kernel.
    """

    lengthscale: OptionalParameter = positive(default=None)
    matrix: OptionalParameter = positive_definite(default=None, kw_only=True)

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

    def as_matrix(self, dim: int) -> Array:
        if self.matrix is None:
            return jnp.diag(jnp.broadcast_to(self.lengthscale**2, (dim,)))
        return self.matrix

    def squared_radius(self, x: Array, y: Array) -> Array:
        if self.matrix is None:
            return super().squared_radius(x, y)
        return jnp.sum(matmul(whitener(self.matrix), x - y) ** 2)

    def of_squared_radius(self, q: Array) -> Array:
        return exp2_neg(q * _HALF_HEIGHT**-2)

    def evaluate(self, x: Array, y: Array) -> Array:
        if self.matrix is not None:
            return super().evaluate(x, y)
        return exp2_neg(squared_distance(x, y, _HALF_HEIGHT * self.lengthscale))


class IMQ(Radial):
    """The inverse multiquadric, or rational quadratic, kernel (1 + ‖(x − y) / ℓ‖²)^(−beta)."""

    lengthscale: Parameter = positive(default=1.0)
    beta: Parameter = positive(default=0.5)

    def validate(self) -> None:
        super().validate()
        check_scalar(self, "beta")

    def of_squared_radius(self, q: Array) -> Array:
        return exp_neg(self.beta * log(1 + q))

    def with_derivatives(self, q: Array) -> tuple[Array, Array, Array]:
        value, inverse = self.of_squared_radius(q), 1 / (1 + q)
        slope = -self.beta * value * inverse
        return value, slope, -(self.beta + 1) * slope * inverse


class ProfileKernel(Radial):
    """A radial kernel whose embeddings on the line all follow from its profile."""

    @property
    def profile(self) -> Profile:
        raise NotImplementedError

    @property
    def is_differentiable(self) -> bool:
        return not any(self.profile.knots.values())

    def of_squared_radius(self, q: Array) -> Array:
        return of_square(self.profile, q, 0)


def _setting(value: Any) -> float | None:
    """A concrete number as a float, and anything else as None."""
    if getattr(value, "shape", None) == () and not is_traced(value):
        value = value.item()
    return float(value) if isinstance(value, numbers.Real) else None


class Matern(ProfileKernel):
    """The Matérn kernel 2^(1−ν) u^ν K_ν(u) / Γ(ν), in u = √(2ν) ‖(x − y) / ℓ‖.

    `nu` is static: one of 0.5, 1.5, ..., 15.5.
    """

    nu: float = static()
    lengthscale: Parameter = positive(default=1.0)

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
    def profile(self) -> Profile:
        return MaternProfile(int(self.nu))


class Wendland(ProfileKernel):
    """A kernel on the line that is zero from t = |x − y| / ℓ = 1 on.

    Orders 0, 2 and 4 are 1 − t, (1 − t)³ (3t + 1) and (1 − t)⁵ (8t² + 5t + 1).
    """

    order: int = static()
    lengthscale: Parameter = positive(default=1.0)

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
    def profile(self) -> Profile:
        return WendlandProfile(self.order)

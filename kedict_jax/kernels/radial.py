"""Kernels that depend on the scaled distance between two points."""

import math
import numbers
from typing import SupportsFloat

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import Shape, as_float, common_shape
from kedict_jax.core.constraints import Positive
from kedict_jax.core.fields import positive, positive_definite, static, static_unless_array
from kedict_jax.core.types import Converted, Count, OptionalParameter, Parameter
from kedict_jax.integrals.matern import MaternProfile
from kedict_jax.integrals.profiles import Profile, of_square
from kedict_jax.integrals.scales import matern, scale_rule
from kedict_jax.integrals.wendland import FACTORS, WendlandProfile
from kedict_jax.kernels.base import Kernel, check_scalar
from kedict_jax.kernels.checks import check_per_coordinate
from kedict_jax.linalg.dense import matmul, whitener
from kedict_jax.runtime.conditions import nan_unless
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.special.elementary import squared_distance, sum_over_coordinates
from kedict_jax.special.exponential import exp2_neg, exp_neg, log1p

MAX_NU = 15.5  # beyond it, a profile's recurrence for means under a Gaussian loses digits
_LEAST_SPAN = 3e4  # the lengthscales of a mixture reach at least this factor from the kernel's
_HALF_WIDTH = math.sqrt(2 * math.log(2))  # the r at which ExpQuad is 1/2


class Radial(Kernel):
    """f(q), for the squared radius q = ‖(x − y) / lengthscale‖².

    A subclass declares `lengthscale` and overrides `of_squared_radius`. It may also override
    `squared_radius`, for another metric, and `with_derivatives`, for speed.
    """

    is_stationary = True

    def of_squared_radius(self, q: Array) -> Array:
        """f(q), elementwise."""
        raise NotImplementedError

    @property
    def radial_scale(self) -> Array:
        """The lengthscale, of shape () or (d,); None for an `ExpQuad` with a `matrix`."""
        return vars(self)["lengthscale"]

    def squared_radius(self, x: Array, y: Array) -> Array:
        """q for two points of shape (d,)."""
        return squared_distance(x, y, self.radial_scale)

    def validate(self) -> dict[str, object] | None:
        common_shape(lengthscale=self.radial_scale)
        return None

    def check_points(self, shape: Shape) -> None:
        check_per_coordinate(self, "lengthscale", shape)

    def evaluate(self, x: Array, y: Array) -> Array:
        return self.of_squared_radius(self.squared_radius(x, y))

    def stein_value(self, x: Array, y: Array, score_x: Array, score_y: Array) -> Array:
        """f s(x)·s(y) + 2 f′ (δ·(s(y) − s(x)) − Σ_i 1/ℓ_i²) − 4 f″ ‖δ‖², for δ = (x − y) / ℓ²."""
        if self.radial_scale is None:
            return super().stein_value(x, y, score_x, score_y)
        precision = self.radial_scale**-2
        q = self.squared_radius(x, y)
        value, slope, curvature = self.with_derivatives(q)
        score_product = sum_over_coordinates(jnp.multiply, score_x, score_y)
        cross_term = sum_over_coordinates(
            lambda a, b, s, t, p: (a - b) * p * (t - s), x, y, score_x, score_y, precision
        )
        # ‖(x − y) / ℓ²‖², which for a scalar ℓ needs no second pass over the coordinates
        square = squared_distance(x, y, self.radial_scale**2) if precision.ndim else q * precision
        trace = jnp.sum(jnp.broadcast_to(precision, x.shape))
        return value * score_product + 2 * slope * (cross_term - trace) - 4 * curvature * square

    def with_derivatives(self, q: Array) -> tuple[Array, Array, Array]:
        """f(q), f′(q) and f″(q)."""

        def with_slope(q: Array) -> tuple[Array, Array]:
            return jax.jvp(self.of_squared_radius, (q,), (jnp.ones_like(q),))

        (value, slope), (_, curvature) = jax.jvp(with_slope, (q,), (jnp.ones_like(q),))
        return value, slope, curvature


class ExpQuad(Radial):
    """The Gaussian kernel exp(−‖(x − y) / ℓ‖² / 2), or exp(−(x − y)ᵀ Λ⁻¹ (x − y) / 2).

    Args:
        lengthscale: ℓ: a scalar, by default 1, or one value for each coordinate.
        matrix: The (d, d) matrix Λ, in squared units: Λ = diag(ℓ²) gives the same kernel.

    Raises:
        ValueError: If both are given, ℓ is not positive, or Λ is not symmetric positive definite.

    Examples:
        >>> print(f"{ExpQuad(2.0)(0.0, 1.0):.4f}")
        0.8825
    """

    lengthscale: OptionalParameter = positive(default=None)
    matrix: OptionalParameter = positive_definite(default=None, kw_only=True)

    def validate(self) -> dict[str, object] | None:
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
        """Λ as a (dim, dim) array, whichever way the kernel was given."""
        if self.matrix is None:
            return jnp.diag(jnp.broadcast_to(self.lengthscale**2, (dim,)))
        return self.matrix

    def squared_radius(self, x: Array, y: Array) -> Array:
        if self.matrix is None:
            return super().squared_radius(x, y)
        return jnp.sum(matmul(whitener(self.matrix), x - y) ** 2)

    def of_squared_radius(self, q: Array) -> Array:
        return exp2_neg(q * _HALF_WIDTH**-2)

    def evaluate(self, x: Array, y: Array) -> Array:
        if self.matrix is not None:
            return super().evaluate(x, y)
        return exp2_neg(squared_distance(x, y, _HALF_WIDTH * self.lengthscale))


class GammaMixture(Radial):
    """A mixture of ExpQuad kernels, whose lengthscale is a function of g ~ Gamma(shape, 1).

    A subclass overrides `gamma_shape` and `expquad_scales`.
    """

    @property
    def gamma_shape(self) -> Array:
        """The scalar shape of the gamma law."""
        raise NotImplementedError

    def expquad_scales(self, log_ratios: Array) -> Array:
        """The lengthscales at these values of log(g / shape), in units of the kernel's own."""
        raise NotImplementedError

    def expquad_terms(self) -> tuple[Array, Array]:
        """Those lengthscales and their weights, in a sum that is exact to rounding."""
        log_ratios, weights = scale_rule(self.gamma_shape)
        # A second derivative takes a lengthscale's cube, which must stay within the dtype's range.
        limit = float(jnp.finfo(weights.dtype).tiny) ** (-1 / 3) / 4
        length = jax.lax.stop_gradient(self.radial_scale)
        low = jnp.minimum(1 / (limit * jnp.min(length)), 1 / _LEAST_SPAN)
        high = jnp.maximum(limit / jnp.max(length), _LEAST_SPAN)
        return jnp.clip(self.expquad_scales(log_ratios), low, high), weights


class IMQ(GammaMixture):
    """The inverse multiquadric, or rational quadratic, kernel (1 + ‖(x − y) / ℓ‖²)^(−β).

    Args:
        lengthscale: ℓ: a scalar, or one value for each coordinate.
        beta: The scalar exponent β.

    Raises:
        ValueError: If a parameter is not positive, or `beta` is not a scalar.

    Examples:
        >>> print(f"{IMQ(1.0)(0.0, 1.0):.4f}")
        0.7071
    """

    lengthscale: Parameter = positive(default=1.0)
    beta: Parameter = positive(default=0.5)

    def validate(self) -> None:
        super().validate()
        check_scalar(self, "beta")

    def of_squared_radius(self, q: Array) -> Array:
        return exp_neg(self.beta * log1p(q))

    @property
    def gamma_shape(self) -> Array:
        return self.beta

    def expquad_scales(self, log_ratios: Array) -> Array:
        return jnp.exp(-log_ratios / 2) / jnp.sqrt(2 * self.beta)

    def with_derivatives(self, q: Array) -> tuple[Array, Array, Array]:
        value, inverse = self.of_squared_radius(q), 1 / (1 + q)
        slope = -self.beta * value * inverse
        return value, slope, -(self.beta + 1) * slope * inverse


class ProfileKernel(Radial):
    """A radial kernel whose embeddings on the line all follow from its profile.

    A subclass declares `lengthscale` and overrides `profile`.
    """

    @property
    def has_profile(self) -> bool:
        """Whether `profile` exists for these parameters."""
        return True

    @property
    def profile(self) -> Profile:
        """The kernel as a function of |x − y| / ℓ, with the integrals that embeddings need."""
        raise NotImplementedError

    @property
    def is_differentiable(self) -> bool:
        return not any(self.profile.knots.values())

    def of_squared_radius(self, q: Array) -> Array:
        return of_square(self.profile, q, 0)


def _concrete_float(value: object) -> float | None:
    """A concrete number as a float, and anything else as None."""
    if isinstance(value, Array | np.ndarray | np.generic) and not (value.ndim or is_traced(value)):
        value = value.item()
    return float(value) if isinstance(value, numbers.Real) else None


class Matern(ProfileKernel, GammaMixture):
    """The Matérn kernel 2^(1−ν) u^ν K_ν(u) / Γ(ν), in u = √(2ν) ‖(x − y) / ℓ‖.

    For half-integer ν this is exp(−u) times a polynomial: 1 for ν = 0.5, and 1 + u for ν = 1.5.
    The settings 0.5, 1.5, ..., 15.5 use that form, which is much the quickest.

    Args:
        nu: The scalar smoothness ν. A Python or NumPy number is a static setting, which `fit`
            leaves alone. A JAX array is a parameter like ℓ, with derivatives.
        lengthscale: ℓ: a scalar, or one value for each coordinate.

    Raises:
        ValueError: If a parameter is not positive and finite, or `nu` is not a scalar.

    Examples:
        >>> print(f"{Matern(1.5, 2.0)(0.0, 1.0):.4f}")
        0.7849
        >>> print(f"{jax.grad(lambda nu: Matern(nu, 2.0)(0.0, 1.0))(1.5):.4f}")
        0.0732
    """

    nu: Converted[Array | float, SupportsFloat] = static_unless_array(Positive())
    lengthscale: Parameter = positive(default=1.0)

    def validate(self) -> dict[str, object] | None:
        super().validate()
        if not self.is_setting("nu"):
            check_scalar(self, "nu")
            return None
        nu = _concrete_float(self.nu)
        if nu is None or not 0 < nu < math.inf:
            raise ValueError(
                f"Matern: nu must be a positive and finite scalar, got {self.nu!r:.80}; ExpQuad is "
                "the limit of large nu"
            )
        return {"nu": nu}

    @property
    def has_profile(self) -> bool:
        return self.is_setting("nu") and bool(self.nu % 1 == 0.5 and self.nu <= MAX_NU)

    @property
    def profile(self) -> Profile:
        if not self.has_profile:
            raise ValueError(f"Matern has a profile for static half-integers up to {MAX_NU} only")
        return MaternProfile(int(self.nu))

    @property
    def is_differentiable(self) -> bool:
        """Whether ν > 1. A traced ν passes, and `with_derivatives` is NaN if it should not have."""
        return is_traced(self.nu) or bool(np.all(np.asarray(self.nu) > 1))

    def of_squared_radius(self, q: Array) -> Array:
        if self.has_profile:
            return super().of_squared_radius(q)
        return matern(jnp.asarray(self.nu, q.dtype), q)

    def with_derivatives(self, q: Array) -> tuple[Array, Array, Array]:
        if self.has_profile:
            return super().with_derivatives(q)
        nu = jnp.asarray(self.nu, q.dtype)
        return nan_unless(nu > 1, (matern(nu, q), matern(nu, q, 1), matern(nu, q, 2)))

    @property
    def gamma_shape(self) -> Array:
        return jnp.asarray(self.nu, self.lengthscale.dtype)

    def expquad_scales(self, log_ratios: Array) -> Array:
        return jnp.exp(log_ratios / 2)


class Wendland(ProfileKernel):
    """A kernel on the line that is zero from t = |x − y| / ℓ = 1 on.

    Before that, orders 0, 2 and 4 are 1 − t, (1 − t)³ (3t + 1) and (1 − t)⁵ (8t² + 5t + 1).

    Args:
        order: The static number of continuous derivatives: 0, 2 or 4.
        lengthscale: ℓ, the radius of the support.

    Raises:
        ValueError: If `order` is traced or not in that list, or ℓ is not positive.

    Examples:
        >>> print(f"{Wendland(2, 2.0)(0.0, 1.0):.4f}")
        0.3125
    """

    order: Count = static()
    lengthscale: Parameter = positive(default=1.0)

    def validate(self) -> dict[str, object]:
        super().validate()
        if _concrete_float(self.order) not in FACTORS:
            raise ValueError(f"Wendland: order must be a concrete 0, 2 or 4, got {self.order!r}")
        return {"order": int(self.order)}

    def check_points(self, shape: Shape) -> None:
        if shape != (1,):
            raise ValueError(
                f"Wendland is positive definite in one dimension, but the points have shape "
                f"{shape}: use Separable(Wendland(...))"
            )
        super().check_points(shape)

    def corners(self, x: Array) -> Array:
        return jnp.concatenate([x - self.lengthscale, x, x + self.lengthscale])

    @property
    def profile(self) -> Profile:
        return WendlandProfile(self.order)

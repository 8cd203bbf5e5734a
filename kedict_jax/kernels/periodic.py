"""The kernels of quasi-Monte Carlo theory, whose mean on the unit cube is 1."""

import math

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape, as_count, common_shape
from kedict_jax.core.fields import between, nonnegative, static
from kedict_jax.core.types import Count, Parameter
from kedict_jax.integrals.dyadic import shared_digit_sum
from kedict_jax.integrals.periodic import TAU, KorobovProfile, bernoulli_term
from kedict_jax.integrals.profiles import tail
from kedict_jax.kernels.base import Kernel, check_scalar
from kedict_jax.kernels.checks import OnLine, check_per_coordinate, in_unit_cube
from kedict_jax.kernels.oscillating import repeated
from kedict_jax.special.elementary import multiply_over_coordinates, right_abs
from kedict_jax.special.trigonometric import cosine_sum


class WeightedProduct(Kernel):
    """Π_i (1 + γ_i η(x_i, y_i)). A subclass declares the `weights` γ and overrides `_eta`."""

    per_coordinate = ("weights",)

    def _eta(self, x: Array, y: Array) -> Array:
        raise NotImplementedError

    @property
    def coordinate_weights(self) -> Array:
        """The weights γ: a scalar, or one for each coordinate."""
        return vars(self)["weights"]

    def validate(self) -> dict[str, object] | None:
        common_shape(weights=self.coordinate_weights)
        return None

    def check_points(self, shape: Shape) -> None:
        check_per_coordinate(self, "weights", shape)

    def evaluate(self, x: Array, y: Array) -> Array:
        return multiply_over_coordinates(
            lambda a, b, weight: 1 + weight * self._eta(a, b), x, y, self.coordinate_weights
        )


class Sobolev(WeightedProduct):
    """A product with η(x, y) = Σ_τ t_τ(x) t_τ(y) + 2c Σ_k cos(2πk (x − y)) / k^2r.

    A subclass may override `trends`, the t_τ, and `periodic_share`, the c.
    """

    r: Count = static()
    weights: Parameter = nonnegative(default=1.0)

    def validate(self) -> dict[str, object]:
        super().validate()
        return {"r": as_count(self.r, f"{type(self).__name__}: r")}

    @property
    def is_differentiable(self) -> bool:
        return self.r > 1

    @property
    def periodic_share(self) -> float:
        """The factor c on the periodic part of η."""
        return 1.0

    def corners(self, x: Array) -> Array:
        return repeated(x, 1.0)

    def trends(self, x: Array) -> list[Array]:
        """The functions t_τ at x, which span the part of the space that is not periodic."""
        return []

    def _eta(self, x: Array, y: Array) -> Array:
        periodic = self.periodic_share * tail(KorobovProfile(self.r), right_abs(x - y), 0)
        return sum(map(jnp.multiply, self.trends(x), self.trends(y)), periodic)


class PeriodicSobolev(Sobolev):
    """The Korobov kernel Π_i (1 + 2 γ_i Σ_(k≥1) cos(2πk (x_i − y_i)) / k^2r), of period 1.

    Args:
        r: The smoothness, a static whole number from 1.
        weights: The γ_i: a scalar, or one for each coordinate.

    Raises:
        ValueError: If r is not a positive whole number, or a weight is negative.

    Examples:
        >>> print(f"{PeriodicSobolev(1)(0.0, 0.25):.4f}")
        0.5888
    """

    is_stationary = True


class UnanchoredSobolev(Sobolev):
    """The non-periodic Sobolev kernel Π_i (1 + γ_i η(x_i, y_i)) on the unit cube.

    With Bernoulli polynomials B and the fractional part {t}, η(x, y) = Σ_(τ=1..r) B_τ(x) B_τ(y) /
    τ!² − (−1)^r B_2r({x − y}) / (2r)!.

    Args:
        r: The smoothness, a static whole number from 1.
        weights: The γ_i: a scalar, or one for each coordinate.

    Raises:
        ValueError: If r is not a positive whole number, or a weight is negative.

    Examples:
        >>> print(f"{UnanchoredSobolev(1)(0.0, 0.25):.4f}")
        1.1146
    """

    @property
    def periodic_share(self) -> float:
        return TAU ** (-2 * self.r)

    def corners(self, x: Array) -> Array:
        return x - jnp.floor(x)

    def trends(self, x: Array) -> list[Array]:
        return [bernoulli_term(n, x) for n in range(1, self.r + 1)]


class FourierSeries(OnLine):
    """1 + 2 Σ_k c_k cos(2πk (x − y)), of period 1 on the line.

    Args:
        coefficients: The vector c_1, c_2, ...

    Raises:
        ValueError: If `coefficients` is empty, is not a vector or has a negative entry.

    Examples:
        >>> print(f"{FourierSeries([0.5, 0.25])(0.0, 0.5):.4f}")
        0.5000
    """

    coefficients: Parameter = nonnegative()

    is_stationary = True

    def corners(self, x: Array) -> Array:
        return repeated(x, 1.0)

    def validate(self) -> None:
        if self.coefficients.ndim != 1 or not self.coefficients.size:
            raise ValueError(
                f"FourierSeries: coefficients must be a non-empty vector, got shape "
                f"{self.coefficients.shape}"
            )

    def evaluate(self, x: Array, y: Array) -> Array:
        return 1 + 2 * cosine_sum(self.coefficients, x[0] - y[0])


class Walsh(WeightedProduct):
    """The digitally shift-invariant kernel in base 2 on the unit cube.

    It is Π_i (1 + γ_i Σ_(k≥1) 2^(−α ⌊log₂ k⌋) wal_k(x_i) wal_k(y_i)), for Walsh functions wal_k.

    Args:
        alpha: The decay α, a scalar above 1.
        weights: The γ_i: a scalar, or one for each coordinate.

    Raises:
        ValueError: If a parameter is out of range, or a call has points outside the cube.

    Examples:
        >>> print(f"{Walsh(2.0)(0.125, 0.25):.4f}")
        1.5000
    """

    alpha: Parameter = between(1, math.inf, default=2.0)
    weights: Parameter = nonnegative(default=1.0)

    is_differentiable = False

    def validate(self) -> None:
        super().validate()
        check_scalar(self, "alpha")

    @property
    def level_ratio(self) -> Array:
        """2^(1 − α), the ratio between the total weights of successive binary levels."""
        return jnp.exp2(1 - self.alpha)

    def features(self, x: Array) -> Array:
        return in_unit_cube(self, x)

    def _eta(self, x: Array, y: Array) -> Array:
        shared_digits = shared_digit_sum(x, y, self.level_ratio)
        return (2 - self.level_ratio) * shared_digits - 1 + 0 * (x + y)  # NaN stays NaN

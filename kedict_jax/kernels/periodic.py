"""The kernels of quasi-Monte Carlo theory, whose mean on the unit cube is 1."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape, as_count, common_shape
from kedict_jax.core.fields import between, nonnegative, static
from kedict_jax.core.types import Parameter
from kedict_jax.integrals.dyadic import shared_digit_sum
from kedict_jax.integrals.periodic import TAU, KorobovProfile, bernoulli_term
from kedict_jax.integrals.profiles import tail
from kedict_jax.kernels.base import Kernel, check_scalar
from kedict_jax.kernels.checks import OnLine, check_per_coordinate, in_unit_cube
from kedict_jax.special.elementary import multiply_over_coordinates, right_abs
from kedict_jax.special.trigonometric import cosine_sum


class WeightedProduct(Kernel):
    """Π_i (1 + γ_i η(x_i, y_i)). Subclasses declare the `weights` γ and define η."""

    per_coordinate = ("weights",)

    def _deviation(self, x: Array, y: Array) -> Array:
        raise NotImplementedError

    @property
    def coordinate_weights(self) -> Array:
        return vars(self)["weights"]

    def validate(self) -> dict[str, Any] | None:
        common_shape(weights=self.coordinate_weights)
        return None

    def check_points(self, shape: Shape) -> None:
        check_per_coordinate(self, "weights", shape)

    def evaluate(self, x: Array, y: Array) -> Array:
        return multiply_over_coordinates(
            lambda a, b, weight: 1 + weight * self._deviation(a, b), x, y, self.coordinate_weights
        )


class Sobolev(WeightedProduct):
    r: int = static()
    weights: Parameter = nonnegative(default=1.0)

    def validate(self) -> dict[str, Any]:
        super().validate()
        return {"r": as_count(self.r, f"{type(self).__name__}: r")}

    @property
    def is_differentiable(self) -> bool:
        return self.r > 1

    @property
    def periodic_share(self) -> float:
        return 1.0

    def trends(self, x: Array) -> list[Array]:
        return []

    def _deviation(self, x: Array, y: Array) -> Array:
        periodic = self.periodic_share * tail(KorobovProfile(self.r), right_abs(x - y), 0)
        return sum(map(jnp.multiply, self.trends(x), self.trends(y)), periodic)


class PeriodicSobolev(Sobolev):
    """Π_i (1 + 2 γ_i Σ_k cos(2πk (x_i − y_i)) / k^2r), of period 1 in each coordinate.

    `r` is a static whole number; the `weights` γ are a scalar or one for each coordinate.
    """


class UnanchoredSobolev(Sobolev):
    """The non-periodic kernel of smoothness r on the unit cube, with Bernoulli polynomials B.

    Each factor is 1 + γ_i (Σ_τ B_τ(x) B_τ(y) / τ!² − (−1)^r B_2r({x − y}) / (2r)!), for τ = 1 to r.
    """

    @property
    def periodic_share(self) -> float:
        return TAU ** (-2 * self.r)

    def trends(self, x: Array) -> list[Array]:
        return [bernoulli_term(n, x) for n in range(1, self.r + 1)]


class FourierSeries(OnLine):
    """1 + 2 Σ_k c_k cos(2πk (x − y)), for `coefficients` c_1, c_2, ... that are not negative."""

    coefficients: Parameter = nonnegative()

    def validate(self) -> None:
        if self.coefficients.ndim != 1 or not self.coefficients.size:
            raise ValueError(
                f"FourierSeries: coefficients must be a non-empty vector, got shape "
                f"{self.coefficients.shape}"
            )

    def evaluate(self, x: Array, y: Array) -> Array:
        return 1 + 2 * cosine_sum(self.coefficients, x[0] - y[0])


class Walsh(WeightedProduct):
    """The digitally shift-invariant kernel in base 2 on the unit cube, for a decay `alpha` > 1.

    Each factor is 1 + γ_i Σ_k 2^(−α ⌊log₂ k⌋) wal_k(x_i) wal_k(y_i).
    """

    alpha: Parameter = between(1, math.inf, default=2.0)
    weights: Parameter = nonnegative(default=1.0)

    is_differentiable = False

    def validate(self) -> None:
        super().validate()
        check_scalar(self, "alpha")

    @property
    def level_ratio(self) -> Array:
        return jnp.exp2(1 - self.alpha)

    def features(self, x: Array) -> Array:
        return in_unit_cube(self, x)

    def _deviation(self, x: Array, y: Array) -> Array:
        return (
            (2 - self.level_ratio) * shared_digit_sum(x, y, self.level_ratio) - 1 + 0 * (x + y)
        )  # NaN stays NaN

"""Kernels for functions that repeat."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape
from kedict_jax.core.fields import nonnegative, positive, real
from kedict_jax.core.types import OptionalParameter, Parameter
from kedict_jax.kernels.base import Kernel, check_scalar
from kedict_jax.kernels.checks import OnLine, check_dimension
from kedict_jax.special.elementary import squared_distance
from kedict_jax.special.exponential import exp_neg
from kedict_jax.special.trigonometric import half_turn_sine

_REPEATS = 12  # on each side; the adaptive rule finds some more by itself, and refuses beyond


def repeated(x: Array, period: Array | float) -> Array:
    """The nearest of the points at which a periodic kernel peaks, for x of shape (1,)."""
    return x + period * jnp.arange(-_REPEATS, _REPEATS + 1, dtype=x.dtype)


class SpectralMixture(Kernel):
    """Σ_q w_q exp(−‖(x − y) / ℓ_q‖² / 2) cos(ω_q·(x − y)), a sum of Q damped cosines.

    Args:
        weights: The w_q, of shape (Q,) and not negative.
        lengthscales: The positive ℓ_q, of shape (Q,) on the line, or (Q, d).
        frequencies: The angular frequencies ω_q, shaped like `lengthscales`.

    Raises:
        ValueError: If the shapes disagree, or a value is out of range.

    Examples:
        >>> print(f"{SpectralMixture([1.0], [2.0], [3.0])(0.0, 0.5):.4f}")
        0.0686
    """

    weights: Parameter = nonnegative()
    lengthscales: Parameter = positive()
    frequencies: Parameter = real()

    is_stationary = True

    def validate(self) -> None:
        shapes = self.weights.shape, self.lengthscales.shape, self.frequencies.shape
        of_weights, of_lengths, of_waves = shapes
        fits = of_lengths == of_waves and of_lengths[:1] == of_weights and len(of_lengths) <= 2
        if not fits or self.weights.ndim != 1 or not self.frequencies.size:
            raise ValueError(
                "SpectralMixture: weights, lengthscales and frequencies must have shapes (Q,), "
                f"(Q, d) and (Q, d), or all (Q,); got {', '.join(map(str, shapes))}"
            )

    @property
    def component_rows(self) -> tuple[Array, Array]:
        """The lengthscales and the frequencies, each as a (Q, d) array."""
        count = len(self.weights)
        return self.lengthscales.reshape(count, -1), self.frequencies.reshape(count, -1)

    def check_points(self, shape: Shape) -> None:
        check_dimension(self, self.component_rows[0].shape[1], shape)

    def evaluate(self, x: Array, y: Array) -> Array:
        def term(lengthscale: Array, frequency: Array) -> Array:
            wave = jnp.cos(jnp.sum(frequency * (x - y)))
            return exp_neg(squared_distance(x, y, lengthscale) / 2) * wave

        return jnp.sum(self.weights * jax.vmap(term)(*self.component_rows))


class ExpSineSquared(OnLine):
    """The periodic kernel exp(−2 sin²(π (x − y) / period) / ℓ²), on the line.

    Args:
        lengthscale: The positive ℓ.
        period: A positive number. Without one, points are angles in radians.

    Raises:
        ValueError: If a parameter is not positive and finite.

    Examples:
        >>> print(f"{ExpSineSquared(1.0, period=4.0)(0.0, 1.0):.4f}")
        0.3679
    """

    lengthscale: Parameter = positive(default=1.0)
    period: OptionalParameter = positive(default=None)

    per_coordinate = ("lengthscale", "period")
    is_stationary = True

    @property
    def full_period(self) -> Array | float:
        """The period as a scalar: 2π if none was given."""
        return 2 * math.pi if self.period is None else self.period.reshape(())

    def check_points(self, shape: Shape) -> None:
        super().check_points(shape)
        if self.lengthscale.size > 1 or (self.period is not None and self.period.size > 1):
            check_scalar(self, "lengthscale" if self.lengthscale.size > 1 else "period")

    def corners(self, x: Array) -> Array:
        return repeated(x, self.full_period)

    def of_turns(self, turns: Array) -> Array:
        """K as a function of (x − y) / period."""
        return exp_neg(2 * (half_turn_sine(turns) / self.lengthscale.reshape(())) ** 2)

    def evaluate(self, x: Array, y: Array) -> Array:
        return self.of_turns((x[0] - y[0]) / self.full_period)

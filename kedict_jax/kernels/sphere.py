"""Kernels for points on a circle or a sphere."""

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape
from kedict_jax.integrals.periodic import TAU
from kedict_jax.kernels.base import Features, Kernel, check_kernel
from kedict_jax.kernels.checks import check_dimension
from kedict_jax.kernels.periodic import FourierSeries, PeriodicSobolev
from kedict_jax.runtime.conditions import require
from kedict_jax.special.elementary import safe_sqrt
from kedict_jax.special.exponential import exp_neg


class OnSphere(Kernel):
    """A kernel of points with three coordinates, meant for the sphere S²."""

    def check_points(self, shape: Shape) -> None:
        check_dimension(self, 3, shape)


class SphereSobolev(OnSphere):
    """2 − ‖x − y‖, whose space on S² is the Sobolev space of order 3/2.

    Examples:
        >>> print(f"{SphereSobolev()([1, 0, 0], [0, 1, 0]):.4f}")
        0.5858
    """

    is_differentiable = False

    def evaluate(self, x: Array, y: Array) -> Array:
        return 2 - safe_sqrt(jnp.sum((x - y) ** 2))


class SphereSmooth(OnSphere):
    """48 exp(−12 ‖x − y‖²), whose mean on S² is 1 − e^(−48).

    Examples:
        >>> print(f"{SphereSmooth()([1, 0, 0], [0.8, 0.6, 0]):.4f}")
        0.3950
    """

    def evaluate(self, x: Array, y: Array) -> Array:
        return 48 * exp_neg(12 * jnp.sum((x - y) ** 2))


class OnCircle(Kernel):
    """K(θ(x) / 2π, θ(y) / 2π), where θ is the angle of a point in the plane.

    Args:
        kernel: K, of period 1: a `PeriodicSobolev` or a `FourierSeries`.

    Raises:
        TypeError: If `kernel` is of another class.
        ValueError: If a call has a point at the origin.

    Examples:
        >>> print(f"{OnCircle(kernels.FourierSeries([0.25]))([1, 0], [-1, 0]):.4f}")
        0.5000
    """

    kernel: Kernel

    is_differentiable = False  # at the origin

    def validate(self) -> None:
        if not isinstance(self.kernel, PeriodicSobolev | FourierSeries):
            raise TypeError(f"OnCircle takes PeriodicSobolev or FourierSeries, got {self.kernel!r}")

    def check_points(self, shape: Shape) -> None:
        check_dimension(self, 2, shape)
        check_kernel(self.kernel, 1)

    def turns(self, x: Array) -> Array:
        """The angle of x as a share of a turn, from −1/2 to 1/2, with shape (1,)."""
        turns = jnp.arctan2(x[1:], x[:1]) / TAU
        return require(jnp.any(x != 0), turns, ValueError, "OnCircle: the origin has no angle.")

    def features(self, x: Array) -> Features:
        return self.kernel.features(self.turns(x))

    def evaluate(self, x: Features, y: Features) -> Array:
        return self.kernel.evaluate(x, y)

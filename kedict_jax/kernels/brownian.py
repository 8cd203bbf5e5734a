"""Covariances of Brownian motions on the whole line."""

import math
import numbers

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.fields import between, static
from kedict_jax.core.types import Parameter
from kedict_jax.integrals.powers import Exponent, power
from kedict_jax.kernels.base import Kernel, Scaled, check_scalar
from kedict_jax.kernels.checks import OnLine
from kedict_jax.kernels.energy import Energy


class BrownianFamily(OnLine):
    """(|x|^e + |y|^e − |x − y|^e) / 2, with x and y measured from a static `anchor`."""

    anchor: float = static(default=0.0, kw_only=True)

    is_differentiable = False

    @property
    def exponent(self) -> Exponent:
        """The power e, which a subclass defines: twice the Hurst index."""
        raise NotImplementedError

    def validate(self) -> dict[str, object]:
        if not (isinstance(self.anchor, numbers.Real) and math.isfinite(self.anchor)):
            raise ValueError(f"anchor must be a concrete finite number, got {self.anchor!r}")
        return {"anchor": float(self.anchor)}

    def corners(self, x: Array) -> Array:
        return jnp.append(x, self.anchor)


class Brownian(BrownianFamily):
    """Brownian motion: min(x, y) for x, y ≥ 0, mirrored below 0, and 0 for opposite signs.

    Args:
        anchor: The static point from which x and y are measured, and where the kernel is zero.
            `anchor=1` gives min(1 − x, 1 − y) on `[0, 1]`.

    Raises:
        ValueError: If `anchor` is not a concrete finite number.

    Examples:
        >>> print(f"{Brownian()(0.3, 0.8):.4f}")
        0.3000
    """

    @property
    def exponent(self) -> Exponent:
        return 1

    def increments(self, centre: Array) -> Kernel:
        # Unlike the minimum, this form has slopes at the centre that cancel in an MMD.
        return Scaled(Energy(), jnp.asarray(0.5, centre.dtype))

    def evaluate(self, x: Array, y: Array) -> Array:
        s, t = x[0] - self.anchor, y[0] - self.anchor
        nearer = jnp.where(s < 0, -jnp.maximum(s, t), jnp.minimum(s, t))
        return jnp.where(nearer < 0, 0, nearer)


class FractionalBrownian(BrownianFamily):
    """Fractional Brownian motion on the line: (|x|^2H + |y|^2H − |x − y|^2H) / 2.

    Args:
        hurst: The Hurst index H, strictly between 0 and 1. H = 1/2 is Brownian motion.
        anchor: The static point from which x and y are measured.

    Raises:
        ValueError: If `hurst` is not a scalar in that range, or `anchor` is not concrete and
            finite.

    Examples:
        >>> print(f"{FractionalBrownian(0.25)(1.0, 4.0):.4f}")
        0.6340
    """

    hurst: Parameter = between(0, 1)

    @property
    def exponent(self) -> Exponent:
        return 2 * self.hurst

    def validate(self) -> dict[str, object]:
        check_scalar(self, "hurst")
        return super().validate()

    def increments(self, centre: Array) -> Kernel:
        return self.replace(anchor=0.0)

    def features(self, x: Array) -> tuple[Array, Array]:
        return x[0], power(x[0] - self.anchor, self.exponent)

    def evaluate(self, x: tuple[Array, Array], y: tuple[Array, Array]) -> Array:
        return (x[1] + y[1] - power(x[0] - y[0], self.exponent)) / 2

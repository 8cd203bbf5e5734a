"""A kernel whose variance grows away from the origin."""

import math

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.fields import between
from kedict_jax.core.types import Parameter
from kedict_jax.kernels.base import Features, Wrapper


class GrowingVariance(Wrapper):
    """h(x) K(x, y) h(y), with h(x) = exp(growth (‖x‖² − d) / 2).

    It is a prior for an integrand that grows in the tails of a standard normal.
    """

    growth: Parameter = between(-1, 1)

    def height(self, x: Array) -> Array:
        """h at points along the last axis, held where its square would overflow."""
        exponent = self.growth * jnp.sum(x * x - 1, axis=-1) / 2
        return jnp.exp(jnp.minimum(exponent, 0.45 * math.log(jnp.finfo(x.dtype).max)))

    def features(self, x: Array) -> tuple[Array, Features]:
        return self.height(x), self.kernel.features(x)

    def evaluate(self, x: tuple[Array, Features], y: tuple[Array, Features]) -> Array:
        return x[0] * y[0] * self.kernel.evaluate(x[1], y[1])

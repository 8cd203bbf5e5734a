"""What every measure provides."""

import math
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape, as_count, as_float, batch_shape
from kedict_jax.core.compiled import compiled, working_type
from kedict_jax.core.jit import is_direct_call
from kedict_jax.core.padding import (
    LINEAR,
    padded,
    unpadded,
)
from kedict_jax.core.pytree import Pytree
from kedict_jax.core.types import ArrayLike
from kedict_jax.special.cube_points import random_cube
from kedict_jax.special.gauss_rules import legendre_rule, tensor_rule


class Measure(Pytree):
    """A finite measure on R^d.

    A subclass declares its parameters and overrides what it can of `event_shape`, `log_prob_at`,
    `cdf_at`, `quantile_at` and `draw`. These see every point as a vector, a scalar point too.
    """

    @property
    def has_full_support(self) -> bool:
        """Whether the density is continuous and positive on all of R^d, as a Stein kernel needs."""
        return True

    @property
    def event_shape(self) -> Shape:
        """The shape of one point: () or (d,)."""
        return ()

    @property
    def event_size(self) -> int:
        """The number of coordinates of a point."""
        return math.prod(self.event_shape)

    @property
    def mass(self) -> Array | float:
        """The total mass, which is 1 for a distribution."""
        return 1.0

    def cdf_at(self, x: Array) -> Array:
        """The map that makes the normalised measure uniform on the unit cube, at one point."""
        raise NotImplementedError(f"{type(self).__name__} has no distribution function")

    def quantile_at(self, u: Array) -> Array:
        """The inverse of `cdf_at`."""
        raise NotImplementedError(f"{type(self).__name__} has no quantile function")

    @property
    def cube_size(self) -> int:
        return self.event_size

    def from_cube(self, u: Array) -> tuple[Array, Array | float]:
        """The point for a uniform u, and a weight 1 that carries the derivative of any choice."""
        return self.quantile_at(u), 1.0

    def relocated(self, shift: Array, scale: Array) -> Self:
        """A measure of the same structure near the law of shift + scale X, as a start for a fit."""
        return self

    def gauss_rule(self, n: int) -> tuple[Array, Array]:
        """Points and weights for the normalised measure, with n nodes on each coordinate."""
        u, weights = tensor_rule(*legendre_rule(n, working_type()), self.cube_size)
        points, shares = jax.vmap(self.from_cube)(u)
        return points, weights * jnp.asarray(shares, weights.dtype)

    def draw(self, key: Array, n: int) -> Array:
        """n independent points, as an (n, d) array."""
        return jax.vmap(self.from_cube)(random_cube(key, n, self.cube_size, working_type()))[0]

    def log_prob_at(self, x: Array) -> Array:
        """The log density at one point of shape (d,)."""
        raise NotImplementedError(f"{type(self).__name__} has no density")

    def sample(self, key: Array, n: int | Sequence[int] = ()) -> Array:
        """Points from the normalised measure; `n` is their number or the shape of their batch."""
        sizes = n if isinstance(n, Sequence) else (n,)
        return _sample(self, key, tuple(as_count(size, "n", least=0) for size in sizes))

    def log_prob(self, x: ArrayLike) -> Array:
        """The log density at each point of `x`."""
        x = as_float(x, "x")
        if not is_direct_call() or not batch_shape(x.shape, self.event_shape, "x"):
            return _log_prob(self, x)
        return unpadded(_log_prob(self, padded(x, LINEAR)), len(x))


@compiled
def _sample(measure: Measure, key: Array, shape: Shape) -> Array:
    return measure.draw(key, math.prod(shape)).reshape(shape + measure.event_shape)


@compiled
def _log_prob(measure: Measure, x: Array) -> Array:
    batch = batch_shape(x.shape, measure.event_shape, "x")
    return jax.vmap(measure.log_prob_at)(x.reshape(-1, measure.event_size)).reshape(batch)

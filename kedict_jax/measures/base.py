"""What every measure provides."""

import math
from collections.abc import Sequence

import jax
from jax import Array
from jax.typing import ArrayLike

from kedict_jax.core.arrays import Shape, as_count, as_float, batch_shape
from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import Pytree


class Measure(Pytree):
    """A finite measure on R^d.

    A subclass declares its parameters and overrides what it can of `event_shape`, `draw` and
    `log_prob_at`. These see every point as a vector of length d, a scalar point too.
    """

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

    def draw(self, key: Array, n: int) -> Array:
        """n independent points, as an (n, d) array."""
        raise NotImplementedError(f"{type(self).__name__} cannot be sampled")

    def log_prob_at(self, x: Array) -> Array:
        """The log density at one point of shape (d,)."""
        raise NotImplementedError(f"{type(self).__name__} has no density")

    def sample(self, key: Array, n: int | Sequence[int] = ()) -> Array:
        """Points from the normalised measure; `n` is their number or the shape of their batch."""
        sizes = n if isinstance(n, Sequence) else (n,)
        return _sample(self, key, tuple(as_count(size, "n", least=0) for size in sizes))

    def log_prob(self, x: ArrayLike) -> Array:
        """The log density at each point of `x`."""
        return _log_prob(self, as_float(x, "x"))


@compiled
def _sample(measure: Measure, key: Array, shape: Shape) -> Array:
    return measure.draw(key, math.prod(shape)).reshape(shape + measure.event_shape)


@compiled
def _log_prob(measure: Measure, x: Array) -> Array:
    batch = batch_shape(x.shape, measure.event_shape, "x")
    return jax.vmap(measure.log_prob_at)(x.reshape(-1, measure.event_size)).reshape(batch)

"""Flat measures on an interval or a box."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from kedict_jax.core.arrays import Shape, common_shape
from kedict_jax.core.constraints import LowerEnd, UpperEnd
from kedict_jax.core.fields import parameter
from kedict_jax.core.types import Parameter
from kedict_jax.integrals.moments import Moments
from kedict_jax.measures import charts
from kedict_jax.measures.base import Measure
from kedict_jax.special.trigonometric import sinc
from kedict_jax.special.waves import polar


class Box(Measure):
    """A constant density between `lower` and `upper`, which are stored with one shape."""

    lower: Parameter = parameter(LowerEnd("upper"))
    upper: Parameter = parameter(UpperEnd("lower"))

    per_coordinate = ("lower", "upper")
    location_fields = ("lower", "upper")
    has_full_support = False

    def validate(self) -> dict[str, object]:
        ends = {"lower": self.lower, "upper": self.upper}
        shape = common_shape(**ends)
        return {name: jnp.broadcast_to(end, shape) for name, end in ends.items()}

    @property
    def event_shape(self) -> Shape:
        return self.lower.shape

    def cdf_at(self, x: Array) -> Array:
        return jnp.clip((x - self.lower) / (self.upper - self.lower), 0, 1)

    def normal_scores_at(self, x: Array) -> Array:
        """Measured from the nearer end, which keeps its digits."""
        is_low = x - self.lower < self.upper - x
        share = jnp.where(is_low, x - self.lower, self.upper - x) / (self.upper - self.lower)
        score = ndtri(jnp.maximum(share, 0))
        return jnp.where(is_low, score, -score)

    def quantile_at(self, u: Array) -> Array:
        return self.lower + u * (self.upper - self.lower)

    def chart(self) -> charts.Chart:
        lower, upper = self.lower.reshape(()), self.upper.reshape(())
        fields = charts.Details(centre=0.5, width=0.5, corners=[lower, upper])
        return charts.linear(lower, upper - lower, jnp.zeros_like, (0.0, 1.0), **fields)

    def moments(self, top: int) -> Moments:
        half = (self.upper - self.lower) / 2
        about = [half**j * ((j + 1) % 2 / (j + 1)) for j in range(top + 1)]
        return Moments((self.lower + self.upper) / 2, about)

    def characteristic_function(self, t: Array) -> Array:
        lower, upper = self.lower.reshape(()), self.upper.reshape(())
        return polar(sinc(t * (upper - lower) / 2), t * (lower + upper) / 2)

    def relocated(self, shift: Array, scale: Array) -> Self:
        lower, upper = ((shift + scale * v).reshape(v.shape) for v in (self.lower, self.upper))
        return self.replace(lower=lower, upper=upper)

    def _log_indicator(self, x: Array) -> Array:
        outside = jnp.any((x < self.lower) | (x > self.upper))
        return jnp.where(outside, -jnp.inf, 0 * jnp.sum(x))  # NaN stays NaN


class Uniform(Box):
    """The uniform distribution on an interval or a box: density 1 / Π_i (upper_i − lower_i).

    Args:
        lower: The lower end: a scalar, or one for each coordinate.
        upper: The upper end, likewise.

    Raises:
        ValueError: If an end is not finite, `upper` is not above `lower`, or the shapes disagree.

    Examples:
        >>> Uniform(0, [1, 2])
        Uniform(lower=[0, 0], upper=[1, 2])
    """

    def log_prob_at(self, x: Array) -> Array:
        return self._log_indicator(x) - jnp.sum(jnp.log(self.upper - self.lower))


class Lebesgue(Box):
    """Volume on an interval or a box: density 1, not normalised.

    Args:
        lower: The lower end: a scalar, or one for each coordinate.
        upper: The upper end, likewise.

    Raises:
        ValueError: If an end is not finite, `upper` is not above `lower`, or the shapes disagree.

    Examples:
        >>> print(f"{Lebesgue(0, [2, 3]).mass:.4f}")
        6.0000
    """

    @property
    def mass(self) -> Array:
        return jnp.prod(self.upper - self.lower)

    def log_prob_at(self, x: Array) -> Array:
        return self._log_indicator(x)

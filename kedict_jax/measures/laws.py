"""Common laws on the line. Vector parameters give independent coordinates."""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special, stats

from kedict_jax.core.arrays import Shape, common_shape
from kedict_jax.core.constraints import Location
from kedict_jax.core.fields import parameter, positive
from kedict_jax.core.types import Parameter
from kedict_jax.integrals.gamma import laguerre_rule
from kedict_jax.integrals.moments import Moments
from kedict_jax.measures import charts
from kedict_jax.measures.base import Measure
from kedict_jax.special.elementary import expm1_less_linear
from kedict_jax.special.roots import invert_cdf
from kedict_jax.special.waves import polar


class Coordinatewise(Measure):
    """Independent coordinates from one family of laws on the line.

    Every parameter is a scalar or has one value for each coordinate, and all are stored with one
    shape. A subclass declares them, and overrides `cdf_at` and `quantile_at`, which act
    elementwise, and `log_prob_at`, which sums over the coordinates.
    """

    has_full_support = False

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        cls.per_coordinate = cls.dynamic_fields

    def validate(self) -> dict[str, object]:
        fields = {name: vars(self)[name] for name in self.dynamic_fields}
        shape = common_shape(**fields)
        return {name: jnp.broadcast_to(value, shape) for name, value in fields.items()}

    @property
    def event_shape(self) -> Shape:
        return vars(self)[self.dynamic_fields[0]].shape

    def as_scalar_law(self) -> Self:
        """A law of one coordinate, with every parameter reshaped to ()."""
        return jax.tree.map(lambda leaf: leaf.reshape(()), self)


class LocationScale(Coordinatewise):
    """The law of loc + scale Z, for a fixed Z with a density on the whole line."""

    loc: Parameter = parameter(Location("scale"), default=0.0)
    scale: Parameter = positive(default=1.0)

    has_full_support = True
    location_fields = ("loc",)

    def relocated(self, shift: Array, scale: Array) -> Self:
        shift, scale = (v.reshape(self.event_shape) for v in (shift, scale))
        return self.replace(loc=shift + scale * self.loc, scale=scale * self.scale)


class Laplace(LocationScale):
    """The density exp(−|x − loc| / scale) / (2 scale). Vectors give independent coordinates.

    Args:
        loc: The median.
        scale: The mean distance from the median.

    Raises:
        ValueError: If `scale` is not positive, or the shapes disagree.

    Examples:
        >>> print(f"{Laplace(0, 2).log_prob(1.0):.4f}")
        -1.8863
    """

    def log_prob_at(self, x: Array) -> Array:
        return jnp.sum(stats.laplace.logpdf(x, self.loc, self.scale))

    def moments(self, top: int) -> Moments:
        about = [self.scale**j * float((j + 1) % 2 * math.factorial(j)) for j in range(top + 1)]
        return Moments(self.loc, about)

    def characteristic_function(self, t: Array) -> Array:
        return polar(1 / (1 + (self.scale * t) ** 2), self.loc * t)

    def chart(self) -> charts.Chart:
        law, depth = self.as_scalar_law(), charts.depth(self.loc.dtype)

        def log_weight(z: Array) -> Array:
            # Where a kernel's corner meets this one, the empty panel between them lies on the left.
            return jnp.where(z > 0, -z, z)

        return charts.linear(law.loc, law.scale, log_weight, (-depth, depth), corners=[law.loc])

    def cdf_at(self, x: Array) -> Array:
        z = (x - self.loc) / self.scale
        tail = jnp.exp(jnp.where(z < 0, z, -z)) / 2
        return jnp.where(z < 0, tail, 1 - tail)

    def quantile_at(self, u: Array) -> Array:
        z = jnp.log(2 * jnp.where(u < 0.5, u, 1 - u))
        return self.loc + self.scale * jnp.where(u < 0.5, z, -z)


class Cauchy(LocationScale):
    """The density scale / (π (scale² + (x − loc)²)). Vectors give independent coordinates.

    Args:
        loc: The median.
        scale: Half the distance between the quartiles.

    Raises:
        ValueError: If `scale` is not positive, or the shapes disagree.

    Examples:
        >>> print(f"{Cauchy(0, 2).log_prob(1.0):.4f}")
        -2.0610
    """

    def log_prob_at(self, x: Array) -> Array:
        return jnp.sum(stats.cauchy.logpdf(x, self.loc, self.scale))

    def moments(self, top: int) -> Moments:
        return Moments(self.loc, [jnp.ones_like(self.loc)] * (top + 1), limit=1)

    def characteristic_function(self, t: Array) -> Array:
        return polar(jnp.exp(-self.scale * t), self.loc * t)

    def chart(self) -> charts.Chart:
        law, reach = self.as_scalar_law(), charts.depth(self.loc.dtype)
        return charts.hyperbolic(law.loc, law.scale, lambda z: -jnp.logaddexp(z, -z), reach)

    def cdf_at(self, x: Array) -> Array:
        return jnp.arctan2(self.scale, self.loc - x) / math.pi

    def quantile_at(self, u: Array) -> Array:
        return self.loc + self.scale * jnp.tan(math.pi * (u - 0.5))


class GammaLaw(Coordinatewise):
    """A gamma law. A subclass declares `rate`, and `shape` unless it is 1."""

    @property
    def _shape_and_rate(self) -> tuple[Array, Array]:
        rate = vars(self)["rate"]
        return vars(self).get("shape", jnp.ones_like(rate)), rate

    def log_prob_at(self, x: Array) -> Array:
        shape, rate = self._shape_and_rate
        return jnp.sum(stats.gamma.logpdf(x, shape, scale=1 / rate))

    def moments(self, top: int) -> Moments:
        shape, rate = self._shape_and_rate
        mean, about = shape / rate, [jnp.ones_like(rate), jnp.zeros_like(rate)]
        for j in range(1, top):
            about.append(j * (about[-1] + mean * about[-2]) / rate)
        return Moments(mean, about[: top + 1])

    def characteristic_function(self, t: Array) -> Array:
        shape, rate = self._shape_and_rate
        return polar(jnp.exp(-shape / 2 * jnp.log1p((t / rate) ** 2)), shape * jnp.arctan2(t, rate))

    def gauss_rule(self, n: int) -> tuple[Array, Array]:
        if self.event_size > 1:
            return super().gauss_rule(n)
        shape, rate = self.as_scalar_law()._shape_and_rate
        nodes, weights = laguerre_rule(shape, n)
        return nodes[:, None] / rate, weights

    def relocated(self, shift: Array, scale: Array) -> Self:
        return self.replace(rate=self._shape_and_rate[1] / scale.reshape(self.event_shape))


class Exponential(GammaLaw):
    """The density rate exp(−rate x) on x ≥ 0.

    Args:
        rate: The inverse of the mean. A vector gives independent coordinates.

    Raises:
        ValueError: If `rate` is not positive.

    Examples:
        >>> print(f"{Exponential(2).log_prob(1.0):.4f}")
        -1.3069
    """

    rate: Parameter = positive(default=1.0)

    def chart(self) -> charts.Chart:
        mean = 1 / self.rate.reshape(())
        ends = 0.0, charts.depth(mean.dtype)
        return charts.linear(0 * mean, mean, jnp.negative, ends, centre=0.5, corners=[0 * mean])

    def cdf_at(self, x: Array) -> Array:
        return -jnp.expm1(-self.rate * jnp.maximum(x, 0))

    def quantile_at(self, u: Array) -> Array:
        return -jnp.log1p(-u) / self.rate


class Gamma(GammaLaw):
    """The density b^a x^(a − 1) exp(−bx) / Γ(a) on x > 0. Vectors give independent coordinates.

    Args:
        shape: The shape a.
        rate: The rate b, so that the mean is a / b.

    Raises:
        ValueError: If a parameter is not positive, or their lengths disagree.

    Examples:
        >>> print(f"{Gamma(3, 2).log_prob(1.0):.4f}")
        -0.6137
    """

    shape: Parameter = positive()
    rate: Parameter = positive(default=1.0)

    def chart(self) -> charts.Chart:
        """In z = log(rate y / m), for m = max(shape, 1), the log weight is shape z − m (eᶻ − 1)."""
        shape, rate = self.shape.reshape(()), self.rate.reshape(())
        middle, depth = jnp.where(shape < 1, 1, shape), charts.depth(shape.dtype)

        def log_weight(z: Array) -> Array:
            return (shape - middle) * z - middle * expm1_less_linear(z)

        spread = jnp.sqrt(2 * depth / middle)
        ends = -depth / shape - spread, jnp.log1p(depth / middle + spread)
        return charts.logarithmic(0.0, middle / rate, log_weight, ends, width=middle**-0.5)

    def cdf_at(self, x: Array) -> Array:
        return special.gammainc(self.shape, self.rate * jnp.maximum(x, 0))

    def quantile_at(self, u: Array) -> Array:
        # Solve for log x, from the least normal float to where the upper tail is below rounding.
        lo = jnp.full_like(u, math.log(jnp.finfo(u.dtype).tiny) + 1)
        hi = jnp.log(self.shape + 10 * jnp.sqrt(self.shape) + 40)
        log_x = invert_cdf(lambda s: special.gammainc(self.shape, jnp.exp(s)), u, lo, hi)
        return jnp.exp(log_x) / self.rate

    def draw(self, key: Array, n: int) -> Array:
        size = (n, self.event_size)
        shape, rate = (v.reshape(1, -1) for v in self._shape_and_rate)
        return jax.random.gamma(key, shape, size, rate.dtype) / rate

"""A Gaussian restricted to an interval."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.constraints import Constraint, Location, MoveContext, Siblings
from kedict_jax.core.fields import parameter, positive
from kedict_jax.core.pytree import rebuilt
from kedict_jax.core.types import Parameter
from kedict_jax.integrals.one_sided import clamp, relative_gaussian_mean
from kedict_jax.integrals.profiles import GAUSSIAN_REACH
from kedict_jax.measures import charts
from kedict_jax.measures.laws import Coordinatewise
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num
from kedict_jax.special.roots import invert_cdf

_UNDERFLOW_EXPONENT = 800  # exp(−800) is zero in float64


@dataclass(frozen=True)
class _End(Constraint):
    """An end that may be infinite. A finite one moves in units of std, and keeps the order."""

    is_upper: bool

    @property
    def rule(self) -> str:  # type: ignore[override]
        return "must be above lower" if self.is_upper else "must be a number"

    def holds(self, value: Num, siblings: Siblings, xp: ModuleType) -> Num:
        if not self.is_upper or (xp is not jnp and is_traced(siblings["lower"])):
            return ~xp.isnan(value)
        return value > xp.asarray(siblings["lower"])

    def move(self, start: Array, u: Array, context: MoveContext) -> Array:
        width = context.start["upper"] - context.start["lower"]
        bounded = jnp.isfinite(width)
        width = jnp.where(bounded, width, 0)
        if self.is_upper:
            tied = context.moved["lower"] + width * jnp.exp(u)
        else:
            tied = start + width * jnp.where(context.free["upper"], u, -jnp.expm1(-u))
        return jnp.where(bounded, tied, start + context.start["std"] * u)


class TruncatedGaussian(Coordinatewise):
    """The density ∝ exp(−((x − mean) / std)² / 2) between `lower` and `upper`.

    Vectors give independent coordinates.

    Args:
        mean: The mean before truncation.
        std: The standard deviation before truncation.
        lower: The lower end, which may be −∞.
        upper: The upper end, which may be ∞.

    Raises:
        ValueError: If `std` is not positive, `upper` is not above `lower`, or the shapes disagree.

    Examples:
        >>> print(f"{TruncatedGaussian(0, 1, lower=0).log_prob(1.0):.4f}")
        -0.7258
    """

    mean: Parameter = parameter(Location("std"))
    std: Parameter = positive()
    lower: Parameter = parameter(_End(is_upper=False), default=-math.inf)
    upper: Parameter = parameter(_End(is_upper=True), default=math.inf)

    location_fields = ("mean", "lower", "upper")

    @property
    def mode(self) -> Array:
        """The point of the interval that is nearest to `mean`."""
        return clamp(self.mean, self.lower, self.upper)

    @property
    def decay_length(self) -> Array:
        """The distance over which the density falls from its mode."""
        return self.std / (1 + jnp.abs(self.mode - self.mean) / self.std)

    @property
    def finite_ends(self) -> tuple[Array, Array]:
        """Finite ends, outside which the density underflows."""
        reach = jnp.minimum(GAUSSIAN_REACH * self.std, _UNDERFLOW_EXPONENT * self.decay_length)
        reach = jax.lax.stop_gradient(reach)
        low, high = self.mode - reach, self.mode + reach
        lower = jnp.where(self.lower < low, low, self.lower)
        return lower, jnp.where(self.upper > high, high, self.upper)

    def log_height(self, x: Array) -> Array:
        """The log density at x, less that at the mode."""
        step = (x - self.mode) / self.std
        return -step * ((self.mode - self.mean) / self.std + step / 2)

    @property
    def mean_height(self) -> Array:
        """The average of exp(`log_height`) between the `finite_ends`."""
        return relative_gaussian_mean(self.mean, self.std, *self.finite_ends)

    def centred(self) -> tuple[Array, Self]:
        mode = jax.lax.stop_gradient(self.mode).reshape(())  # the mean may be far from the mass
        return mode, rebuilt(self, **{n: vars(self)[n] - mode for n in self.location_fields})

    def chart(self) -> charts.Chart:
        """z runs from one of the `finite_ends` to the other, and is 0 near the mode."""
        law = self.as_scalar_law()
        (a, b), mode = law.finite_ends, law.mode
        before, width = jax.lax.stop_gradient(((mode - a) / (b - a), law.decay_length / (b - a)))
        origin = a + (b - a) * before

        def log_weight(z: Array) -> Array:
            return law.log_height(origin + (b - a) * z)

        fields = charts.Details(width=jnp.minimum(width, 0.5), corners=[a, b])
        return charts.linear(origin, b - a, log_weight, (-before, 1 - before), **fields)

    def log_prob_at(self, x: Array) -> Array:
        a, b = self.finite_ends
        log_density = jnp.sum(self.log_height(x) - jnp.log(self.mean_height * (b - a)))
        return jnp.where(jnp.any((x < self.lower) | (x > self.upper)), -jnp.inf, log_density)

    def cdf_at(self, x: Array) -> Array:
        a, b = self.finite_ends
        x = clamp(x, a, b)
        height = jnp.exp(self.log_height(clamp(self.mean, a, x)))
        share = relative_gaussian_mean(self.mean, self.std, a, x) / self.mean_height
        return height * share * (x - a) / (b - a)

    def quantile_at(self, u: Array) -> Array:
        return invert_cdf(self.cdf_at, u, *self.finite_ends)

"""A Gaussian restricted to an interval."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.constraints import Constraint, Location, MoveContext, Siblings
from kedict_jax.core.fields import parameter, positive
from kedict_jax.core.staging import is_traced
from kedict_jax.core.types import Parameter
from kedict_jax.integrals.one_sided import clamp, relative_gaussian_mean
from kedict_jax.integrals.profiles import GAUSSIAN_REACH
from kedict_jax.measures.laws import Coordinatewise
from kedict_jax.special.roots import invert


@dataclass(frozen=True)
class _End(Constraint):
    """An end that may be infinite. A finite one moves in units of std, and keeps the order."""

    is_upper: bool

    @property
    def rule(self) -> str:  # type: ignore[override]
        return "must be above lower" if self.is_upper else "must be a number"

    def holds(self, value: Any, siblings: Siblings, xp: Any) -> Any:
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
    """Gaussian(mean, std=std) given that it lies in [lower, upper]; an end may be infinite."""

    mean: Parameter = parameter(Location("std"))
    std: Parameter = positive()
    lower: Parameter = parameter(_End(False), default=-math.inf)
    upper: Parameter = parameter(_End(True), default=math.inf)

    @property
    def mode(self) -> Array:
        return clamp(self.mean, self.lower, self.upper)

    @property
    def decay_length(self) -> Array:
        """The distance over which the density falls from its mode."""
        return self.std / (1 + jnp.abs(self.mode - self.mean) / self.std)

    @property
    def finite_ends(self) -> tuple[Array, Array]:
        """Finite ends, outside which the density underflows."""
        reach = jax.lax.stop_gradient(
            jnp.minimum(GAUSSIAN_REACH * self.std, 800 * self.decay_length)
        )
        low, high = self.mode - reach, self.mode + reach
        return jnp.where(self.lower < low, low, self.lower), jnp.where(
            self.upper > high, high, self.upper
        )

    def log_height(self, x: Array) -> Array:
        """The log density at x, less that at the mode."""
        step = (x - self.mode) / self.std
        return -step * ((self.mode - self.mean) / self.std + step / 2)

    @property
    def mean_height(self) -> Array:
        return relative_gaussian_mean(self.mean, self.std, *self.finite_ends)

    def log_prob_at(self, x: Array) -> Array:
        a, b = self.finite_ends
        density = jnp.sum(self.log_height(x) - jnp.log(self.mean_height * (b - a)))
        return jnp.where(jnp.any((x < self.lower) | (x > self.upper)), -jnp.inf, density)

    def cdf_at(self, x: Array) -> Array:
        a, b = self.finite_ends
        x = clamp(x, a, b)
        height = jnp.exp(self.log_height(clamp(self.mean, a, x)))
        share = relative_gaussian_mean(self.mean, self.std, a, x) / self.mean_height
        return height * share * (x - a) / (b - a)

    def quantile_at(self, u: Array) -> Array:
        return invert(self.cdf_at, u, *self.finite_ends)

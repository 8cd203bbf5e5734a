"""The von Mises distribution of an angle."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.fields import nonnegative, real
from kedict_jax.core.pytree import unchecked
from kedict_jax.core.types import Parameter
from kedict_jax.measures import charts
from kedict_jax.measures.base import Measure
from kedict_jax.measures.laws import Coordinatewise
from kedict_jax.special.bessel import scaled_i0
from kedict_jax.special.gauss_rules import legendre_rule
from kedict_jax.special.roots import invert_cdf

_CDF_NODES = 32  # of a Gauss–Legendre rule between the mode and x


class VonMises(Coordinatewise):
    """The density exp(κ cos(x − loc)) / (2π I₀(κ)) of an angle within π of `loc`.

    `log_prob` repeats with period 2π. Vectors give independent coordinates.

    Args:
        loc: The mean direction, in radians.
        concentration: κ, where 0 gives the uniform distribution.

    Raises:
        ValueError: If `concentration` is negative, or the shapes disagree.

    Examples:
        >>> print(f"{VonMises(0, 2).log_prob(1.0):.4f}")
        -1.5813
    """

    loc: Parameter = real()
    concentration: Parameter = nonnegative()

    location_fields = ("loc",)

    def chart(self) -> charts.Chart:
        loc, kappa = self.loc.reshape(()), self.concentration.reshape(())

        def log_weight(z: Array) -> Array:
            return -2 * kappa * jnp.sin(z / 2) ** 2

        fields = charts.Details(width=(1 + kappa) ** -0.5, corners=[loc - math.pi, loc + math.pi])
        return charts.linear(loc, jnp.ones_like(loc), log_weight, (-math.pi, math.pi), **fields)

    def log_density_at_offset(self, offset: Array) -> Array:
        """Each coordinate's log density at loc + offset.

        cos t − 1 is written −2 sin²(t / 2), which does not cancel near the mode.
        """
        kappa = self.concentration
        scaled, exponent = scaled_i0(kappa * kappa)
        log_norm = jnp.log(2 * math.pi * scaled) + jnp.where(exponent > 0, 0, -kappa)
        return -2 * kappa * jnp.sin(offset / 2) ** 2 - log_norm

    @property
    def _reach(self) -> Array:
        """The offset past which the mass is below rounding."""
        # The density has fallen by exp(−2κ sin²(offset / 2)), which is exp(−40) here.
        sine_squared = jnp.minimum(20 / jax.lax.stop_gradient(self.concentration), 1)
        return 2 * jnp.arcsin(jnp.sqrt(sine_squared))

    def log_prob_at(self, x: Array) -> Array:
        return jnp.sum(self.log_density_at_offset(x - self.loc))

    def cdf_at(self, x: Array) -> Array:
        offset = jnp.clip(x - self.loc, -self._reach, self._reach)
        terms = jax.vmap(lambda u, weight: weight * jnp.exp(self.log_density_at_offset(u * offset)))
        return 0.5 + offset * jnp.sum(terms(*legendre_rule(_CDF_NODES, x.dtype)), axis=0)

    def quantile_at(self, u: Array) -> Array:
        return invert_cdf(self.cdf_at, u, self.loc - self._reach, self.loc + self._reach)


def _wrapped(angle: Array) -> Array:
    return (angle + math.pi) % (2 * math.pi) - math.pi


class WrappedVonMises(Measure):
    """The von Mises law of one angle between −π and π, as NumPyro and distrax have it."""

    loc: Parameter = real()
    concentration: Parameter = nonnegative()

    has_full_support = False

    @property
    def _around_loc(self) -> VonMises:
        return unchecked(VonMises, vars(self))

    def log_prob_at(self, x: Array) -> Array:
        return jnp.where(abs(x[0]) > math.pi, -jnp.inf, self._around_loc.log_prob_at(x))

    def chart(self) -> charts.Chart:
        """The mode may lie across the ends, so the panels are also graded from its far image."""
        mode, kappa = jax.lax.stop_gradient(_wrapped(self.loc)), self.concentration
        width = jax.lax.stop_gradient((1 + kappa) ** -0.5)

        def log_weight(z: Array) -> Array:
            return -2 * kappa * jnp.sin((z - self.loc) / 2) ** 2

        zero, half_turn = jnp.zeros_like(mode), jnp.full_like(mode, math.pi)
        far = [jnp.where(mode < 0, 1, -1) * jnp.maximum(math.pi - n * width, 0) for n in (3, 9)]
        fields = charts.Details(centre=mode, width=width, corners=[-half_turn, half_turn, *far])
        return charts.linear(zero, zero + 1, log_weight, (-math.pi, math.pi), **fields)

    def _unwrapped_cdf(self, x: Array) -> Array:
        offset = _wrapped(x - self.loc)
        turns = jnp.round((x - self.loc - offset) / (2 * math.pi))
        return turns + self._around_loc.cdf_at(self.loc + offset)

    def cdf_at(self, x: Array) -> Array:
        start = self._unwrapped_cdf(jnp.full_like(x, -math.pi))
        return self._unwrapped_cdf(jnp.clip(x, -math.pi, math.pi)) - start

    def quantile_at(self, u: Array) -> Array:
        return invert_cdf(self.cdf_at, u, jnp.full_like(u, -math.pi), jnp.full_like(u, math.pi))

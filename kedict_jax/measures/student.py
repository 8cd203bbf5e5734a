"""Student's t distribution."""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.constraints import Location
from kedict_jax.core.fields import parameter, positive
from kedict_jax.core.types import Parameter
from kedict_jax.integrals.moments import Moments
from kedict_jax.measures import charts
from kedict_jax.measures.laws import Coordinatewise
from kedict_jax.special import logit_beta
from kedict_jax.special.elementary import clip_magnitude
from kedict_jax.special.stirling import stirling_rest


def _log1p_square(t: Array) -> Array:
    """log(1 + t²), where t² may overflow."""
    is_large = abs(t) > 1e6
    large, small = jnp.where(is_large, t, 1), jnp.where(is_large, 0, t)
    return jnp.where(is_large, 2 * jnp.log(abs(large)) + (1 / large) ** 2, jnp.log1p(small * small))


class StudentT(Coordinatewise):
    """The density ∝ (1 + ((x − loc) / scale)² / df)^(−(df + 1) / 2).

    Vectors give independent coordinates. Only the moments of an order below `df` exist.

    Args:
        df: The degrees of freedom: 1 gives `Cauchy`, and the limit of many is Gaussian.
        loc: The median.
        scale: The unit of x − loc.

    Raises:
        ValueError: If `df` or `scale` is not positive, or the shapes disagree.

    Examples:
        >>> print(f"{StudentT(3, 0, 2).log_prob(1.0):.4f}")
        -1.8541
    """

    df: Parameter = positive()
    loc: Parameter = parameter(Location("scale"), default=0.0)
    scale: Parameter = positive(default=1.0)

    has_full_support = True
    location_fields = ("loc",)

    def log_prob_at(self, x: Array) -> Array:
        half = self.df / 2
        rests = stirling_rest(jnp.stack([half + 0.5, half]))
        peak = half * jnp.log1p(1 / self.df) + rests[0] - rests[1] - (1 + math.log(math.tau)) / 2
        fall = (half + 0.5) * _log1p_square((x - self.loc) / self.scale / jnp.sqrt(self.df))
        return jnp.sum(peak - jnp.log(self.scale) - fall)

    def cdf_at(self, x: Array) -> Array:
        t = (x - self.loc) / self.scale / jnp.sqrt(self.df)
        z = 2 * jnp.arcsinh(clip_magnitude(t, float(jnp.finfo(t.dtype).max) / 4))
        return logit_beta.cdf(z, self.df / 2, self.df / 2)

    def _from_logit(self, z: Array) -> Array:
        """Points that would overflow stay at the root of the largest float."""
        limit = math.log(jnp.finfo(z.dtype).max) / 2
        return self.loc + self.scale * jnp.sqrt(self.df) * jnp.sinh(clip_magnitude(z / 2, limit))

    def quantile_at(self, u: Array) -> Array:
        z = logit_beta.quantile(u, self.df / 2, self.df / 2)
        rounding = jax.lax.stop_gradient(jnp.where(u == 0.5, z, 0))  # the median is `loc` exactly
        return self._from_logit(z - rounding)

    def draw(self, key: Array, n: int) -> Array:
        return jax.vmap(self._from_logit)(logit_beta.draw(key, n, self.df / 2, self.df / 2))

    def relocated(self, shift: Array, scale: Array) -> Self:
        shift, scale = (v.reshape(self.event_shape) for v in (shift, scale))
        return self.replace(loc=shift + scale * self.loc, scale=scale * self.scale)

    def moments(self, top: int) -> Moments:
        df, about = self.df, [jnp.ones_like(self.df), jnp.zeros_like(self.df)]
        for j in range(2, top + 1):
            about.append(about[-2] * (j - 1) * self.scale**2 * df / jnp.where(df > j, df - j, 1))
        return Moments(self.loc, about[: top + 1], df)

    def chart(self) -> charts.Chart:
        law, far = self.as_scalar_law(), charts.farthest(self.df.dtype)

        def log_weight(z: Array) -> Array:
            near = clip_magnitude(z, far)  # beyond it the logarithm is linear
            fall = (law.df + 1) / 2 * _log1p_square(jnp.sinh(near) / jnp.sqrt(law.df))
            return jnp.logaddexp(near, -near) - fall - law.df * (abs(z) - abs(near))

        df = jax.lax.stop_gradient(law.df)
        exponent = 2 * charts.depth(df.dtype) / df
        reach = (exponent + jnp.log(-4 * df * jnp.expm1(-exponent))) / 2
        return charts.hyperbolic(law.loc, law.scale, log_weight, reach)

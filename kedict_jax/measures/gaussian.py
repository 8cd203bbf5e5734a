"""The normal distribution."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from kedict_jax.core.arrays import Shape, common_shape
from kedict_jax.core.constraints import Location
from kedict_jax.core.fields import parameter, positive, positive_definite
from kedict_jax.core.types import OptionalParameter, Parameter
from kedict_jax.integrals.moments import Exponents, Moments, correlated_moments, gaussian_moments
from kedict_jax.linalg.dense import log_diagonal_sum, matmul, whitener
from kedict_jax.measures import charts
from kedict_jax.measures.base import Measure
from kedict_jax.special.gauss_rules import tensor_rule
from kedict_jax.special.waves import polar


class NormalFamily(Measure):
    """The parameters and the density of a normal law, for the measures that are built on one.

    A subclass may override `from_normal_scores` and `normal_scores_at`, and then corrects
    `log_prob_at`.
    """

    mean: Parameter = parameter(Location("std", "cov"))
    std: OptionalParameter = positive(default=None, kw_only=True)
    cov: OptionalParameter = positive_definite(default=None, kw_only=True)

    per_coordinate = ("mean", "std")

    def validate(self) -> dict[str, object]:
        if (self.std is None) == (self.cov is None):
            raise ValueError(f"{type(self).__name__}: give exactly one of std= and cov=")
        if self.cov is None:
            shape = common_shape(mean=self.mean, std=self.std)
        elif self.mean.shape in ((), self.cov.shape[:1]):
            shape = self.mean.shape if len(self.cov) == 1 else self.cov.shape[:1]
        else:
            raise ValueError(
                f"{type(self).__name__}: mean has shape {self.mean.shape}, but cov has shape "
                f"{self.cov.shape}"
            )
        return {"mean": jnp.broadcast_to(self.mean, shape)}

    @property
    def event_shape(self) -> Shape:
        return self.mean.shape

    @property
    def covariance(self) -> Array:
        """The (d, d) covariance matrix, whichever way the spread was given."""
        if self.cov is None:
            return jnp.diag(jnp.broadcast_to(self.std**2, (self.event_size,)))
        return self.cov

    @property
    def _variances(self) -> Array | None:
        """Of the shape of `mean`; None if the coordinates may be correlated."""
        if self.cov is None:
            return jnp.broadcast_to(self.std**2, self.mean.shape)
        return self.cov.reshape(self.mean.shape) if self.event_size == 1 else None

    def from_normal_scores(self, z: Array) -> Array:
        spread = z * self.std if self.cov is None else matmul(jnp.linalg.cholesky(self.cov), z)
        return self.mean + spread

    def normal_scores_at(self, x: Array) -> Array:
        offset = x - self.mean
        return offset / self.std if self.cov is None else matmul(whitener(self.cov), offset)

    def cdf_at(self, x: Array) -> Array:
        return jax.scipy.special.ndtr(self.normal_scores_at(x))

    def quantile_at(self, u: Array) -> Array:
        return self.from_normal_scores(jax.scipy.special.ndtri(u))

    def chart(self) -> charts.Chart:
        mean, reach = self.mean.reshape(()), math.sqrt(2 * charts.depth(self.mean.dtype))
        std = (self.std if self.cov is None else jnp.sqrt(self.cov)).reshape(())
        return charts.linear(mean, std, lambda z: -z * z / 2, (-reach, reach))

    def gauss_rule(self, n: int) -> tuple[Array, Array]:
        nodes, weights = scipy.special.roots_hermitenorm(n)
        nodes, weights = np.array([nodes, weights / weights.sum()], self.mean.dtype)
        z, weights = tensor_rule(nodes, weights, self.event_size)
        return jax.vmap(self.from_normal_scores)(z), weights

    def draw(self, key: Array, n: int) -> Array:
        z = jax.random.normal(key, (n, self.event_size), self.mean.dtype)
        return jax.vmap(self.from_normal_scores)(z)

    def log_prob_at(self, x: Array) -> Array:
        z = self.normal_scores_at(x)
        if self.cov is None:
            log_scale = -jnp.sum(jnp.broadcast_to(jnp.log(self.std), z.shape))
        else:
            log_scale = log_diagonal_sum(whitener(self.cov))
        return log_scale - (jnp.sum(z * z) + self.event_size * math.log(2 * math.pi)) / 2


class Gaussian(NormalFamily):
    """The normal distribution, with density |2πΣ|^(−1/2) exp(−(x − m)ᵀ Σ⁻¹ (x − m) / 2).

    Args:
        mean: m: a scalar, or one value for each coordinate.
        std: The standard deviations, likewise, for Σ = diag(std²).
        cov: The (d, d) matrix Σ, in place of `std`.

    Raises:
        ValueError: If not exactly one of `std` and `cov` is given, Σ is not symmetric positive
            definite, `std` is not positive, or the shapes disagree.

    Examples:
        >>> Gaussian([0, 1], std=2)
        Gaussian(mean=[0, 1], std=2)
        >>> print(f"{Gaussian(0, std=2).log_prob(1.0):.4f}")
        -1.7371
    """

    location_fields = ("mean",)

    def moments(self, top: int) -> Moments | None:
        if (variances := self._variances) is None:
            return None
        return Moments(self.mean, gaussian_moments(jnp.zeros_like(variances), variances, top))

    def mixed_moments(self, exponents: Exponents) -> Array | None:
        if self._variances is None:
            return correlated_moments(self.mean, self.covariance, exponents)
        return super().mixed_moments(exponents)

    def characteristic_function(self, t: Array) -> Array:
        return polar(jnp.exp(-self.covariance[0] * t * t / 2), self.mean * t)

    def relocated(self, shift: Array, scale: Array) -> Self:
        mean = (shift + scale * self.mean).reshape(self.mean.shape)
        if self.cov is not None:
            return self.replace(mean=mean, cov=self.cov * jnp.outer(scale, scale))
        return self.replace(mean=mean, std=self.std * (scale if self.std.ndim else scale.mean()))


class LogNormal(NormalFamily):
    """The law of exp(Y), coordinate by coordinate, for a Gaussian Y.

    Args:
        mean: The mean of Y: a scalar, or one value for each coordinate.
        std: The standard deviations of Y, likewise.
        cov: The (d, d) covariance of Y, in place of `std`.

    Raises:
        ValueError: If `Gaussian` would refuse the same arguments.

    Examples:
        >>> print(f"{LogNormal(0, std=1).log_prob(2.0):.4f}")
        -1.8523
    """

    has_full_support = False

    def moments(self, top: int) -> Moments | None:
        if (variances := self._variances) is None:
            return None
        about = [jnp.exp(j * self.mean + j * j / 2 * variances) for j in range(top + 1)]
        return Moments(jnp.zeros_like(self.mean), about)

    def mixed_moments(self, exponents: Exponents) -> Array:
        alpha = jnp.array(exponents, self.mean.dtype)
        tilted = self.mean.reshape(1, -1) + matmul(alpha, self.covariance) / 2
        return jnp.exp(jnp.sum(alpha * tilted, axis=1))

    def chart(self) -> charts.Chart:
        median, reach = jnp.exp(self.mean.reshape(())), math.sqrt(2 * charts.depth(self.mean.dtype))
        std = (self.std if self.cov is None else jnp.sqrt(self.cov)).reshape(())
        ends, width = (-reach * std, reach * std), jnp.minimum(std, 1)
        return charts.logarithmic(0.0, median, lambda z: -((z / std) ** 2) / 2, ends, width=width)

    def from_normal_scores(self, z: Array) -> Array:
        return jnp.exp(super().from_normal_scores(z))

    def normal_scores_at(self, x: Array) -> Array:
        return super().normal_scores_at(jnp.log(jnp.maximum(x, 0)))

    def log_prob_at(self, x: Array) -> Array:
        inside = jnp.where(x <= 0, 1, x)
        log_density = super().log_prob_at(inside) - jnp.sum(jnp.log(inside))
        return jnp.where(jnp.any(x <= 0), -jnp.inf, log_density)

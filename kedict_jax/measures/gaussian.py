"""The normal distribution."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape, common_shape
from kedict_jax.core.fields import parameter, positive, positive_definite
from kedict_jax.core.kinds import Location
from kedict_jax.measures.base import Measure
from kedict_jax.numerics.linalg import log_diagonal_sum, matmul, whitener


class Gaussian(Measure):
    """The normal distribution, given by `std` (a scalar, or one for each coordinate) or `cov`.

    >>> Gaussian([0, 1], std=2)
    Gaussian(mean=[0, 1], std=2)
    """

    mean: Array = parameter(Location("std", "cov"))
    std: Array = positive(None, kw_only=True)
    cov: Array = positive_definite(None, kw_only=True)

    def validate(self) -> dict[str, Any]:
        if (self.std is None) == (self.cov is None):
            raise ValueError("Gaussian: give exactly one of std= and cov=")
        if self.cov is None:
            shape = common_shape(mean=self.mean, std=self.std)
        elif self.mean.shape in ((), self.cov.shape[:1]):
            shape = self.mean.shape if len(self.cov) == 1 else self.cov.shape[:1]
        else:
            raise ValueError(
                f"Gaussian: mean has shape {self.mean.shape}, but cov has shape {self.cov.shape}"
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

    def draw(self, key: Array, n: int) -> Array:
        z = jax.random.normal(key, (n, self.event_size), self.mean.dtype)
        if self.cov is None:
            return self.mean.reshape(1, -1) + z * self.std.reshape(1, -1)
        return self.mean.reshape(1, -1) + matmul(z, jnp.linalg.cholesky(self.cov).T)

    def log_prob_at(self, x: Array) -> Array:
        if self.cov is None:
            z = (x - self.mean) / self.std
            log_scale = -jnp.sum(jnp.broadcast_to(jnp.log(self.std), z.shape))
        else:
            whiten = whitener(self.cov)
            z, log_scale = matmul(whiten, x - self.mean), log_diagonal_sum(whiten)
        return log_scale - (jnp.sum(z * z) + self.event_size * math.log(2 * math.pi)) / 2

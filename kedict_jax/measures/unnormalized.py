"""A distribution known by its log density up to a constant."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape, as_count
from kedict_jax.core.fields import static
from kedict_jax.core.functions import as_callable
from kedict_jax.measures.base import Measure


class Unnormalized(Measure):
    """A target for Stein kernels, whose density must be positive on all of R^dim.

    `log_density(x)`, or `log_density(params, x)`, gets one point of shape (dim,). `params` is any
    pytree and can be trained. `log_prob` returns the same values, without the missing constant.
    """

    log_density: Any
    dim: int = static()
    params: Any = None

    def validate(self) -> dict[str, Any]:
        return {
            "log_density": as_callable(self.log_density, "Unnormalized: log_density"),
            "dim": as_count(self.dim, "Unnormalized: dim"),
        }

    @property
    def event_shape(self) -> Shape:
        return () if self.dim == 1 else (self.dim,)

    def log_prob_at(self, x: Array) -> Array:
        value = self.log_density(x) if self.params is None else self.log_density(self.params, x)
        if jnp.size(value) != 1:
            raise ValueError(
                f"Unnormalized: log_density must give one number for a point of shape {x.shape}, "
                f"got shape {jnp.shape(value)}"
            )
        return jnp.reshape(value, ()).astype(x.dtype)

    def quantile_at(self, u: Array) -> Array:
        raise NotImplementedError("Unnormalized cannot be sampled: run a sampler such as MCMC")

"""The uniform distribution on a sphere."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape, as_count
from kedict_jax.core.compiled import working_type
from kedict_jax.core.fields import static
from kedict_jax.measures.base import Measure


class UniformSphere(Measure):
    """Uniform on the unit sphere S^dim, whose points have dim + 1 coordinates."""

    dim: int = static()

    def validate(self) -> dict[str, Any]:
        return {"dim": as_count(self.dim, "UniformSphere: dim")}

    @property
    def event_shape(self) -> Shape:
        return (self.dim + 1,)

    def draw(self, key: Array, n: int) -> Array:
        z = jax.random.normal(key, (n, self.event_size), working_type())
        return z / jnp.linalg.norm(z, axis=1, keepdims=True)

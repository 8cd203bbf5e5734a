"""The uniform distribution on a sphere."""

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape, as_count
from kedict_jax.core.fields import static
from kedict_jax.core.types import Count
from kedict_jax.measures.base import Measure


class UniformSphere(Measure):
    """The uniform distribution on the unit sphere S^dim.

    Args:
        dim: The sphere's static dimension. Its points have dim + 1 coordinates.

    Raises:
        ValueError: If `dim` is not a positive whole number.

    Examples:
        >>> UniformSphere(2).event_shape
        (3,)
    """

    dim: Count = static()

    has_full_support = False

    def validate(self) -> dict[str, object]:
        return {"dim": as_count(self.dim, "UniformSphere: dim")}

    @property
    def event_shape(self) -> Shape:
        return (self.dim + 1,)

    def from_cube(self, u: Array) -> tuple[Array, float]:
        if self.dim > 2:
            z = jax.scipy.special.ndtri(u)
            return z / jnp.linalg.norm(z), 1.0
        circle = jnp.stack([jnp.cos(2 * jnp.pi * u[0]), jnp.sin(2 * jnp.pi * u[0])])
        if self.dim == 1:
            return circle, 1.0
        # On S² the height is uniform (Archimedes).
        return jnp.append(2 * jnp.sqrt(u[1] * (1 - u[1])) * circle, 2 * u[1] - 1), 1.0

    @property
    def cube_size(self) -> int:
        return self.dim + (self.dim > 2)

    def gauss_rule(self, n: int) -> tuple[Array, Array]:
        if self.dim > 2:
            raise ValueError("UniformSphere has a Gauss rule up to dim 2: use method='sobol'")
        return super().gauss_rule(n)

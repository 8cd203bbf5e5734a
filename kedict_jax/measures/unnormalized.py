"""A distribution known by its log density up to a constant."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape, as_count
from kedict_jax.core.fields import static
from kedict_jax.core.types import Count
from kedict_jax.measures.base import Measure
from kedict_jax.runtime.functions import as_callable
from kedict_jax.runtime.types import Tree


class Unnormalized(Measure):
    """The density ∝ exp(log_density(x)), as a target for Stein kernels.

    It must be positive on all of R^dim. `log_prob` gives its values without the missing constant.

    Args:
        log_density: Called as `log_density(x)`, or as `log_density(params, x)` if there are
            `params`, with one point of shape (dim,).
        dim: The static number of coordinates.
        params: Any pytree, whose leaves can be trained.

    Raises:
        TypeError: If `log_density` is not callable.
        ValueError: If `dim` is not a positive whole number.

    Examples:
        >>> print(f"{Unnormalized(lambda x: -jnp.sum(x**4), 2).log_prob([1.0, 2.0]):.4f}")
        -17.0000
    """

    log_density: Callable[..., Array | float]
    dim: Count = static()
    params: Tree = None

    def validate(self) -> dict[str, object]:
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

    def chart(self) -> None:
        """Without the normalising constant, no rule could tell that it had missed a mode."""

    def quantile_at(self, u: Array) -> Array:
        raise NotImplementedError("Unnormalized cannot be sampled: run a sampler such as MCMC")

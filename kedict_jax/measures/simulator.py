"""A distribution known by its sampler."""

from collections.abc import Callable

import jax
from jax import Array

from kedict_jax.core.arrays import Shape
from kedict_jax.measures.base import Measure
from kedict_jax.runtime.functions import as_callable
from kedict_jax.runtime.precision import working_type
from kedict_jax.runtime.types import Tree


class Simulator(Measure):
    """The law of `simulate(params, key)`.

    It has no closed forms: use `discretize(P, n, "monte-carlo")`, or `simulations=` in a fit.

    Args:
        simulate: A JAX function that returns one point, and is smooth in `params`.
        params: Any pytree, whose leaves can be trained.

    Raises:
        TypeError: If `simulate` is not callable.

    Examples:
        >>> Simulator(lambda mean, key: mean + jax.random.normal(key, (2,)), 1.0).event_shape
        (2,)
    """

    simulate: Callable[..., Array]
    params: Tree

    has_full_support = False

    def validate(self) -> dict[str, object]:
        return {"simulate": as_callable(self.simulate, "Simulator: simulate")}

    @property
    def event_shape(self) -> Shape:
        shape = jax.eval_shape(lambda: self.simulate(self.params, jax.random.key(0))).shape
        if len(shape) > 1:
            raise ValueError(f"Simulator: simulate must give one point, got shape {shape}")
        return shape

    def draw(self, key: Array, n: int) -> Array:
        points = jax.vmap(lambda key: self.simulate(self.params, key))(jax.random.split(key, n))
        return points.reshape(n, self.event_size).astype(working_type())

"""A kernel on transformed points."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape
from kedict_jax.core.compiled import working_type
from kedict_jax.core.functions import as_callable
from kedict_jax.kernels.base import Wrapper


class Warped(Wrapper):
    """K(t(x), t(y)), a kernel on transformed points.

    It has closed forms under a measure that t maps to one of the dictionary: `Warped(k, jnp.log)`
    under `LogNormal`, or `Warped(k, t.inverse)` under `Pushforward(P, t)`.

    Args:
        kernel: The kernel K.
        transform: t, which maps one point of shape (d,). It is a function, or a callable pytree
            whose leaves can be trained.

    Raises:
        TypeError: If `kernel` is not a kernel, or `transform` is not callable.

    Examples:
        >>> print(f"{Warped(kernels.Linear(), jnp.sqrt)(4.0, 9.0):.4f}")
        6.0000
    """

    transform: Any

    def validate(self) -> dict[str, Any]:
        super().validate()
        return {"transform": as_callable(self.transform, "Warped: transform")}

    def warp(self, x: Array) -> Array:
        """t(x), as a vector of x's dtype."""
        return jnp.ravel(self.transform(x)).astype(x.dtype)

    def check_points(self, shape: Shape) -> None:
        point = jax.ShapeDtypeStruct(shape, working_type())
        self.kernel.check_points(jax.eval_shape(lambda x: self.warp(x), point).shape)

    def features(self, x: Array) -> Any:
        return self.kernel.features(self.warp(x))

    def evaluate(self, x: Any, y: Any) -> Array:
        return self.kernel.evaluate(x, y)

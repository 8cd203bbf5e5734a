"""A kernel on transformed points."""

import contextlib

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape
from kedict_jax.kernels.base import Features, Wrapper
from kedict_jax.measures.base import Measure
from kedict_jax.measures.mixture import density_corners
from kedict_jax.runtime.functions import as_callable
from kedict_jax.runtime.precision import working_type
from kedict_jax.runtime.types import Tree
from kedict_jax.transforms import Cdf, inverses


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

    transform: Tree  # a callable one

    def validate(self) -> dict[str, object]:
        super().validate()
        return {"transform": as_callable(self.transform, "Warped: transform")}

    def warp(self, x: Array) -> Array:
        """t(x), as a vector of x's dtype."""
        return jnp.ravel(self.transform(x)).astype(x.dtype)

    def check_points(self, shape: Shape) -> None:
        point = jax.ShapeDtypeStruct(shape, working_type())
        self.kernel.check_points(jax.eval_shape(lambda x: self.warp(x), point).shape)

    def corners(self, x: Array) -> Array:
        """x, the preimages of the inner kernel's corners, and the corners of a `Cdf`."""
        found, z = [x], self.warp(x)
        if isinstance(self.transform, Cdf) and isinstance(P := self.transform.measure, Measure):
            found.append(density_corners(P, x.dtype))
        undo = next(iter(inverses(self.transform)), None)
        if undo is not None and len(z) == 1 and (inner := self.kernel.corners(z)) is not z:
            back = jax.vmap(lambda v: jnp.ravel(undo(v[None]))[0].astype(x.dtype))
            with contextlib.suppress(NotImplementedError):  # a law may have no quantiles
                # The inverse is undefined outside the image of the warp.
                fixed = jax.lax.stop_gradient(z)
                exists = jnp.isfinite(back(jax.lax.stop_gradient(inner))) & (inner != z)
                found.append(jnp.where(exists, back(jnp.where(exists, inner, fixed)), x))
        return jnp.concatenate(found)

    def features(self, x: Array) -> Features:
        return self.kernel.features(self.warp(x))

    def evaluate(self, x: Features, y: Features) -> Array:
        return self.kernel.evaluate(x, y)

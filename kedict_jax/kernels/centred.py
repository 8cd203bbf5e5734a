"""Kernels whose origin is moved to the data, where their values are small.

With g(x) = K(x, c) − K(c, c) / 2, the centred kernel is K(x, y) − g(x) − g(y). Two measures of
equal mass have the same MMD under both.
"""

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.pytree import rebuilt
from kedict_jax.kernels.base import Features, Kernel, Scaled, Sum, Wrapper
from kedict_jax.kernels.coregional import Coregional


class Centred(Wrapper):
    """K(x, y) − K(x, c) − K(c, y) + K(c, c), for a kernel that declares `increments`."""

    centre: Array

    @property
    def of_offsets(self) -> Kernel:
        """The same as a kernel of x − c and y − c."""
        return self.kernel.increments(self.centre)

    def corners(self, x: Array) -> Array:
        return jnp.append(self.kernel.corners(x), self.centre)

    def features(self, x: Array) -> Features:
        return self.of_offsets.features(x - self.centre)

    def evaluate(self, x: Features, y: Features) -> Array:
        return self.of_offsets.evaluate(x, y)


def growing_part(k: Kernel) -> Kernel | None:
    """The sum of the terms that `centred` changes, if there are any."""
    if isinstance(k, Sum):
        terms = tuple(part for part in map(growing_part, k.terms) if part is not None)
        return rebuilt(k, terms=terms) if terms else None
    if isinstance(k, Scaled | Coregional):
        return None if (part := growing_part(k.kernel)) is None else rebuilt(k, kernel=part)
    return None if type(k).increments is Kernel.increments else k


def centred(k: Kernel, centre: Array | None) -> Kernel:
    """k with each term that grows away from the origin centred on a point of shape (d,)."""
    if centre is None or growing_part(k) is None:
        return k
    if isinstance(k, Sum):
        return rebuilt(k, terms=tuple(centred(term, centre) for term in k.terms))
    if isinstance(k, Scaled | Coregional):
        return rebuilt(k, kernel=centred(k.kernel, centre))
    return Centred(k, jax.lax.stop_gradient(centre))

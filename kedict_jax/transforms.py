"""Maps with a known inverse, so that `Warped(k, t.inverse)` cancels `Pushforward(P, t)`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special, stats

from kedict_jax.core.arrays import as_float, common_shape
from kedict_jax.core.compiled import equal_trees
from kedict_jax.core.fields import positive, real
from kedict_jax.core.functions import Function, as_callable
from kedict_jax.core.pytree import Pytree
from kedict_jax.core.types import Parameter

__all__ = ["Affine", "Bijection", "Cdf", "Transform"]


class Transform(Pytree):
    """An invertible map of one point. A subclass declares its parameters and both directions."""

    def forward(self, x: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must override forward(x)")

    def backward(self, y: Array) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must override backward(y)")

    @property
    def inverse(self) -> "Transform":
        return Inverse(self)

    def __call__(self, x: Any) -> Array:
        return self.forward(as_float(x, "x"))


class Inverse(Transform):
    of: Transform

    def forward(self, x: Array) -> Array:
        return self.of.backward(x)

    def backward(self, y: Array) -> Array:
        return self.of.forward(y)

    @property
    def inverse(self) -> Transform:
        return self.of


class Affine(Transform):
    """shift + scale x, with scalars or one value for each coordinate."""

    shift: Parameter = real(default=0.0)
    scale: Parameter = positive(default=1.0)

    per_coordinate = ("shift", "scale")

    def validate(self) -> None:
        common_shape(shift=self.shift, scale=self.scale)

    def _check(self, x: Array) -> Array:
        shape = common_shape(shift=self.shift, scale=self.scale)
        if shape and x.shape[-1:] != shape and (x.shape or shape != (1,)):
            raise ValueError(f"Affine has parameters of shape {shape}, but got shape {x.shape}")
        return x

    def forward(self, x: Array) -> Array:
        return self.shift + self.scale * self._check(x)

    def backward(self, y: Array) -> Array:
        return (self._check(y) - self.shift) / self.scale


class Bijection(Transform):
    """A function and its inverse, called as f(x), or as f(params, x) if `params` is given."""

    function: Any
    inverse_function: Any
    params: Any = None

    def validate(self) -> dict[str, Any]:
        return {n: as_callable(vars(self)[n], n) for n in ("function", "inverse_function")}

    def _apply(self, function: Any, x: Array) -> Array:
        return function(x) if self.params is None else function(self.params, x)

    def forward(self, x: Array) -> Array:
        return self._apply(self.function, x)

    def backward(self, y: Array) -> Array:
        return self._apply(self.inverse_function, y)


class Cdf(Transform):
    """The distribution function of a measure, which makes it uniform on the unit cube."""

    measure: Any

    def validate(self) -> None:
        if not hasattr(self.measure, "cdf_at"):
            raise TypeError(f"Cdf takes a measure, got {self.measure!r:.80}")

    def _apply(self, function: Any, x: Array) -> Array:
        size = self.measure.event_size
        if size > 1 and x.shape[-1:] != (size,):
            raise ValueError(f"Cdf takes points of shape {(size,)}, got shape {x.shape}")
        return jax.vmap(function)(x.reshape(-1, size)).reshape(x.shape)

    def forward(self, x: Array) -> Array:
        return self._apply(self.measure.cdf_at, x)

    def backward(self, y: Array) -> Array:
        return self._apply(self.measure.quantile_at, y)


_INVERSE_PAIRS = [
    (jnp.exp, jnp.log),
    (jnp.expm1, jnp.log1p),
    (jnp.sinh, jnp.arcsinh),
    (jnp.tanh, jnp.arctanh),
    (jax.nn.sigmoid, special.logit),
    (special.expit, special.logit),
    (special.ndtr, special.ndtri),
    (stats.norm.cdf, stats.norm.ppf),
]


def is_function(transform: Any, function: Any) -> bool:
    return equal_trees(transform, Function(function)) is True


def inverses(transform: Any) -> list[Any]:
    """The callables that are known to undo `transform`."""
    if isinstance(transform, Transform):
        return [transform.inverse]
    both_ways = _INVERSE_PAIRS + [pair[::-1] for pair in _INVERSE_PAIRS]
    return [Function(inverse) for f, inverse in both_ways if is_function(transform, f)]

"""Maps with a known inverse, so that `Warped(k, t.inverse)` cancels `Pushforward(P, t)`."""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special, stats

from kedict_jax.core.arrays import as_float, common_shape
from kedict_jax.core.fields import positive, real
from kedict_jax.core.foreign import native
from kedict_jax.core.pytree import Pytree
from kedict_jax.core.types import ArrayLike, Converted, Distribution, Parameter
from kedict_jax.runtime.functions import Function, as_callable
from kedict_jax.runtime.trees import equal_trees
from kedict_jax.runtime.types import Tree

__all__ = ["Affine", "Bijection", "Cdf", "Transform"]


class Transform(Pytree):
    """An invertible map of one point.

    A subclass declares its parameters as fields, and overrides `forward` and `backward`.

    Examples:
        >>> class Cube(transforms.Transform):
        ...     def forward(self, x):
        ...         return x**3
        ...     def backward(self, y):
        ...         return jnp.cbrt(y)
        >>> print(f"{Cube().inverse(8.0):.4f}")
        2.0000
    """

    def forward(self, x: Array) -> Array:
        """The map t(x)."""
        raise NotImplementedError(f"{type(self).__name__} must override forward(x)")

    def backward(self, y: Array) -> Array:
        """The inverse map t⁻¹(y)."""
        raise NotImplementedError(f"{type(self).__name__} must override backward(y)")

    @property
    def inverse(self) -> "Transform":
        """The transform with the two directions swapped."""
        return Inverse(self)

    def __call__(self, x: ArrayLike) -> Array:
        """Apply the map.

        Args:
            x: One point, as any array-like.

        Returns:
            `forward` of x as a float array.

        Examples:
            >>> print(f"{Affine(1, 2)(3):.4f}")
            7.0000
        """
        return self.forward(as_float(x, "x"))


class Inverse(Transform):
    """The transform `of`, run backwards."""

    of: Transform

    def forward(self, x: Array) -> Array:
        return self.of.backward(x)

    def backward(self, y: Array) -> Array:
        return self.of.forward(y)

    @property
    def inverse(self) -> Transform:
        return self.of


class Affine(Transform):
    """t(x) = shift + scale x.

    Args:
        shift: A scalar, or one value for each coordinate.
        scale: Likewise, and positive.

    Raises:
        ValueError: If `scale` is not positive, or the shapes disagree.

    Examples:
        >>> print(f"{Affine(1, 2).inverse(7):.4f}")
        3.0000
    """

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
    """A function and its inverse, called as f(x), or as f(params, x) if `params` is given.

    Args:
        function: The map.
        inverse_function: Its inverse, which is trusted and not checked.
        params: Any pytree, whose leaves can be trained.

    Raises:
        TypeError: If either function is not callable.

    Examples:
        >>> print(f"{Bijection(jnp.square, jnp.sqrt).inverse(9.0):.4f}")
        3.0000
    """

    function: Callable[..., Array]
    inverse_function: Callable[..., Array]
    params: Tree = None

    def validate(self) -> dict[str, object]:
        return {n: as_callable(vars(self)[n], n) for n in ("function", "inverse_function")}

    def _apply(self, function: Callable[..., Array], x: Array) -> Array:
        return function(x) if self.params is None else function(self.params, x)

    def forward(self, x: Array) -> Array:
        return self._apply(self.function, x)

    def backward(self, y: Array) -> Array:
        return self._apply(self.inverse_function, y)


class _Law(Protocol):
    """What a transform needs of a measure, whose class is in a later layer."""

    @property
    def event_size(self) -> int: ...
    def cdf_at(self, x: Array) -> Array: ...
    def quantile_at(self, u: Array) -> Array: ...
    def normal_scores_at(self, x: Array) -> Array: ...
    def from_normal_scores(self, z: Array) -> Array: ...


class Cdf(Transform):
    """The distribution function of a measure, which makes it uniform on the unit cube.

    Its inverse is the quantile function. A correlated Gaussian is whitened first.

    Args:
        measure: A measure with `cdf_at`, and for the inverse `quantile_at`.

    Raises:
        TypeError: If `measure` is not a measure.

    Examples:
        >>> print(f"{Cdf(measures.Uniform(0, 4))(1.0):.4f}")
        0.2500
    """

    measure: Converted[_Law, _Law | Distribution]

    def validate(self) -> None:
        vars(self)["measure"] = native(self.measure, "Cdf: measure")
        if not hasattr(self.measure, "cdf_at"):
            raise TypeError(f"Cdf takes a measure, got {self.measure!r:.80}")

    def _apply(self, function: Callable[..., Array], x: Array) -> Array:
        size = self.measure.event_size
        if size > 1 and x.shape[-1:] != (size,):
            raise ValueError(f"Cdf takes points of shape {(size,)}, got shape {x.shape}")
        return jax.vmap(function)(x.reshape(-1, size)).reshape(x.shape)

    def forward(self, x: Array) -> Array:
        return self._apply(self.measure.cdf_at, x)

    def backward(self, y: Array) -> Array:
        return self._apply(self.measure.quantile_at, y)


FURTHEST_SCORE = 8.25  # float64 cannot tell the normal distribution function from 1 beyond it


class NormalScores(Cdf):
    """Φ⁻¹ of the distribution function, which makes a measure standard normal.

    A point at an end of the support, or beyond one, gets ±FURTHEST_SCORE.
    """

    def forward(self, x: Array) -> Array:
        scores = self._apply(self.measure.normal_scores_at, x)
        ends = jnp.sign(scores) * FURTHEST_SCORE
        return jnp.where(jnp.isinf(scores), ends, scores)

    def backward(self, y: Array) -> Array:
        return self._apply(self.measure.from_normal_scores, y)


_INVERSE_PAIRS: list[tuple[Callable[..., Array], Callable[..., Array]]] = [
    (jnp.exp, jnp.log),
    (jnp.expm1, jnp.log1p),
    (jnp.sinh, jnp.arcsinh),
    (jnp.tanh, jnp.arctanh),
    (jax.nn.sigmoid, special.logit),
    (special.expit, special.logit),
    (special.ndtr, special.ndtri),
    (stats.norm.cdf, stats.norm.ppf),
]


def is_function(transform: object, function: Callable[..., object]) -> bool:
    """Whether a stored transform is this plain function."""
    return equal_trees(transform, Function(function)) is True


def inverses(transform: object) -> list[Callable[[Array], Array]]:
    """The callables that are known to undo `transform`."""
    if isinstance(transform, Transform):
        return [transform.inverse]
    both_ways = _INVERSE_PAIRS + [pair[::-1] for pair in _INVERSE_PAIRS]
    return [Function(inverse) for f, inverse in both_ways if is_function(transform, f)]

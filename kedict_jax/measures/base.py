"""What every measure provides."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar, Self, SupportsIndex, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from kedict_jax.core.arrays import Shape, as_count, as_float, batch_shape
from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import Pytree, rebuilt
from kedict_jax.core.types import ArrayLike, Distribution
from kedict_jax.integrals.moments import Exponents, Moments, pick_products
from kedict_jax.measures import charts
from kedict_jax.runtime.padding import LINEAR, padded
from kedict_jax.runtime.precision import working_type
from kedict_jax.special.cube_points import random_cube
from kedict_jax.special.gauss_rules import legendre_rule, tensor_rule


def elementwise(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """From a function of one point on the line to one of an array of numbers."""
    return lambda x: jax.vmap(function)(x.reshape(-1, 1)).reshape(x.shape).astype(x.dtype)


class Measure(Pytree):
    """A finite measure on R^d.

    A subclass declares its parameters as fields and overrides what it can of `log_prob_at`,
    `cdf_at` and `quantile_at`. The last is enough for `sample` and `discretize`; a measure without
    it overrides `from_cube` and `cube_size`, or only `draw`. Where the defaults do not hold, it
    overrides `event_shape`, `mass` and `has_full_support`. On the line, `landmarks` or
    `quantile_at` gives it an embedding with every kernel. `gauss_rule` and `relocated` are
    optional. All of these see a point as a vector of shape (d,), a scalar point too.

    Examples:
        >>> class Triangle(measures.Measure):
        ...     has_full_support = False
        ...     def quantile_at(self, u):
        ...         return jnp.sqrt(u)
        >>> Triangle().sample(jax.random.key(0), 3).shape
        (3,)
    """

    # The fields that a shift of the law moves, with a finite one first.
    location_fields: ClassVar[tuple[str, ...]] = ()
    # Whether its leaves are another library's, and so declare no constraints for a fit.
    is_borrowed: ClassVar[bool] = False

    @property
    def has_full_support(self) -> bool:
        """Whether the density is continuous and positive on all of R^d, as a Stein kernel needs."""
        return True

    @property
    def event_shape(self) -> Shape:
        """The shape of one point: () or (d,)."""
        return ()

    @property
    def event_size(self) -> int:
        """The number of coordinates of a point."""
        return math.prod(self.event_shape)

    @property
    def mass(self) -> Array | float:
        """The total mass, which is 1 for a distribution."""
        return 1.0

    def cdf_at(self, x: Array) -> Array:
        """The map that makes the normalised measure uniform on the unit cube, at one point."""
        raise NotImplementedError(f"{type(self).__name__} has no distribution function")

    def quantile_at(self, u: Array) -> Array:
        """The inverse of `cdf_at`."""
        raise NotImplementedError(f"{type(self).__name__} has no quantile function")

    def normal_scores_at(self, x: Array) -> Array:
        """Φ⁻¹(`cdf_at`(x)), which is standard normal under the measure."""
        return ndtri(self.cdf_at(x))

    def from_normal_scores(self, z: Array) -> Array:
        """The inverse of `normal_scores_at`, as far into the tails as a quantile resolves."""
        limits = jnp.finfo(z.dtype)
        return self.quantile_at(jnp.clip(ndtr(z), limits.tiny, 1 - limits.epsneg))

    @property
    def cube_size(self) -> int:
        """The number of uniform coordinates that `from_cube` takes."""
        return self.event_size

    def from_cube(self, u: Array) -> tuple[Array, Array | float]:
        """The point, of shape (d,), for a uniform u of shape (cube_size,), and its weight.

        The weight equals 1. It carries the derivative of any discrete choice that u makes.
        """
        return self.quantile_at(u), 1.0

    def relocated(self, shift: Array, scale: Array) -> Self:
        """A measure of the same structure near the law of shift + scale X, as a start for a fit.

        `shift` and `scale` have shape (d,). By default the measure stays as it is.
        """
        return self

    @property
    def landmarks(self) -> charts.Landmarks | None:
        """On the line, where the density has its mass, its ends and its corners."""
        return None

    def chart(self) -> charts.Chart | None:
        """On the line, the law in a coordinate that suits quadrature; None if it has no density.

        By default this comes from `landmarks`, else from `quantile_at`, and else from a density
        that is positive everywhere.
        """
        cls, landmarks, dtype = type(self), self.landmarks, working_type()
        if landmarks is None and cls.quantile_at is not Measure.quantile_at:
            return charts.from_quantiles(elementwise(self.quantile_at), dtype)
        if landmarks is None and self.has_full_support:
            landmarks = charts.Landmarks(0.0, 1.0)
        if landmarks is None or cls.log_prob_at is Measure.log_prob_at:
            return None
        return charts.from_density(elementwise(self.log_prob_at), landmarks, dtype)

    def moments(self, top: int) -> Moments | None:
        """Those of each coordinate up to the order `top`, if the coordinates are independent.

        They are of the normalised measure, and give it every polynomial kernel. By default None.
        """
        return None

    def mixed_moments(self, exponents: Exponents) -> Array | None:
        """E Π_i X_i^α_i for each multi-index α. Only dependent coordinates need to override it."""
        moments = self.moments(max(map(max, exponents)))
        return None if moments is None else pick_products(moments.raw(), exponents)

    def characteristic_function(self, t: Array) -> Array | None:
        """On the line, the complex E exp(itX) under the normalised measure, for a vector t > 0.

        It spares a periodic kernel its quadrature. By default None.
        """
        return None

    def centred(self) -> tuple[Array | float, Self]:
        """On the line, a number c and the law of X − c, which is near 0. By default c is 0."""
        if not self.location_fields:
            return 0.0, self
        fields = {name: vars(self)[name] for name in self.location_fields}
        origin = fields[self.location_fields[0]].reshape(())
        return origin, rebuilt(self, **{name: value - origin for name, value in fields.items()})

    def gauss_rule(self, n: int) -> tuple[Array, Array]:
        """(m, d) points and m weights for the normalised measure, with n nodes a coordinate.

        By default this is the tensor Gauss–Legendre rule, mapped by `from_cube`.
        """
        u, weights = tensor_rule(*legendre_rule(n, working_type()), self.cube_size)
        points, shares = jax.vmap(self.from_cube)(u)
        return points, weights * jnp.asarray(shares, weights.dtype)

    def draw(self, key: Array, n: int) -> Array:
        """n independent points, as an (n, d) array."""
        return jax.vmap(self.from_cube)(random_cube(key, n, self.cube_size, working_type()))[0]

    def log_prob_at(self, x: Array) -> Array:
        """The log density at one point of shape (d,)."""
        raise NotImplementedError(f"{type(self).__name__} has no density")

    def sample(self, key: Array, n: SupportsIndex | Sequence[int] = ()) -> Array:
        """Independent points from the normalised measure.

        Args:
            key: A JAX random key.
            n: The number of points, or the shape of their batch; by default one point.

        Returns:
            An array with the batch's shape followed by `event_shape`.

        Raises:
            NotImplementedError: If the measure cannot be sampled.

        Examples:
            >>> measures.Uniform([0, 0], [1, 1]).sample(jax.random.key(0), 5).shape
            (5, 2)
        """
        sizes = n if isinstance(n, Sequence) else (n,)
        return _sample(self, key, tuple(as_count(size, "n", least=0) for size in sizes))

    def log_prob(self, x: ArrayLike) -> Array:
        """The log density at each point; for a law on the integers, the log probability.

        Args:
            x: One point or a batch, whose shape ends with `event_shape`.

        Returns:
            An array with the batch's shape, which is −∞ outside the support.

        Raises:
            NotImplementedError: If the measure has no density.
            ValueError: If the shape of x does not end with `event_shape`.

        Examples:
            >>> print(f"{measures.Uniform(0, 2).log_prob(0.5):.4f}")
            -0.6931
        """
        x = as_float(x, "x")
        is_batch = bool(batch_shape(x.shape, self.event_shape, "x"))
        return _log_prob_of_rows(self, x) if is_batch else _log_prob(self, x)


MeasureLike: TypeAlias = Measure | Distribution


@compiled
def _sample(measure: Measure, key: Array, shape: Shape) -> Array:
    return measure.draw(key, math.prod(shape)).reshape(shape + measure.event_shape)


@compiled
def _log_prob(measure: Measure, x: Array) -> Array:
    batch = batch_shape(x.shape, measure.event_shape, "x")
    return jax.vmap(measure.log_prob_at)(x.reshape(-1, measure.event_size)).reshape(batch)


_log_prob_of_rows = padded(LINEAR, "x", result="x")(_log_prob)

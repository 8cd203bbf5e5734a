"""The law of a transformed point."""

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape
from kedict_jax.core.foreign import native
from kedict_jax.core.types import Converted
from kedict_jax.measures import charts
from kedict_jax.measures.base import Measure, MeasureLike, elementwise
from kedict_jax.runtime.functions import as_callable
from kedict_jax.runtime.precision import float_type
from kedict_jax.runtime.types import Tree
from kedict_jax.transforms import Affine, inverses, is_function


class Pushforward(Measure):
    """The law of t(Z) for Z ~ base.

    Its density p(t⁻¹(x)) |det ∇t⁻¹(x)| needs the inverse of t: see `kedict_jax.transforms`.

    Args:
        base: The law of Z, with density p.
        transform: t, which maps one point. It is a function, or a callable pytree whose leaves can
            be trained.

    Raises:
        TypeError: If `base` is not a measure, or `transform` is not callable.

    Examples:
        >>> print(f"{Pushforward(measures.Uniform(0, 1), jnp.exp).log_prob(2.0):.4f}")
        -0.6931
    """

    base: Converted[Measure, MeasureLike]
    transform: Tree  # a callable one

    def validate(self) -> dict[str, object]:
        vars(self)["base"] = native(self.base, "Pushforward: base")
        if not isinstance(self.base, Measure):
            raise TypeError(f"Pushforward: base must be a measure, got {self.base!r:.80}")
        return {"transform": as_callable(self.transform, "Pushforward: transform")}

    @property
    def event_shape(self) -> Shape:
        point = jax.ShapeDtypeStruct(self.base.event_shape, float_type(self))
        shape = jax.eval_shape(lambda z: self.transform(z), point).shape
        if len(shape) > 1:
            raise ValueError(f"Pushforward: transform must give a scalar or a vector, got {shape}")
        return shape

    @property
    def mass(self) -> Array | float:
        return self.base.mass

    @property
    def has_full_support(self) -> bool:
        onto = any(is_function(self.transform, f) for f in (jnp.sinh, jnp.arcsinh))
        return self.base.has_full_support and (onto or isinstance(self.transform, Affine))

    def push(self, z: Array) -> Array:
        """t(z), from one vector to another of the same dtype."""
        return jnp.ravel(self.transform(z.reshape(self.base.event_shape))).astype(z.dtype)

    def _pull(self, x: Array) -> Array:
        if not (known := inverses(self.transform)):
            raise NotImplementedError(
                "Pushforward needs the inverse of its transform here: give a transforms.Bijection"
            )
        return jnp.ravel(known[0](x.reshape(self.event_shape))).astype(x.dtype)

    def log_prob_at(self, x: Array) -> Array:
        z = self._pull(x)
        log_density = self.base.log_prob_at(z) + jnp.linalg.slogdet(jax.jacfwd(self._pull)(x))[1]
        return jnp.where(jnp.all(jnp.isfinite(z)) | jnp.any(jnp.isnan(x)), log_density, -jnp.inf)

    def chart(self) -> charts.Chart | None:
        """A transform with a known inverse is monotone, and carries the base's chart along."""
        if self.base.event_size > 1 or not inverses(self.transform):
            return None
        chart = self.base.chart()
        return chart and chart.mapped(elementwise(self.push), elementwise(self._pull))

    def cdf_at(self, x: Array) -> Array:
        return self.base.cdf_at(self._pull(x))

    def normal_scores_at(self, x: Array) -> Array:
        return self.base.normal_scores_at(self._pull(x))

    def from_normal_scores(self, z: Array) -> Array:
        return self.push(self.base.from_normal_scores(z))

    def quantile_at(self, u: Array) -> Array:
        return self.push(self.base.quantile_at(u))

    @property
    def cube_size(self) -> int:
        return self.base.cube_size

    def from_cube(self, u: Array) -> tuple[Array, Array | float]:
        z, share = self.base.from_cube(u)
        return self.push(z), share

    def gauss_rule(self, n: int) -> tuple[Array, Array]:
        z, weights = self.base.gauss_rule(n)
        return jax.vmap(self.push)(z), weights

    def draw(self, key: Array, n: int) -> Array:
        return jax.vmap(self.push)(self.base.draw(key, n))

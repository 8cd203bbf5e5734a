"""Measures for the laws that only another library has, through its own log density."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from kedict_jax.core.arrays import Shape
from kedict_jax.core.fields import positive, real, static
from kedict_jax.core.pytree import Pytree, unchecked
from kedict_jax.core.types import Parameter
from kedict_jax.interop.batches import Batch, Foreign, family
from kedict_jax.linalg.dense import fenced
from kedict_jax.measures.base import Measure
from kedict_jax.measures.charts import Chart, Landmarks
from kedict_jax.runtime.jit import jit
from kedict_jax.runtime.precision import float_type, working_type
from kedict_jax.runtime.types import Num, Scalar

HostFunction = Callable[..., np.ndarray]
_Operands = tuple[Array, Array, tuple[Array, ...]]  # x, the spread and the shapes

_PROBES = 64  # draws that show where a law lies
_STEP = 2.0**-12  # of a central difference, in units of the law's spread
_STENCILS = {  # of the fourth order, by the order of the derivative
    1: np.array([1, -8, 0, 8, -1]) / 12,
    2: np.array([-1, 16, -30, 16, -1]) / 12,
}


class Borrowed(Measure):
    """Each law has a subclass under its own name, so that every error names it."""

    is_borrowed: ClassVar[bool] = True

    def __repr__(self) -> str:
        return f"{type(self).__name__}(...)"

    def __reduce__(self) -> tuple[object, ...]:
        return _restored, (type(self).__base__, type(self).__name__, vars(self))


@functools.cache
def named(base: type, name: str) -> type:
    return type(name, (base,), {"__module__": __name__})


def _restored(base: type, name: str, fields: dict[str, object]) -> Borrowed:
    return unchecked(named(base, name), fields)


class JaxDensity(Borrowed):
    """One law of a batch that has `log_prob`, and perhaps `sample(key, shape)` and `icdf`.

    On the line, `marks` holds its landmarks. Elsewhere its density is positive everywhere.
    """

    law: Foreign
    place: Array | None  # in the flattened batch; None if there is only one law
    marks: Landmarks | None
    inside: Array  # a point of each law's support
    point_shape: Shape = static()
    batch: Shape = static()

    @property
    def event_shape(self) -> Shape:
        return self.point_shape

    @property
    def has_full_support(self) -> bool:
        return self.marks is None or (self.marks.lower is None and self.marks.upper is None)

    @property
    def landmarks(self) -> Landmarks | None:
        return self.marks

    def _own(self, values: Array) -> Array:
        """This law's entry, from values whose first axes are the batch's."""
        rows = values.reshape(-1, *values.shape[len(self.batch) :])
        return rows[0 if self.place is None else self.place]

    def log_prob_at(self, x: Array) -> Array:
        point, is_outside = x.reshape(self.point_shape), jnp.zeros((), bool)
        if self.marks is not None:  # not every library checks the support
            for end, beyond in ((self.marks.lower, jnp.less), (self.marks.upper, jnp.greater)):
                is_outside |= end is not None and beyond(point, jnp.asarray(end, x.dtype))
            is_own = jnp.arange(math.prod(self.batch), dtype="i4").reshape(self.batch) == (
                0 if self.place is None else self.place
            )
            point = jnp.where(is_own & ~is_outside, point, self.inside.astype(x.dtype))
        return jnp.where(is_outside, -jnp.inf, self._own(self.law.log_prob(point))).astype(x.dtype)

    def quantile_at(self, u: Array) -> Array:
        if self.point_shape:
            return super().quantile_at(u)
        return self._by_method("icdf", u, "quantile function")

    def cdf_at(self, x: Array) -> Array:
        if self.marks is None or self.point_shape:
            return super().cdf_at(x)
        given = self.marks.lower, self.marks.upper
        ends = (None if end is None else jnp.asarray(end, x.dtype) for end in given)
        return self._by_method("cdf", jnp.clip(x, *ends), "distribution function")

    def _by_method(self, method: str, x: Array, what: str) -> Array:
        try:
            values = getattr(self.law, method)(jnp.broadcast_to(x[0], self.batch))
        except (AttributeError, ImportError, NotImplementedError):
            raise NotImplementedError(f"{type(self).__name__} has no {what}") from None
        return self._own(values).reshape(1).astype(x.dtype)

    def draw(self, key: Array, n: int) -> Array:
        points = jax.vmap(self._own)(_draws(self.law, key, n))
        return points.reshape(n, -1).astype(working_type())


def _draws(law: Foreign, key: Array, n: int) -> Array:
    if hasattr(law, "sample_and_log_prob"):  # distrax
        return law.sample(seed=key, sample_shape=(n,))
    return law.sample(key, (n,))


@jit
def _centre_and_scale(
    law: Foreign, lower: Scalar | None, upper: Scalar | None, batch: Shape
) -> tuple[Array, Array]:
    """The median and half the distance between the quartiles, roughly."""
    law, lower, upper = jax.lax.stop_gradient((law, lower, upper))
    dtype, quartiles = float_type(law), (0.25, 0.5, 0.75)
    try:
        points = [law.icdf(jnp.full(batch, u, dtype)) for u in quartiles]
    except (AttributeError, ImportError, NotImplementedError):
        try:
            ordered = jnp.sort(_draws(law, jax.random.key(0), _PROBES), axis=0)
            points = [ordered[int(u * _PROBES)] for u in quartiles]
        except NotImplementedError:  # the rule on the line will check that it found all the mass
            low = (-1.0 if upper is None else upper - 2) if lower is None else lower
            high = low + 2 if upper is None else upper
            points = [jnp.full(batch, low + u * (high - low)) for u in quartiles]
    low, centre, high = (point.astype(dtype).reshape(batch) for point in points)
    return centre, (high - low) / 2


def jax_densities(
    name: str,
    law: Foreign,
    batch: Shape,
    point_shape: Shape,
    lower: Scalar | None = None,
    upper: Scalar | None = None,
) -> Batch:
    """The laws of a JAX library's distribution, on the line between the ends or on all of R^d."""
    cls, count = named(JaxDensity, name), math.prod(batch)
    places = np.arange(count).reshape(batch)

    def leaf(place: int) -> np.int32 | None:
        return None if count == 1 else np.int32(place)

    if math.prod(point_shape) > 1:
        return family(lambda i: cls(law, leaf(i), None, None, point_shape, batch), places)
    centre, scale = _centre_and_scale(law, lower, upper, batch)

    def build(place: int, middle: Array, width: Array, *given: Scalar) -> Measure:
        ends = iter(given)
        low, high = (None if end is None else next(ends) for end in (lower, upper))
        inside = centre.reshape(batch + point_shape) if not batch else centre
        return cls(
            law, leaf(place), Landmarks(middle, width, low, high), inside, point_shape, batch
        )

    return family(build, places, centre, scale, *(e for e in (lower, upper) if e is not None))


class MultivariateT(Pytree):
    """Student's law in several dimensions, as old pickles hold it in a `JaxDensity`."""

    df: Parameter = positive()
    loc: Parameter = real()
    root: Parameter = real()  # the lower Cholesky factor of the shape matrix

    def log_prob(self, x: Array) -> Array:
        z = fenced(jax.scipy.linalg.solve_triangular(self.root, x - self.loc, lower=True))
        half, lgamma = (self.df + len(z)) / 2, jax.scipy.special.gammaln
        constant = lgamma(half) - lgamma(self.df / 2) - len(z) / 2 * jnp.log(math.pi * self.df)
        volume = jnp.sum(jnp.log(jnp.diag(self.root)))
        return constant - volume - half * jnp.log1p(jnp.sum(z * z) / self.df)

    def sample(self, key: Array, shape: Shape) -> Array:
        (first, second), dtype = jax.random.split(key), self.loc.dtype
        z = jax.random.normal(first, shape + self.loc.shape, dtype)
        precision = jax.random.chisquare(second, self.df, (*shape, 1), dtype) / self.df
        return self.loc[None] + jnp.sum(z[:, None] * self.root[None], -1) / jnp.sqrt(precision)


class HostDensity(Borrowed):
    """A density on the whole line that only NumPy can evaluate, as a Stein target.

    `log_density(x, *shapes)` runs on the host in float64. Two derivatives in x come from central
    differences; a third, and any in `shapes`, is NaN.
    """

    log_density: HostFunction = static()
    spread: Parameter = positive()
    shapes: tuple[float, ...]

    def log_prob_at(self, x: Array) -> Array:
        shapes = tuple(jnp.asarray(shape, x.dtype) for shape in self.shapes)
        return _on_host(self.log_density, 0, x[0], jax.lax.stop_gradient(self.spread), shapes)

    def chart(self) -> Chart | None:
        return None


def _derivative(
    function: HostFunction, order: int, x: Num, spread: Num, shapes: Sequence[Num]
) -> np.ndarray:
    point, spread, *shapes = [np.asarray(value, float) for value in (x, spread, *shapes)]
    with np.errstate(all="ignore"):
        if order not in _STENCILS:
            value = function(point, *shapes) if order == 0 else point * np.nan
        else:
            step = _STEP * order**3 * (spread + _STEP * abs(point))
            terms = enumerate(_STENCILS[order], -2)
            value = sum(c * function(point + i * step, *shapes) for i, c in terms) / step**order
        return np.asarray(value, x.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _on_host(
    function: HostFunction, order: int, x: Array, spread: Array, shapes: tuple[Array, ...]
) -> Array:
    result = jax.ShapeDtypeStruct(x.shape, x.dtype)
    callback = functools.partial(_derivative, function, order)
    return jax.pure_callback(callback, result, x, spread, shapes, vmap_method="broadcast_all")


@functools.partial(_on_host.defjvp, symbolic_zeros=True)
def _on_host_jvp(
    function: HostFunction, order: int, primals: _Operands, tangents: _Operands
) -> tuple[Array, Array]:
    value, (d_x, _, d_shapes) = _on_host(function, order, *primals), tangents
    slope = jnp.zeros_like(value)
    if not isinstance(d_x, SymbolicZero):
        slope += _on_host(function, order + 1, *primals) * d_x
    return value, slope + sum(np.nan * t for t in d_shapes if not isinstance(t, SymbolicZero))

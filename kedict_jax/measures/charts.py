"""Laws on the line, in a coordinate that makes their densities smooth and their tails short."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from kedict_jax.core.types import ArrayLike
from kedict_jax.special.elementary import clip_to

Map = Callable[[Array], Array]
Coordinate = Array | float
Span = tuple[Coordinate, Coordinate]

# In widths from the centre. They are not round, so that a round x makes no tie with them.
_GRADES = np.array([-241.0, -61.3, -19.1, -7.31, -3.11, 0.137, 3.17, 7.37, 19.3, 61.7, 243.0])


class Landmarks(NamedTuple):
    """Where a density on the line has its mass, its ends and its corners.

    A measure that returns these from `landmarks` has an embedding with every kernel.

    Attributes:
        centre: A typical point, such as the mode or the median.
        scale: The distance from it over which the density changes, to within a factor of ten.
        lower: The lower end of the support, or None if there is none.
        upper: The upper end, likewise.
        corners: The points inside the support at which the density is not smooth.

    Examples:
        >>> class Rayleigh(measures.Measure):
        ...     has_full_support = False
        ...     landmarks = measures.Landmarks(centre=1.0, scale=1.0, lower=0.0)
        ...     def log_prob_at(self, x):
        ...         return jnp.log(x[0]) - x[0] ** 2 / 2
        >>> print(f"{kernel_mean(kernels.ExpQuad(1.0), Rayleigh(), 0.0):.4f}")
        0.5000
    """

    centre: ArrayLike
    scale: ArrayLike
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    corners: Sequence[ArrayLike] = ()


class Chart(NamedTuple):
    """The law of point(Z), where Z has a density proportional to exp(log_weight).

    Attributes:
        point: A monotone map from z to the line, elementwise.
        coordinate: Its inverse, which is finite with finite derivatives at any point.
        log_weight: Its greatest value is not far from 0.
        ends: The least and the greatest z. Beyond them the weight is zero or underflows.
        centre: A z near the mode.
        width: The distance in z over which the weight changes there.
        corners: The points, not the z, at which the law's density ends or is not smooth.
        bulk: An integral that has a part outside these z does not converge in the dtype's range.
        is_normalised: Whether the weights must sum to 1, as a check that all mass was found.
    """

    point: Map
    coordinate: Map
    log_weight: Map
    ends: Span
    centre: Coordinate = 0.0
    width: Coordinate = 1.0
    corners: Sequence[Array] = ()
    bulk: Span = (-math.inf, math.inf)
    is_normalised: bool = False

    def breaks(self, dtype: DTypeLike) -> Array:
        """The z between which the weight needs no more than a few Gauss panels."""
        ends = jnp.array(self.ends, dtype)
        graded = jnp.asarray(self.centre, dtype) + self.width * _GRADES.astype(dtype)
        breaks = jnp.concatenate([ends, jnp.array(self.bulk, dtype), graded])
        return jax.lax.stop_gradient(jnp.clip(breaks, ends[0], ends[1]))

    def located(self, points: Array) -> Array:
        """The z of each point, or the nearer end."""
        ends = jax.lax.stop_gradient(jnp.array(self.ends, points.dtype))
        return clip_to(self.coordinate(points), ends[0], ends[1])

    def typical_points(self, dtype: DTypeLike) -> Array:
        """Three points: that at the centre, between those half a width to each side."""
        z = jnp.asarray(self.centre, dtype) + self.width * np.array([-0.5, 0, 0.5], dtype)
        return jax.lax.stop_gradient(self.point(z))

    def seen_from(self, x: Array) -> "Chart":
        """The chart of Y − x, with z = 0 at x. Short distances keep all their digits.

        Over a step of z below `near`, the midpoint rule loses fewer digits than a difference.
        """
        eps = float(jnp.finfo(x.dtype).eps)
        near, start = (24 * eps) ** (1 / 3), jax.lax.stop_gradient(self.located(x[None]))

        def slope(z: Array) -> Array:
            return jax.jvp(self.point, (z,), (jnp.ones_like(z),))[1]

        gap, speed = self.point(start) - x, slope(start)
        is_rounding = abs(gap) <= 4 * eps * (abs(x) + abs(speed * start))
        gap -= jax.lax.stop_gradient(jnp.where(is_rounding, gap, 0))

        def point(z: Array) -> Array:
            short = gap + z * slope(start + z / 2)
            return jnp.where(abs(z) < near, short, self.point(start + z) - x)

        def coordinate(offset: Array) -> Array:
            far = self.located(x + offset) - start
            is_near = (abs(offset - gap) < near * abs(speed)) & (abs(far) < 2 * near)
            step = jnp.where(is_near, offset - gap, 0)
            half = step / jnp.where(is_near, speed, 1) / 2
            return jnp.where(is_near, step / jnp.where(is_near, slope(start + half), 1), far)

        return self._replace(
            point=point,
            coordinate=coordinate,
            log_weight=lambda z: self.log_weight(start + z),
            centre=self.centre - start[0],
            ends=(self.ends[0] - start[0], self.ends[1] - start[0]),
            corners=[corner - x for corner in self.corners],
            bulk=(self.bulk[0] - start[0], self.bulk[1] - start[0]),
        )

    def mapped(self, forward: Map, backward: Map) -> "Chart":
        """The chart of forward(Y), for a monotone map and its inverse."""

        def coordinate(x: Array) -> Array:
            # The inverse may be undefined outside the image.
            reach = jnp.sort(jax.lax.stop_gradient(point(jnp.array(self.ends, x.dtype))))
            is_inside = (x > reach[0]) & (x < reach[1])
            inside = jnp.where(is_inside, x, point(jnp.full(1, self.centre, x.dtype))[0])
            is_inside &= jnp.isfinite(backward(jax.lax.stop_gradient(inside)))
            z = self.coordinate(backward(jnp.where(is_inside, x, inside)))
            return jnp.where(is_inside, z, jnp.asarray(self.ends[0], x.dtype))

        def point(z: Array) -> Array:
            return forward(self.point(z))

        corners = [forward(jnp.reshape(corner, 1))[0] for corner in self.corners]
        return self._replace(point=point, coordinate=coordinate, corners=corners)


class Details(TypedDict, total=False):
    """The fields of a `Chart` that a law may set."""

    centre: Coordinate
    width: Coordinate
    corners: Sequence[Array]
    bulk: Span


def depth(dtype: DTypeLike) -> float:
    """A weight of exp(−depth) is about to underflow."""
    return -0.95 * math.log(jnp.finfo(dtype).tiny)


def farthest(dtype: DTypeLike) -> float:
    """The logarithm of the largest point of a heavy tail. Its square must not overflow."""
    return 0.3 * math.log(jnp.finfo(dtype).max)


def linear(
    origin: Array, unit: Array, log_weight: Map, ends: Span, **fields: Unpack[Details]
) -> Chart:
    """y = origin + unit z, for a bounded density with light tails."""
    chart = Chart(lambda z: origin + unit * z, lambda y: (y - origin) / unit, log_weight, ends)
    return chart._replace(**fields)


def logarithmic(
    origin: Array | float, unit: Array, log_weight: Map, ends: Span, **fields: Unpack[Details]
) -> Chart:
    """y = origin + unit exp(z), for a half-line on which the density may behave like a power."""
    far = farthest(unit.dtype)
    near, far_point = math.exp(-1.5 * far), math.exp(far)
    return Chart(
        lambda z: origin + unit * jnp.exp(jnp.minimum(z, far)),
        lambda y: jnp.log(clip_to((y - origin) / unit, near, far_point)),
        log_weight,
        ends,
        corners=[origin + 0 * unit],
        bulk=(-math.inf, far),
    )._replace(**fields)


def hyperbolic(
    origin: Array, unit: Array, log_weight: Map, reach: Coordinate, **fields: Unpack[Details]
) -> Chart:
    """y = origin + unit sinh(z), for tails that fall like a power, out to |z| = `reach`."""
    far = farthest(unit.dtype)
    return Chart(
        lambda z: origin + unit * jnp.sinh(jnp.clip(z, -far, far)),
        lambda y: jnp.arcsinh(clip_to((y - origin) / unit, -math.sinh(far), math.sinh(far))),
        log_weight,
        (-reach, reach),
        bulk=(-far, far),
    )._replace(**fields)


def logistic(
    lower: Array, upper: Array, log_weight: Map, ends: Span, **fields: Unpack[Details]
) -> Chart:
    """y = lower + (upper − lower) / (1 + exp(−z)), where the density may be a power at each end."""
    near = math.exp(-1.5 * farthest(lower.dtype))

    def point(z: Array) -> Array:
        return lower + (upper - lower) * jax.nn.sigmoid(z)

    def coordinate(y: Array) -> Array:
        left, right = (clip_to(gap / (upper - lower), near, 2) for gap in (y - lower, upper - y))
        return jnp.log(left) - jnp.log(right)

    return Chart(point, coordinate, log_weight, ends, corners=[lower, upper])._replace(**fields)


def from_density(log_density: Map, landmarks: Landmarks, dtype: DTypeLike) -> Chart:
    """The chart that suits the ends of the support."""
    centre, scale = (jnp.asarray(v, dtype).reshape(()) for v in (landmarks.centre, landmarks.scale))
    lower, upper = (
        None if value is None else jnp.asarray(value, dtype).reshape(())
        for value in (landmarks.lower, landmarks.upper)
    )
    far = farthest(dtype)

    def log_weight(z: Array) -> Array:
        # A node that rounds onto an end of the support has no weight, and must give no NaN.
        y, slope = jax.jvp(chart.point, (z,), (jnp.ones_like(z),))
        fixed = jax.lax.stop_gradient(y)
        is_inside = jnp.isfinite(jax.lax.stop_gradient(log_density(fixed))) & (slope != 0)
        log_slope = jnp.log(abs(jnp.where(is_inside, slope, 1)))
        return jnp.where(
            is_inside, log_density(jnp.where(is_inside, y, centre)) + log_slope, -jnp.inf
        )

    if lower is not None and upper is not None:
        chart = logistic(lower, upper, log_weight, (-far, far))
        inside = jnp.clip(centre, lower + scale / 4, upper - scale / 4)
        width = jnp.minimum(scale / (inside - lower) + scale / (upper - inside), 1)
        chart = chart._replace(centre=chart.coordinate(inside), width=abs(width))
    elif (end := upper if lower is None else lower) is not None:
        length = jax.lax.stop_gradient(jnp.maximum(abs(centre - end), scale))
        unit, bulk = -length if lower is None else length, (-math.inf, 0.9 * far)
        chart = logarithmic(end, unit, log_weight, (-far, far), width=scale / length, bulk=bulk)
    else:
        origin, unit = jax.lax.stop_gradient((centre, scale))
        chart = hyperbolic(origin, unit, log_weight, far, bulk=(-0.9 * far, 0.9 * far))
    corners = [*chart.corners, *(jnp.asarray(c, dtype).reshape(()) for c in landmarks.corners)]
    return chart._replace(corners=corners, is_normalised=True)


def from_quantiles(quantile: Map, dtype: DTypeLike) -> Chart:
    """y = quantile(u) for the logit z of u, which asks nothing else of the law."""
    reach = -math.log(2 * jnp.finfo(dtype).eps)

    def point(z: Array) -> Array:
        return quantile(jax.nn.sigmoid(z))

    def coordinate(y: Array) -> Array:
        def bisect(i: Array, z: Array) -> Array:
            step = reach * 0.5 ** (i + 1).astype(dtype)
            return z + jnp.where(jax.lax.stop_gradient(point(z) < y), step, -step)

        steps = np.int32(jnp.finfo(dtype).nmant + 4)
        z = root = jax.lax.fori_loop(np.int32(0), steps, bisect, jnp.zeros_like(y))
        slope = jax.lax.stop_gradient(jax.jvp(point, (root,), (jnp.ones_like(y),))[1])
        is_inside = (abs(root) < 0.9 * reach) & (slope > 0)
        for _ in range(2):  # each Newton step, of value 0, carries one more order of derivatives
            gap = y - point(z)
            z += (gap - jax.lax.stop_gradient(gap)) / jnp.where(is_inside, slope, jnp.inf)
        return z

    def log_weight(z: Array) -> Array:
        return jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)

    bulk = -reach + 1, reach - 1
    return Chart(point, coordinate, log_weight, (-reach, reach), bulk=bulk)

"""Means of functions that oscillate, under laws that may span any number of periods.

Where a density is smooth on the scale of a period, a wave integrates to zero against it. So the
wave may be faded out there, by a window that is smooth on that scale too. What is left is some
periods around each corner of the law and around its centre, which the adaptive rule resolves.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from kedict_jax.embeddings.rules.line import Integrand, Problem, chart_of, expectation
from kedict_jax.kernels.base import Kernel
from kedict_jax.measures.base import Measure
from kedict_jax.measures.charts import Chart
from kedict_jax.measures.pushforward import Pushforward
from kedict_jax.runtime.conditions import nan_unless
from kedict_jax.special.trigonometric import cos_sin_turns
from kedict_jax.special.waves import scaled
from kedict_jax.sums.adaptive import tolerance
from kedict_jax.sums.batches import map_in_chunks

T = TypeVar("T")


class _Tuning(NamedTuple):
    """The pairs are for float32 and float64."""

    sharpness: tuple[float, float] = (5.5, 7.5)  # in stds, at which a Gaussian is below rounding
    panels: tuple[int, int] = (3, 7)  # on each side of a place, with about 2.5 periods in each
    slack: int = 30  # times the rule's tolerance: what the window may hide of a wave's mean
    chunk: int = 64  # rows; each has over a thousand nodes


_TUNING = _Tuning()

_ROUGH = "The density has a peak narrower than a period, which its `landmarks` leave out."


def sharpness(dtype: DTypeLike) -> float:
    """A Gaussian is below rounding so many of its standard deviations from its centre."""
    return _TUNING.sharpness[dtype == jnp.float64]


class Window(NamedTuple):
    """1 at each of the `places`, and 0 far from all. It hides no wave of the angular `frequency`.

    It is the indicator of some intervals, blurred by a Gaussian whose spectrum ends below that.
    """

    places: Array
    frequency: Array

    @classmethod
    def around(cls, places: Array, frequency: Array) -> "Window":
        return cls(*jax.lax.stop_gradient((places, frequency)))

    def __call__(self, y: Array) -> Array:
        depth = sharpness(y.dtype)
        steps = (y[None] - self.places[:, None]) * (self.frequency / depth)
        is_after = steps >= 0
        nearest = jnp.stack(
            [jnp.where(is_after, steps, 3 * depth), jnp.where(is_after, 3 * depth, -steps)]
        ).min(axis=1)
        total = jax.lax.erfc((nearest - depth) / math.sqrt(2)).sum(axis=0) / 2
        return jnp.where(total < 1, total, 1)

    def marks(self) -> Array:
        """Breaks that leave about 2.5 periods to a Gauss panel."""
        count = _TUNING.panels[self.places.dtype == jnp.float64]
        steps = np.linspace(-2.01, 2.03, 2 * count + 1, dtype=self.places.dtype)
        offsets = steps * (sharpness(steps.dtype) ** 2 / self.frequency)
        return jnp.ravel(self.places[:, None] + offsets[None])

    def applied_to(self, P: Measure) -> Chart:
        """P's chart. If its shape is not known, it is NaN at a sharp peak outside the window."""
        chart = chart_of(P)
        if _is_known(P):
            return chart

        def slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda z: jax.jvp(function, (z,), (jnp.ones_like(z),))[1]

        fixed = chart_of(jax.lax.stop_gradient(P))
        speed = slope(fixed.point)
        score = slope(lambda z: fixed.log_weight(z) - jnp.log(abs(speed(z))))

        def log_weight(z: Array) -> Array:
            held = jax.lax.stop_gradient(z)
            curvature = abs(slope(lambda z: score(z) / speed(z))(held) / speed(held))
            hidden = (1 - self(fixed.point(held))) * jnp.exp(fixed.log_weight(held))
            lost = hidden * jnp.exp(-2 * self.frequency / jnp.sqrt(curvature))
            is_rough = lost > _TUNING.slack * tolerance(z.dtype)
            return nan_unless(~is_rough, chart.log_weight(z))

        return chart._replace(log_weight=log_weight)


def _is_known(P: Measure) -> bool:
    return type(P).chart not in (Measure.chart, Pushforward.chart)


def corners_of(P: Measure, dtype: DTypeLike) -> Array:
    """The centre of P, and then every point at which its density may not be smooth."""
    chart = chart_of(P)
    places = jnp.append(chart.typical_points(dtype)[1], jnp.array(chart.corners, dtype))
    if _is_known(P) or P.landmarks is not None or P.has_full_support:
        return places
    return jnp.append(places, chart.point(jnp.array(chart.ends, dtype)))


def windowed_mean(problem: Problem[T], operands: T, rows: Array, k: Kernel, P: Measure) -> Array:
    """`expectation` under the normalised P, in chunks, for a problem that uses a `Window`."""

    def of_chunk(part: Array) -> Array:
        return expectation(problem, operands, part, k, P, if_nan=None if _is_known(P) else _ROUGH)

    return map_in_chunks(of_chunk, rows, _TUNING.chunk) / P.mass


def _wave(_: None, P: Measure, row: Array) -> Integrand:
    frequency, quarter, cutoff = row
    window = Window.around(corners_of(P, row.dtype), cutoff)

    def function(y: Array) -> Array:
        return window(y) * cos_sin_turns(frequency / math.tau * y - quarter)[0]

    return Integrand(window.applied_to(P), function, window.places[:1], window.marks())


def windowed_spectrum(k: Kernel, P: Measure, t: Array, cutoffs: Array) -> Array:
    """E W(Y) exp(itY) for each t, where W is the window of the same entry of `cutoffs`."""
    rows = [jnp.stack([t, jnp.full_like(t, quarter), cutoffs], axis=1) for quarter in (0, 0.25)]
    return jax.lax.complex(*windowed_mean(_wave, None, jnp.concatenate(rows), k, P).reshape(2, -1))


def characteristic_function(k: Kernel, P: Measure, t: Array) -> Array:
    """∫exp(ity) dP(y) for a vector t > 0: the law's own formula, or else by quadrature."""
    known = P.characteristic_function(t)
    return scaled(windowed_spectrum(k, P, t, t) if known is None else known, P.mass)

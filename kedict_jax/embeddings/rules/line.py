"""Any kernel on the line under any law with a chart, by an adaptive Gauss rule.

These are the last rules that the registry tries. The kernel gives its corners and its lengthscale,
and the law its chart; neither knows of the other.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from kedict_jax.core.errors import NoClosedForm
from kedict_jax.embeddings.refusals import refusal
from kedict_jax.embeddings.registry import (
    has_own_mean,
    lookup_mean,
    register_batch_mean,
    register_double_mean,
)
from kedict_jax.kernels.base import Kernel, Times
from kedict_jax.kernels.lengths import shortest_length
from kedict_jax.measures.base import Measure
from kedict_jax.measures.charts import Chart, Map
from kedict_jax.runtime.conditions import require
from kedict_jax.runtime.precision import working_in, working_type
from kedict_jax.runtime.trees import Packed
from kedict_jax.sums.adaptive import Heights, Mean, adaptive_mean, tolerance
from kedict_jax.sums.batches import map_in_chunks

T = TypeVar("T")


class _Tuning(NamedTuple):
    # In lengthscales from a peak: they suit a Gaussian's decay, an exponential's and a power's.
    offsets: tuple[float, ...] = (1.93, 7.71, 37.3, 187.0, 937.0, 4691.0)
    unknown_length: float = 1e-4  # of the law's spread, for a kernel that has no `lengthscale`
    chunk: int = 64  # points; each has over a thousand nodes
    slack: int = 300  # an estimated error is cautious, and may exceed its goal by this factor
    rounding: int = 100  # in eps of the kernel's height: a smaller error always passes


_TUNING = _Tuning()

_DIVERGES = (
    "The integral does not exist, or converges too slowly for the dtype: the law's tails are too "
    "heavy for this kernel."
)
_UNRESOLVED = (
    "The rule on the line cannot reach rounding: the integrand oscillates, or has corners that "
    "`corners` of the kernel or `landmarks` of the law leave out."
)
_LOST_MASS = "The density was not found to integrate to 1: give the law its `landmarks`."


def _has_chart(P: Measure) -> bool:
    return P.event_size == 1 and P.chart() is not None


def chart_of(P: Measure) -> Chart:
    """For a law that is known to have one."""
    chart = P.chart()
    assert chart is not None
    return chart


def _values(k: Kernel, x: Array, y: Array) -> Array:
    """K between one number and a vector of them."""
    return k.gram_block(jax.vmap(k.features)(x.reshape(1, 1)), jax.vmap(k.features)(y[:, None]))[0]


def _graded(place: Array, length: Array) -> Array:
    offsets = jax.lax.stop_gradient(length) * np.array(_TUNING.offsets, place.dtype)
    return jnp.concatenate([place - offsets, place + offsets])


def _length(k: Kernel, chart: Chart, dtype: DTypeLike) -> Array:
    length = shortest_length(k)
    return (
        _TUNING.unknown_length * jnp.ptp(chart.typical_points(dtype))
        if length is None
        else length.reshape(())
    )


def _centred(k: Kernel, P: Measure) -> tuple[Array | float, Measure]:
    """Nodes far from 0 would be rounded, so a law moves there if the kernel cannot tell."""
    return P.centred() if k.is_stationary else (0.0, P)


class Integrand(NamedTuple):
    """A `function` of y on a law's `chart`, its `corners`, and `marks` for other breaks in y."""

    chart: Chart
    function: Map
    corners: Array
    marks: Array


Problem = Callable[[T, Measure, Array], Integrand]  # from the operands, the law and a row


def _mean(problem: Problem[T], operands: T, P: Measure, rows: Array) -> Mean:
    """The mean under P of each row's function."""

    def integrand(shared: Packed[tuple[T, Measure]], row: Array, z: Array) -> Heights:
        with working_in(z.dtype):
            chart, function, _, _ = problem(*shared.unpack(), row)
            y = chart.point(z)
            return Heights(function(y), chart.log_weight(z), y)

    def plan(row: Array) -> tuple[Array, Array, Array]:
        chart, _, corners, marks = problem(operands, P, row)
        corners = jnp.append(corners, jnp.array(chart.corners, row.dtype))
        places = chart.located(jnp.append(corners, jax.lax.stop_gradient(marks)))
        breaks = jnp.append(places[len(corners) :], chart.breaks(row.dtype))
        return places[: len(corners)], breaks, jnp.array(chart.bulk, row.dtype)

    return adaptive_mean(integrand, Packed((operands, P)), rows, *jax.vmap(plan)(rows))


def _checked(mean: Mean, k: Kernel, *measures: Measure, height: Array | None = None) -> Array:
    """The mean under the last measure, if it is right to rounding beside itself or the kernel."""
    dtype, P = mean.value.dtype, measures[-1]
    typical = chart_of(P).typical_points(dtype)
    heights = jax.vmap(lambda x: _values(k, x, x[None]))(typical) if height is None else height
    rounding = _TUNING.rounding * float(jnp.finfo(dtype).eps) * jax.lax.stop_gradient(heights).max()
    allowed = _TUNING.slack * tolerance(dtype) * mean.size + rounding
    checks = []  # each failure spoils the later checks, and the first names the error
    if chart_of(P).is_normalised:
        checks.append((abs(mean.mass / P.mass - 1) <= _TUNING.slack * tolerance(dtype), _LOST_MASS))
    # A stationary kernel is bounded, so its integral exists.
    checks.append((mean.beyond <= allowed, _UNRESOLVED if k.is_stationary else _DIVERGES))
    checks.append((mean.error <= allowed, _UNRESOLVED))
    value = P.mass * mean.value
    for holds, reason in checks:
        value = require(holds, value, NoClosedForm, refusal(k, *measures, reason=reason))
    return value


def expectation(
    problem: Problem[T], operands: T, rows: Array, k: Kernel, P: Measure, if_nan: str | None
) -> Array:
    """∫f dP for each row's function f, to rounding beside 1. A refusal names k.

    `if_nan` is the reason for which the problem's chart may give NaN.
    """
    mean = _mean(problem, operands, P, rows)
    if if_nan is not None:
        message = refusal(k, P, reason=if_nan)
        mean = mean._replace(
            value=require(~jnp.isnan(mean.mass), mean.value, NoClosedForm, message)
        )
    return _checked(mean, k, P, height=jnp.ones((), rows.dtype))


def _kernel_at(k: Kernel, P: Measure, x: Array) -> Integrand:
    chart = chart_of(P)
    length = _length(k, chart, x.dtype)
    if k.is_stationary:
        chart, x = chart.seen_from(x), jnp.zeros_like(x)
    return Integrand(
        chart, functools.partial(_values, k, x), k.corners(x[None]), _graded(x, length)
    )


@register_batch_mean(Kernel, Measure)
def mean_by_rule(k: Kernel, P: Measure, points: Array) -> Array:
    """K_P(x) = ∫K(x, y) dP(y), on panels that are graded from x and end at each corner."""
    if k.output_shape or not _has_chart(P):
        return NotImplemented
    origin, law = _centred(k, P)

    def embed(x: Array) -> Array:
        return _checked(_mean(_kernel_at, k, law, x), k, law)

    return map_in_chunks(embed, points[:, 0] - origin, _TUNING.chunk)


def _product_at(pair: tuple[Kernel, Kernel], P: Measure, ends: Array) -> Integrand:
    chart = chart_of(P)
    lengths = [_length(k, chart, ends.dtype) for k in pair]
    if all(k.is_stationary for k in pair):
        chart, ends = chart.seen_from(ends[0]), ends - ends[0]
    # Two distant bells have their product's peak between them.
    peak = ends[0] + (ends[1] - ends[0]) / (1 + (lengths[1] / lengths[0]) ** 2)
    return Integrand(
        chart,
        lambda z: _values(pair[0], ends[0], z) * _values(pair[1], ends[1], z),
        jnp.concatenate([k.corners(x[None]) for k, x in zip(pair, ends, strict=True)]),
        jnp.concatenate([*map(_graded, ends, lengths), peak[None]]),
    )


def product_by_rule(k: Kernel, other: Kernel, P: Measure, pairs: Array) -> Array:
    """∫k(x, z) other(z, y) dP(z) for each row (x, y) of `pairs`, under a law with a chart."""
    origin, law = _centred(both := Times(k, other), P)

    def embed(rows: Array) -> Array:
        return _checked(_mean(_product_at, (k, other), law, rows), both, law)

    return map_in_chunks(embed, pairs - origin, _TUNING.chunk)


def _embedding(pair: tuple[Kernel, Measure], Q: Measure, shift: Array) -> Integrand:
    """The function is K_P(shift + y)."""
    (k, P), dtype = pair, shift.dtype
    chart = chart_of(P)
    length, typical = _length(k, chart, dtype), chart.typical_points(dtype)
    centre, spread = typical[1], jnp.ptp(typical)
    edges = [jnp.asarray(corner, dtype) for corner in chart.corners]
    corners = jnp.concatenate([k.corners(place[None]) for place in (centre, *edges)])
    marks = [_graded(centre, length + spread), *(_graded(edge, length) for edge in edges)]
    places = corners - shift, jnp.concatenate(marks) - shift
    return Integrand(chart_of(Q), lambda y: lookup_mean(k, P, (shift + y)[:, None]), *places)


@register_double_mean(Kernel, Measure, Measure)
def pair_by_rule(k: Kernel, P: Measure, Q: Measure) -> Array:
    """K_PQ = ∫K_P dQ, on panels that are graded from the centre and the corners of P."""
    if k.output_shape or not (_has_chart(P) and _has_chart(Q)):
        return NotImplemented
    if has_own_mean(k, Q) and not has_own_mean(k, P):
        P, Q = Q, P
    (origin, inner), (outer_origin, outer) = _centred(k, P), _centred(k, Q)
    shift = jnp.zeros(1, working_type()) + (0.0 if P is Q else outer_origin - origin)
    return _checked(_mean(_embedding, (k, inner), outer, shift), k, inner, outer)[0]

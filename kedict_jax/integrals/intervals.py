"""Means of a profile over one or two intervals.

Wide intervals subtract tails. Those cancel on a narrow interval, where a Gauss rule is exact.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.integrals.profiles import Profile, tail
from kedict_jax.special.elementary import right_abs, typed_where
from kedict_jax.special.fusion import FOLDS, TALL, by_coordinate, linear_combination, sums_together
from kedict_jax.special.gauss_rules import corner_term, gauss_mean
from kedict_jax.special.regimes import Formula, by_regime, with_partials


def narrow_limit(dtype: jnp.dtype) -> float:
    """Each derivative of a difference loses a factor 1/width, which float32 can less afford."""
    return 1 / 16 if dtype == jnp.float64 else 1 / 2


def shorter_first(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, ...]:
    """The ends of [a, b] and [c, d], swapped if the first interval is the longer."""
    swap = b - a > d - c
    return tuple(jnp.where(swap, q, p) for p, q in ((a, c), (b, d), (c, a), (d, b)))


def box_mean(profile: Profile, x: Array, a: Array, b: Array, lengthscale: Array) -> Array:
    """The mean of Π_i k((y_i − x_i) / lengthscale_i) for y in [a, b], at x of shape (..., d)."""
    rate = 1 / lengthscale
    any_narrow = jnp.any((b - a) * rate < narrow_limit(x.dtype))
    rows = (jnp.broadcast_to(v, (1,) * (x.ndim - 1) + x.shape[-1:]) for v in (a, b, rate))
    if x.ndim == 2 and x.shape[0] >= TALL and x.shape[1] <= 8:
        return _tall_box_mean(profile, any_narrow, x, *rows)
    return _box_formula(profile)(any_narrow, x, *rows)


def _scaled_ends(x: Array, a: Array, b: Array, rate: Array) -> tuple[Array, Array]:
    return (a - x) * rate, (b - x) * rate


@functools.cache
def _box_formula(profile: Profile) -> Formula:
    return by_regime(
        (functools.partial(_wide_mean, profile), functools.partial(_any_mean, profile)),
        reduce=_scaled_ends,
        finish=lambda factors: jnp.prod(factors, axis=-1),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tall_box_mean(profile: Profile, any_narrow: Array, x: Array, *box: Array) -> Array:
    """For thousands of points in few dimensions: the derivative sums by matrix products."""

    def product(mean: Formula, x: Array) -> Array:
        return jnp.prod(mean(profile, *_scaled_ends(x, *box)), axis=1)

    def in_chunks() -> Array:
        """The Gauss rule stores ten numbers for each coordinate. The last two chunks overlap."""

        def fill(i: Array, values: Array) -> Array:
            chunk = jax.lax.dynamic_slice_in_dim(x, i * TALL, TALL)
            return jax.lax.dynamic_update_slice_in_dim(
                values, product(_any_mean, chunk), i * TALL, 0
            )

        return jax.lax.fori_loop(0, -(-len(x) // TALL), fill, jnp.zeros_like(x[:, 0]))

    return jax.lax.cond(any_narrow, in_chunks, lambda: product(_wide_mean, x))


@_tall_box_mean.defjvp
def _tall_box_jvp(profile: Profile, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (any_narrow, x, *box), (_, dx, da, db, drate) = primals, tangents
    x, (a, b, rate) = by_coordinate(x), (row.T for row in box)
    factors, slopes = _box_slopes(profile)(any_narrow, x, a, b, rate)
    own = np.eye(len(x), dtype=bool)[:, :, None]
    others = math.prod(jnp.where(own[i], 1, factors[i : i + 1]) for i in range(len(x)))
    low, high = (others * slope for slope in slopes)
    partials = [low, high, low * (a - x) + high * (b - x)]
    steps = [rate[:, 0] * da[0], rate[:, 0] * db[0], drate[0]]
    by_coordinates = linear_combination(partials, steps, FOLDS) - (low + high) * rate * dx.T
    return functools.reduce(jnp.multiply, factors), jnp.sum(by_coordinates, axis=0)


@functools.cache
def _box_slopes(profile: Profile) -> Formula:
    """Each coordinate's mean, with its derivatives in the two scaled ends."""
    narrow = with_partials(functools.partial(_any_mean, profile))

    def reduce(x: Array, a: Array, b: Array, rate: Array) -> tuple[Array, ...]:
        return *_scaled_ends(x, a, b, rate), 1 / _safe_width(jnp.zeros_like(a), (b - a) * rate)

    def wide(lo: Array, hi: Array, inverse: Array) -> tuple[Array, list[Array]]:
        """All three are sums over the two ends, so one loop finds them from two exponentials."""
        is_lo = jnp.arange(2)[:, None, None] == 0
        ends = jnp.where(is_lo, lo[None], hi[None])
        middle = typed_where((lo < 0) & (hi >= 0), profile.area, 0, lo)[None]
        tails, heights = _signed_tail(profile, ends), tail(profile, right_abs(ends), 0)
        share = jnp.where(is_lo, tails + middle, -tails) * inverse[None]
        by_lo, by_hi = share - jnp.where(is_lo, heights, 0), jnp.where(is_lo, 0, heights) - share
        mean, *slopes = sums_together([share, by_lo * inverse[None], by_hi * inverse[None]])
        return mean, slopes

    return by_regime((wide, lambda lo, hi, _: narrow(lo, hi)), reduce)


def _safe_width(lo: Array, hi: Array) -> Array:
    """Far away both ends round to one number, and the integral is zero."""
    return jnp.fmax(hi - lo, lo.dtype.type(narrow_limit(lo.dtype) / 2))


def _signed_tail(profile: Profile, t: Array) -> Array:
    return typed_where(t < 0, -1, 1, t) * tail(profile, right_abs(t), 1)


def _wide_mean(profile: Profile, lo: Array, hi: Array) -> Array:
    """The mean of k on [lo, hi], from its tails: values of an antiderivative cancel far from 0."""
    tails = _signed_tail(profile, lo) - _signed_tail(profile, hi)
    contains_zero = (lo < 0) & (hi >= 0)
    return (tails + typed_where(contains_zero, profile.area, 0, lo)) / _safe_width(lo, hi)


def _whole_periods(profile: Profile, t: Array) -> Array | float:
    return jnp.round(t) if profile.periodic else 0.0


def _any_mean(profile: Profile, lo: Array, hi: Array, loop: bool = True) -> Array:
    """The mean of k on [lo, hi], by a Gauss rule where that is narrow and by tails elsewhere."""
    width = hi - lo
    knots = jnp.array(list(profile.knots), lo.dtype)
    start = lo - _whole_periods(profile, lo + width / 2)
    mean = gauss_mean(lambda t: tail(profile, right_abs(t), 0), start, width, knots, loop=loop)
    for knot, slope_jump in profile.knots.items():
        if slope_jump:
            mean += corner_term(start, width, knot, slope_jump)
    return jnp.where(width < narrow_limit(lo.dtype), mean, _wide_mean(profile, lo, hi))


@functools.partial(jax.jit, static_argnums=0)
def two_interval_mean(
    profile: Profile, a: Array, b: Array, c: Array, d: Array, lengthscale: Array
) -> Array:
    """The mean of k((x − y) / lengthscale) for x on [a, b] and y on [c, d]; all scalars.

    With G″ = k and a unit lengthscale it is (G(b − c) − G(a − c) − G(b − d) + G(a − d)) over (b −
    a)(d − c). G is split into its linear part, which gives area × overlap, and the second tail,
    which keeps its digits far apart. A narrow interval takes a Gauss rule instead.
    """
    a, b, c, d = shorter_first(a, b, c, d)
    narrow = (b - a) / lengthscale < narrow_limit(a.dtype)

    def by_tails() -> Array:
        # Under vmap this branch is also differentiated where it is not used.
        unit = jnp.where(narrow, b - a, lengthscale)

        # Ties fall on the side that `right_abs` takes, so that the corners cancel.
        overlap = jnp.where(b < d, b, d) - jnp.where(a < c, c, a)
        overlap = jnp.where((b < c) | (a >= d), 0, overlap)
        tails = tail(profile, right_abs(jnp.stack([b - c, a - c, a - d, b - d])) / unit, 2)
        integral = profile.area * overlap / unit + (tails[0] - tails[1]) + (tails[2] - tails[3])
        return integral * (unit / (b - a)) * (unit / (d - c))

    def by_rule() -> Array:
        knots = jnp.array(list(profile.knots), a.dtype)
        ends = (c - a) / lengthscale, (d - a) / lengthscale
        middle = (b - a) / (2 * lengthscale)
        near = [knots + (end - _whole_periods(profile, end - middle)) for end in ends]
        breaks = jnp.sort(jax.lax.stop_gradient(jnp.concatenate(near)))
        return gauss_mean(
            lambda x: _any_mean(profile, ends[0] - x, ends[1] - x, loop=False),
            jnp.zeros_like(a),
            2 * middle,
            breaks,
        )

    return jax.lax.cond(narrow, by_rule, by_tails)

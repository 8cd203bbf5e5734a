"""Means of a profile over one or two intervals.

Wide intervals subtract tails. Those cancel on a narrow interval, where a Gauss rule is exact.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.integrals.profiles import Profile, tail
from kedict_jax.special.elementary import right_abs, typed_where
from kedict_jax.special.gauss_rules import corner_term, gauss_mean
from kedict_jax.special.regimes import Formula, by_regime
from kedict_jax.sums.tall import TALL, TallFormula

_MOST_TALL_DIMENSIONS = 8  # each coordinate of a tall batch is compiled on its own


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
    if x.ndim == 2 and len(x) >= TALL and x.shape[1] <= _MOST_TALL_DIMENSIONS:
        widths = jnp.broadcast_to(_safe_width(jnp.zeros_like(a), (b - a) * rate), x.shape[1:])
        density = jnp.prod(1 / widths)  # a division at each point would split the gradient's loop
        return _tall_box_formula(profile)(x, density, a, b, rate, falls_back=any_narrow)
    return _box_formula(profile, _wide_mean, _any_mean)(any_narrow, x, *_as_rows(x, a, b, rate))


def _as_rows(x: Array, *parameters: Array) -> list[Array]:
    return [jnp.broadcast_to(v, (1,) * (x.ndim - 1) + x.shape[-1:]) for v in parameters]


def _scaled_ends(x: Array, a: Array, b: Array, rate: Array) -> tuple[Array, Array]:
    return (a - x) * rate, (b - x) * rate


@functools.cache
def _box_formula(profile: Profile, *means: Formula) -> Formula:
    """The product over the coordinates of the one of `means` that an index chooses."""
    return by_regime(
        tuple(functools.partial(mean, profile) for mean in means),
        reduce=_scaled_ends,
        finish=lambda factors: jnp.prod(factors, axis=-1),
    )


@functools.cache
def _tall_box_formula(profile: Profile) -> TallFormula:
    @jax.jit
    def integral(*coordinate: Array) -> Array:
        return _wide_integral(profile, *_scaled_ends(*coordinate))

    def wide(x: list[Array], density: list[Array], *box: list[Array]) -> Array:
        return functools.reduce(jnp.multiply, map(integral, x, *box), density[0])

    def narrow(x: Array, _: Array, *box: Array) -> Array:
        return _box_formula(profile, _any_mean)(jnp.array(0), x, *_as_rows(x, *box))

    return TallFormula(wide, folds=2, fallback=narrow)


def _safe_width(lo: Array, hi: Array) -> Array:
    """Far away both ends round to one number, and the integral is zero."""
    return jnp.fmax(hi - lo, lo.dtype.type(narrow_limit(lo.dtype) / 2))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _signed_tail(profile: Profile, t: Array) -> Array:
    return typed_where(t < 0, -1, 1, t) * tail(profile, right_abs(t), 1)


@_signed_tail.defjvp
def _signed_tail_jvp(
    profile: Profile, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """The two signs cancel."""
    return _signed_tail(profile, *primals), -tail(profile, right_abs(*primals), 0) * tangents[0]


def _wide_integral(profile: Profile, lo: Array, hi: Array) -> Array:
    """∫k over [lo, hi], from its tails: values of an antiderivative cancel far from 0."""
    tails = _signed_tail(profile, lo) - _signed_tail(profile, hi)
    contains_zero = (lo < 0) & (hi >= 0)
    return tails + typed_where(contains_zero, profile.area, 0, lo)


def _wide_mean(profile: Profile, lo: Array, hi: Array) -> Array:
    return _wide_integral(profile, lo, hi) / _safe_width(lo, hi)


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

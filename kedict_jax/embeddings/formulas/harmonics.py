"""Periodic kernels under any law on the line, from its characteristic function φ.

The kernel Σ_n c_n exp(2πin (x − y)) has K_P(x) = Σ_n c_n φ_P(2πn) exp(−2πinx), and K_PQ = Σ_n c_n
φ_P(2πn) φ_Q(−2πn). Each law is first moved near 0, which keeps the digits of the phases.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from kedict_jax.core.errors import NoClosedForm
from kedict_jax.embeddings.factors import has_charted_factors, map_factors
from kedict_jax.embeddings.refusals import NUMERICAL_ROUTE
from kedict_jax.embeddings.registry import FORMULA, RULE, listed_as, register_means
from kedict_jax.embeddings.rules.line import Integrand, chart_of
from kedict_jax.embeddings.windows import (
    Window,
    characteristic_function,
    corners_of,
    sharpness,
    windowed_mean,
    windowed_spectrum,
)
from kedict_jax.integrals.periodic import TAU, KorobovProfile
from kedict_jax.integrals.profiles import tail
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.oscillating import ExpSineSquared
from kedict_jax.kernels.periodic import FourierSeries, PeriodicSobolev
from kedict_jax.measures.base import Measure
from kedict_jax.runtime.conditions import require
from kedict_jax.special.elementary import right_abs
from kedict_jax.special.trigonometric import cos_sin_turns
from kedict_jax.special.waves import harmonic_sum, scaled
from kedict_jax.sums.batches import map_in_chunks


class _Tuning(NamedTuple):
    block: int = 32  # harmonics of ExpSineSquared, which are skipped together if negligible
    blocks: int = 64
    least_lengthscale: float = 0.004  # it needs them all
    chunk: int = 1024  # points, whose waves in a block then stay in the cache
    low: int = 36  # harmonics of a Sobolev kernel; the last one's window is under a period wide


_TUNING = _Tuning()


def _declares_spectrum(law: type[Measure]) -> bool:
    return law.characteristic_function is not Measure.characteristic_function


def _has_spectrum(*measures: Measure) -> bool:
    return all(_declares_spectrum(type(P)) or has_charted_factors(P) for P in measures)


def _spectrum(k: Kernel, t: Array, P: Measure, Q: Measure | None) -> Array:
    """φ_P, or φ_P times the conjugate of φ_Q, for the centred laws."""
    first = characteristic_function(k, P.centred()[1], t)
    if Q is None:
        return first
    return first * (first if P is Q else characteristic_function(k, Q.centred()[1], t)).conj()


def _series(k: FourierSeries | ExpSineSquared, P: Measure, second: Measure | Array) -> Array:
    """K_P at the points `second`, or K_PQ for the measure `second`."""
    Q = second if isinstance(second, Measure) else None
    if not _has_spectrum(P, Q or P):
        return NotImplemented
    total: Callable[..., Array] = _fourier_sum if isinstance(k, FourierSeries) else _sine_sum
    place = second.centred()[0] if isinstance(second, Measure) else second[:, 0]
    offsets = jnp.asarray(place - P.centred()[0], jax.tree.leaves(k)[0].dtype)
    mass = P.mass * (1.0 if Q is None else Q.mass)
    return total(k, lambda t: _spectrum(k, t, P, Q), jnp.ravel(offsets), mass)


def _fourier_sum(
    k: FourierSeries, spectrum: Callable[[Array], Array], offsets: Array, mass: Array | float
) -> Array:
    frequencies = TAU * jnp.arange(1, len(k.coefficients) + 1, dtype=offsets.dtype)
    return mass + 2 * harmonic_sum(scaled(spectrum(frequencies), k.coefficients), offsets)


def _sine_sum(
    k: ExpSineSquared, spectrum: Callable[[Array], Array], offsets: Array, mass: Array | float
) -> Array:
    """c_n = exp(−1/ℓ²) I_n(1/ℓ²), which the trapezoid rule gives, falls like exp(−n²ℓ²/2)."""
    count, dtype, length = _TUNING.block * _TUNING.blocks, offsets.dtype, k.lengthscale.reshape(())
    heights = k.of_turns(jnp.asarray(np.fft.fftfreq(2 * count), dtype))
    coefficients = jnp.fft.rfft(heights).real / (2 * count)
    orders = np.arange(1, count + 1, dtype=dtype).reshape(_TUNING.blocks, _TUNING.block)
    is_needed = (orders[:, 0] - _TUNING.block / 2) * length < sharpness(dtype) + 1

    def when_needed(function: Callable[..., Array], needed: Array, *block: Array) -> Array:
        like = jax.eval_shape(function, *block)
        return jax.lax.cond(needed, function, lambda *_: jnp.zeros(like.shape, like.dtype), *block)

    @jax.jit
    def amplitudes(n: Array, c: Array) -> Array:
        return scaled(spectrum(n * (TAU / k.full_period)), c)

    blocks = is_needed, orders, coefficients[1:].reshape(orders.shape)
    terms = jax.lax.map(jax.checkpoint(lambda block: when_needed(amplitudes, *block)), blocks)

    def total(turns: Array) -> Array:
        def waves(n: Array, term: Array) -> Array:
            cosine, sine = cos_sin_turns(n[:, None] * (turns - jnp.round(turns))[None])
            return jnp.sum(term.real[:, None] * cosine + term.imag[:, None] * sine, axis=0)

        add = jax.checkpoint(lambda old, block: (old + when_needed(waves, *block), None))
        return jax.lax.scan(add, jnp.zeros_like(turns), (is_needed, orders, terms))[0]

    value = mass * coefficients[0] + 2 * map_in_chunks(
        total, offsets / k.full_period, _TUNING.chunk
    )
    message = (
        f"No closed form for ExpSineSquared under this law at a lengthscale below "
        f"{_TUNING.least_lengthscale}, where its Fourier series is too long. {NUMERICAL_ROUTE}"
    )
    return require(length >= _TUNING.least_lengthscale, value, NoClosedForm, message)


def _series_method(law: type[Measure]) -> str:
    return FORMULA if _declares_spectrum(law) else RULE


@listed_as(_series_method)
def series_mean(k: FourierSeries | ExpSineSquared, P: Measure, points: Array) -> Array:
    """K_P(x) = c_0 + 2 Re Σ_n c_n φ_P(2πn / period) exp(−2πinx / period)."""
    return _series(k, P, points)


@listed_as(_series_method)
def series_pair(k: FourierSeries | ExpSineSquared, P: Measure, Q: Measure) -> Array:
    """K_PQ = c_0 + 2 Re Σ_n c_n φ_P(2πn / period) φ_Q(−2πn / period)."""
    return _series(k, P, Q)


register_means(FourierSeries, (Measure,), series_mean, series_pair)
register_means(ExpSineSquared, (Measure,), series_mean, series_pair)


def _narrow_window(P: Measure, dtype: DTypeLike) -> Window:
    return Window.around(corners_of(P, dtype), jnp.asarray(TAU * _TUNING.low, dtype))


def _low_harmonics(k: PeriodicSobolev, P: Measure) -> Array:
    """Two rows: φ of the normalised P, and the part of it that the narrow window holds."""
    t = TAU * jnp.arange(1, _TUNING.low + 1, dtype=k.weights.dtype)
    cutoffs = jnp.full_like(t, TAU * _TUNING.low)
    if (known := P.characteristic_function(t)) is not None:
        return jnp.stack([known, windowed_spectrum(k, P, t, cutoffs)])
    return windowed_spectrum(k, P, jnp.tile(t, 2), jnp.append(t, cutoffs)).reshape(2, -1)


def _nearest_images(points: Array, places: Array) -> Array:
    return jnp.ravel(points[None] + jnp.round(places[:, None] - points[None]))


def _near_point(k: PeriodicSobolev, P: Measure, x: Array) -> Integrand:
    window = _narrow_window(P, x.dtype)

    def function(y: Array) -> Array:
        return window(y) * tail(KorobovProfile(k.r), right_abs(x - y), 0)

    corners = _nearest_images(x[None], window.places)
    return Integrand(window.applied_to(P), function, corners, window.marks()[::2])


def _near_law(pair: tuple[PeriodicSobolev, Measure], Q: Measure, shift: Array) -> Integrand:
    (k, P), window, chart = pair, _narrow_window(Q, shift.dtype), chart_of(pair[1])

    def function(y: Array) -> Array:
        return window(y) * windowed_mean(_near_point, k, shift + y, k, P)

    places = corners_of(P, shift.dtype) - shift
    spread = jnp.ptp(chart.typical_points(shift.dtype))
    steps = spread * np.array([-30, -6, -1.5, 1.5, 6, 30], shift.dtype)
    peaks = jax.lax.stop_gradient(_nearest_images(places[:1], window.places))
    marks = jnp.append(window.marks()[::2], peaks[:, None] + steps[None])
    return Integrand(window.applied_to(Q), function, _nearest_images(places, window.places), marks)


def _korobov_sum(k: PeriodicSobolev, spectra: Array, offsets: Array) -> Array:
    coefficients = (np.arange(1.0, _TUNING.low + 1) ** (-2 * k.r)).astype(offsets.dtype)
    return 2 * harmonic_sum(scaled(spectra[0] - spectra[1], jnp.asarray(coefficients)), offsets)


def _sobolev_product(
    k: PeriodicSobolev, deviation: Callable[..., Array], measures: Sequence[Measure], *rows: Array
) -> Array:
    if not all(map(has_charted_factors, measures)):
        return NotImplemented
    weights = jnp.broadcast_to(k.weights, measures[0].event_size)
    factors = map_factors(lambda *row: 1 + row[-1] * deviation(*row[:-1]), measures, *rows, weights)
    return math.prod(P.mass for P in measures) * jnp.prod(factors, axis=0)


@listed_as(RULE)
def korobov_mean(k: PeriodicSobolev, P: Measure, points: Array) -> Array:
    """K_P(x) = Π_i (1 + γ_i E η(x_i − Y_i)), whose Fourier series converges slowly.

    So a narrow window splits each law. The part near its corners meets η in the adaptive rule, and
    the smooth rest has only a few harmonics.
    """

    def deviation(laws: Sequence[Measure], x: Array) -> Array:
        origin, law = laws[0].centred()
        offsets = (x - origin) - jnp.round(x - origin)
        near = windowed_mean(_near_point, k, offsets, k, law)
        return near + _korobov_sum(k, _low_harmonics(k, law), offsets)

    return _sobolev_product(k, deviation, [P], points.T)


@listed_as(RULE)
def korobov_pair(k: PeriodicSobolev, P: Measure, Q: Measure) -> Array:
    """K_PQ = Π_i (1 + γ_i E η(X_i − Y_i)), with both laws split as in `korobov_mean`."""

    def deviation(laws: Sequence[Measure]) -> Array:
        (origin, inner), (outer_origin, outer) = (law.centred() for law in laws)
        shift, first = jnp.zeros(1, k.weights.dtype), _low_harmonics(k, inner)
        second = first
        if laws[0] is not laws[1]:
            shift, second = shift + (outer_origin - origin), _low_harmonics(k, outer)
        shift -= jnp.round(shift)
        near = windowed_mean(_near_law, (k, inner), shift, k, outer)
        return (near + _korobov_sum(k, first * second.conj(), shift))[0]

    return _sobolev_product(k, deviation, [P, Q])


register_means(PeriodicSobolev, (Measure,), korobov_mean, korobov_pair)

"""Spectral mixtures under products of laws on the line.

A component is the real part of Π_i exp(−t_i² / 2ℓ_i² + iω_i t_i) at t = x − y, so its mean is that
of a product of complex means on the line. Each of those is held as Re(exp(iθ) ·) for some phases θ.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.embeddings.coordinates import interval, normal
from kedict_jax.embeddings.factors import has_charted_factors, map_factors
from kedict_jax.embeddings.registry import (
    FORMULA,
    RULE,
    listed_as,
    register_batch_mean,
    register_double_mean,
)
from kedict_jax.embeddings.rules.line import Integrand, chart_of
from kedict_jax.embeddings.windows import Window, corners_of, sharpness, windowed_mean
from kedict_jax.integrals.intervals import shorter_first
from kedict_jax.kernels.oscillating import SpectralMixture
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Box, Uniform
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.special.elementary import clip_magnitude, hypot
from kedict_jax.special.exponential import exp_neg
from kedict_jax.special.trigonometric import cos_sin_turns
from kedict_jax.special.waves import polar, scaled, wave_moments
from kedict_jax.sums.batches import map_points, weighted_sum

_REACH = 40  # in lengthscales

Wave = tuple[Array, Array]  # a lengthscale and an angular frequency


def _turned(z: Array, phase: Array) -> Array:
    return z.real * jnp.cos(phase) - z.imag * jnp.sin(phase)


def _window(wave: Wave, places: Array) -> tuple[Callable[[Array], Array], Window]:
    """The factor that fades the wave out, and its window.

    A wave that its Gaussian damps within a few periods does not integrate to zero, and stays.
    """
    least = sharpness(places.dtype) / wave[0]
    window = Window.around(places, jnp.maximum(abs(wave[1]), least))
    return lambda y: jnp.where(abs(wave[1]) > least, window(y), 1), window


def _at_point(wave: Wave, P: Measure, row: Array) -> Integrand:
    (length, frequency), (x, phase) = wave, row
    places = corners_of(P, row.dtype)
    fade, window = _window(wave, jnp.append(places - x, 0))

    def function(offset: Array) -> Array:
        t = clip_magnitude(offset / length, _REACH)
        cosine = cos_sin_turns((phase - frequency * length * t) / math.tau)[0]
        return fade(offset) * exp_neg(t * t / 2) * cosine

    chart = window._replace(places=jnp.append(places, x)).applied_to(P)
    return Integrand(chart.seen_from(x), function, window.places[:1], window.marks())


def _widened(wave: Wave, P: Gaussian) -> tuple[Array, Wave]:
    """Smoothed by a Gaussian, a damped wave is a multiple of another."""
    (length, frequency), std = wave, normal(P)[1]
    ratio = length / hypot(length, std)
    height = ratio * exp_neg((frequency * std * ratio) ** 2 / 2)
    return height, (length / ratio, frequency * ratio**2)


def _line_mean(k: SpectralMixture, wave: Wave, P: Measure, x: Array, phases: Array) -> Array:
    """Under the normalised P, with a row for each phase and a column for each x."""
    length, frequency = wave
    if isinstance(P, Box):
        a, b = interval(P)
        means = map_points(
            lambda t: wave_moments((t - b) / length, (b - a) / length, frequency * length)[0], x
        )
    elif isinstance(P, Gaussian):
        height, (length, frequency) = _widened(wave, P)
        t = clip_magnitude((x - normal(P)[0]) / length, _REACH)
        means = polar(height * exp_neg(t * t / 2), frequency * length * t)
    else:
        origin, law = P.centred()
        rows = jnp.stack(jnp.broadcast_arrays((x - origin)[None], phases[:, None]), axis=2)
        return windowed_mean(_at_point, wave, rows.reshape(-1, 2), k, law).reshape(len(phases), -1)
    return _turned(means[None], phases[:, None])


def _box_pair(wave: Wave, P: Box, Q: Box) -> Array:
    """The density of X − Y is a trapezium. Its falling side is the mirror image of a rising one."""
    (length, frequency), (a, b), (c, d) = wave, interval(P), interval(Q)
    ends = shorter_first(a, b, c, d)
    short, long = ends[1] - ends[0], ends[3] - ends[2]
    top = jnp.where(b - a > d - c, a - c, b - d)
    starts, widths = jnp.stack([a - d, c - b, top]), jnp.stack([short, short, long - short])
    moments = jax.vmap(wave_moments, (0, 0, None))
    rising, falling, flat = moments(starts / length, widths / length, frequency * length)
    return flat[0] + scaled(rising[1] + falling[1].conj() - flat[0], short / long)


def _against(
    operands: tuple[SpectralMixture, Wave, Measure | None], Q: Measure, row: Array
) -> Integrand:
    """The function is the mean under P at shift + y, which oscillates near P's corners."""
    (k, wave, P), (shift, phase) = operands, row
    own = corners_of(Q, row.dtype)
    other = own if P is None else corners_of(P, row.dtype) - shift
    fade, window = _window(wave, own if P is None else jnp.append(own, other))

    def function(y: Array) -> Array:
        return fade(y) * _line_mean(k, wave, Q if P is None else P, shift + y, phase[None])[0]

    chart = chart_of(Q if P is None else P)
    steps = np.array([-97.0, -19.3, -5.1, -1.3, 1.3, 5.1, 19.3, 97.0], row.dtype)
    spread = jax.lax.stop_gradient(jnp.ptp(chart.typical_points(row.dtype)) + wave[0])
    marks = jnp.append(window.marks(), other[0] + spread * steps)
    return Integrand(window.applied_to(Q), function, window.places[:1], marks)


def _line_pair(k: SpectralMixture, wave: Wave, P: Measure, Q: Measure, phases: Array) -> Array:
    """For X ~ P and Y ~ Q. Swapping them conjugates the mean, which negates the phases."""
    if isinstance(P, Box) and isinstance(Q, Box):
        return _turned(_box_pair(wave, P, Q), phases)
    if isinstance(P, Gaussian):
        height, wider = _widened(wave, P)
        return height * _line_mean(k, wider, Q, normal(P)[0][None], phases)[:, 0]
    if isinstance(Q, Gaussian) or isinstance(P, Box):
        return _line_pair(k, wave, Q, P, -phases)
    (origin, outer), (inner_origin, inner) = P.centred(), Q.centred()
    shift = jnp.zeros_like(phases) + (0.0 if P is Q else origin - inner_origin)
    operands = k, wave, None if P is Q else inner
    return windowed_mean(_against, operands, jnp.stack([shift, phases], axis=1), k, outer)


def _mixture(
    k: SpectralMixture, factor: Callable[..., Array], measures: Sequence[Measure], *rows: Array
) -> Array:
    if not all(map(has_charted_factors, measures)):
        return NotImplemented
    count = min(measures[0].event_size, 2)  # on the line the real part is enough
    phases = jnp.array([0, -math.pi / 2][:count], k.weights.dtype)

    def at(laws: Sequence[Measure], length: Array, frequency: Array, *rest: Array) -> Array:
        return factor(k, (length, frequency), *laws, *rest, phases)

    def component(waves: tuple[Array, Array]) -> Array:
        parts = map_factors(at, measures, *waves, *rows)
        if count == 1:
            return parts[0, 0]
        factors = jax.lax.complex(parts[:, 0], parts[:, 1])
        return jax.lax.scan(lambda p, z: (p * z, None), factors[0], factors[1:])[0].real

    mass = math.prod(P.mass for P in measures)
    return mass * weighted_sum(component, k.component_rows, k.weights, in_turn=True)


@register_batch_mean(SpectralMixture, Measure)
@listed_as(lambda law: FORMULA if issubclass(law, Uniform) else RULE)
def factor_mean(k: SpectralMixture, P: Measure, points: Array) -> Array:
    """K_P(x), from Faddeeva functions on an interval, and else by the windowed adaptive rule."""
    return _mixture(k, _line_mean, [P], points.T)


@register_double_mean(SpectralMixture, Measure, Measure)
@listed_as(lambda law: FORMULA if issubclass(law, Uniform) else RULE)
def factor_pair(k: SpectralMixture, P: Measure, Q: Measure) -> Array:
    """K_PQ, in closed form among intervals and Gaussians, and else as the windowed mean of K_Q."""
    return _mixture(k, _line_pair, [P, Q])

"""Complex waves: their sums, and the integrals of one that a Gaussian damps."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.special.elementary import clip_magnitude, right_abs
from kedict_jax.special.gauss_rules import legendre_rule
from kedict_jax.special.trigonometric import cos_sin_turns


@dataclass(frozen=True)
class _WaveRules:
    """The Gauss rules for a damped wave, each with the nodes that reach rounding."""

    narrow: float = 4  # radians and lengthscales together, below which the tails would cancel
    narrow_nodes: int = 16
    ray_nodes_in_float64: int = 40
    ray_nodes_in_float32: int = 20
    reach: float = 40  # the lengthscales beyond which the Gaussian underflows


_RULES = _WaveRules()


def polar(size: Array, angle: Array) -> Array:
    """size exp(i angle)."""
    return jax.lax.complex(size * jnp.cos(angle), size * jnp.sin(angle))


def scaled(z: Array, factor: Array | float) -> Array:
    """A complex array times a real one, which strict promotion forbids."""
    return jax.lax.complex(z.real * factor, z.imag * factor)


def harmonic_sum(coefficients: Array, turns: Array) -> Array:
    """Re Σ_n c_n exp(−2πi n turns) for n = 1, 2, ..., by Horner's rule on the unit circle."""
    cosine, sine = cos_sin_turns(turns)

    def step(
        total: tuple[Array, Array], c: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        real, imaginary = total[0] + c[0], total[1] + c[1]
        return (real * cosine + imaginary * sine, imaginary * cosine - real * sine), None

    zero, parts = jnp.zeros_like(turns), (coefficients.real, coefficients.imag)
    unroll = len(coefficients) <= 16
    return jax.lax.scan(step, (zero, zero), parts, reverse=True, unroll=unroll)[0][0]


def _tails(t: Array, omega: Array) -> Array:
    """∫ f(s) ds and ∫ (s − t) f(s) ds from t away from 0, for f(s) = exp(−s²/2 + iωs).

    These are Faddeeva functions. The path is a ray in the complex plane, on which neither term of
    the exponent turns by more than 60°, so that one Gauss rule serves every t and ω.
    """
    size, dtype = right_abs(clip_magnitude(t, _RULES.reach)), t.dtype
    depth, held = -math.log(jnp.finfo(dtype).eps), jax.lax.stop_gradient((omega, size))
    angle = jnp.arctan2(*held) / 3
    cosine = jnp.cos(2 * angle)
    rate = jnp.hypot(*held) * cosine
    ray = polar(2 * depth / (rate + jnp.hypot(rate, jnp.sqrt(2 * depth * cosine))), angle)
    count = _RULES.ray_nodes_in_float64 if dtype == jnp.float64 else _RULES.ray_nodes_in_float32
    nodes, weights = legendre_rule(count, dtype)
    v = scaled(ray, jnp.asarray(nodes))
    terms = scaled(jnp.exp(-v * (v / 2 + jax.lax.complex(size, -omega))), jnp.asarray(weights))
    sums = jnp.stack([jnp.sum(terms), jnp.sum(v * terms)])
    sums *= ray * polar(jnp.exp(-size * size / 2), omega * size)
    return jnp.where(t < 0, jnp.stack([-sums[0], sums[1]]).conj(), sums)


def wave_moments(lo: Array, width: Array, omega: Array) -> Array:
    """The means of f(t) = exp(−t²/2 + iωt) and of u f(t), for t = lo + width u and u in [0, 1]."""
    is_narrow = width * (1 + abs(omega)) < _RULES.narrow
    u, weights = legendre_rule(_RULES.narrow_nodes, lo.dtype)
    t = clip_magnitude(lo + jnp.where(is_narrow, width, 0) * u, _RULES.reach)
    terms = polar(weights * jnp.exp(-t * t / 2), omega * t)
    by_rule = jnp.stack([jnp.sum(terms), jnp.sum(scaled(terms, jnp.asarray(u)))])

    width = jnp.where(is_narrow, 1, width)
    first, last = jax.vmap(_tails, (0, None))(jnp.stack([lo, lo + width]), omega)
    whole = math.sqrt(math.tau) * jnp.exp(-omega * omega / 2)
    whole = jnp.where((lo < 0) & (lo + width >= 0), whole, 0)
    mass = first[0] - last[0] + jax.lax.complex(whole, 0 * whole)
    lever = scaled(first[1] - last[1] + jax.lax.complex(-lo * whole, omega * whole), 1 / width)
    return jnp.where(is_narrow, by_rule, scaled(jnp.stack([mass, lever - last[0]]), 1 / width))

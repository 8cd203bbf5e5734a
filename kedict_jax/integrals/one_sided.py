"""Profiles averaged over an exponential law or a truncated Gaussian."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.integrals.matern import MaternProfile, cap_at_underflow
from kedict_jax.integrals.profiles import GAUSSIAN_REACH, ExpQuadProfile
from kedict_jax.runtime.types import Num
from kedict_jax.special.elementary import at_most, clip_magnitude, right_abs
from kedict_jax.special.exponential import exp_neg
from kedict_jax.special.gauss_rules import NARROW_NODES, legendre_rule
from kedict_jax.special.mills_ratio import half_line_moments
from kedict_jax.special.polynomials import horner
from kedict_jax.special.regimes import by_regime

_FAR = 1e30  # stands for an infinite distance, and is finite in float32


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _mills(j: int, u: Array) -> Array:
    """I_j(u) / j!, where I_0 is the Mills ratio."""
    return half_line_moments(j, u)[-1]


@_mills.defjvp
def _mills_jvp(j: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _mills(j, *primals), -(j + 1) * _mills(j + 1, *primals) * tangents[0]


def expquad_under_exponential(x: Array, rate: Array) -> Array:
    """E exp(−(x − Y)² / 2) = λ √(2π) exp(λ²/2 − λx) Φ(x − λ), for Y exponential of rate λ.

    The exponential overflows where Φ underflows, so for x ≤ λ this is taken as λ exp(−x²/2) I_0(λ −
    x). For x > λ it is the integral over the whole line less that tail.
    """
    z = clip_magnitude(x, GAUSSIAN_REACH)
    edge = exp_neg(z * z / 2) * _mills(0, right_abs(rate - z))
    inside = x > rate
    whole = ExpQuadProfile.area * exp_neg(rate * at_most(jnp.where(inside, x - rate / 2, 0), _FAR))
    return rate * jnp.where(inside, whole - edge, edge)


def matern_under_exponential(profile: MaternProfile, x: Array, rate: Array) -> Array:
    """E k(x − Y) for Y exponential: Σ d_j times the mean of e^(−t) t^j / j! at t = |u − Y|."""
    u, rate, top = profile.rate * x, rate / profile.rate, profile.degree + 1
    d = [float(weight) for weight in profile.weights(0)]
    distance = at_most(right_abs(u), _FAR)
    capped = cap_at_underflow(distance)
    poisson = [exp_neg(capped / 2)]  # e^(−u) alone underflows before its products do
    for j in range(1, top + 1):
        poisson.append(poisson[-1] * capped * (1 / j))
    poisson = [term * poisson[0] for term in poisson]
    # Entry j is the part of Y > u, for the polynomial's derivative of order j.
    beyond = [horner(d[j:], 1 / (1 + rate)) * rate / (1 + rate) for j in range(top)]
    before_start = sum(c * p for c, p in zip(beyond, poisson, strict=False))

    # G_j = Σ_n (1 − rate)^n poisson_(j+n) recurs upwards where |z| > j, and downwards elsewhere.
    gap, z = 1 - rate, (1 - rate) * distance
    safe_z = jnp.where(jnp.abs(z) > top, 0, z) / top
    # For |z| ≤ top the terms fall like exp(−n² / 2 top): 9 √top of them reach rounding.
    series = np.cumprod([1.0] + [top / (top + n) for n in range(1, 20 + int(9 * top**0.5))])
    downwards = [poisson[top] * horner(series[series > np.finfo(u.dtype).eps / 64], safe_z)]
    for j in range(top - 1, 0, -1):
        downwards.insert(0, poisson[j] + jnp.where(jnp.abs(z) > top, 0, gap) * downwards[0])
    upwards = exp_neg(rate * distance)
    total = beyond[0] * upwards
    for j in range(top):
        stable = jnp.abs(z) > j + 1
        upwards = (upwards - poisson[j]) / jnp.where(stable, gap, 1)
        total += rate * d[j] * jnp.where(stable, upwards, downwards[j])
    return jnp.where(u < 0, before_start, total)


def clamp(centre: Array, a: Array, b: Array) -> Array:
    return jnp.where(centre < a, a, jnp.where(centre > b, b, centre))


def relative_gaussian_mean(centre: Array, scale: Array, a: Array, b: Array) -> Array:
    """The mean of a Gaussian bump on [a, b], over its height at the `clamp` point."""
    below, above = centre < a, centre > b
    gap = jnp.where(below, a - centre, jnp.where(above, centre - b, 0)) / scale
    width = (b - a) / scale
    behind = jnp.where(below | above, 0, (centre - a) / scale)
    narrow = jnp.any(width * (gap + width) < 1)
    return _relative_mean(narrow, *jnp.broadcast_arrays(gap, width, behind))


def _by_tails(gap: Array, width: Array, behind: Array) -> Array:
    """From the nearest point, the interval runs `behind` on one side and the rest on the other."""
    lengths = jnp.stack([jnp.zeros_like(gap), width - behind, behind])
    beyond = exp_neg(lengths * (gap[None] + lengths / 2)) * _mills(0, gap[None] + lengths)
    return (2 * beyond[0] - beyond[1] - beyond[2]) / width


def _by_rule_or_tails(gap: Array, width: Array, behind: Array) -> Array:
    """Tails cancel where the log density changes by less than 1; a Gauss rule is exact there."""

    def term(node: Num, weight: Num) -> Array:
        t = width * node - behind
        return jnp.multiply(weight, exp_neg(t * (gap + t / 2)))

    by_rule = jnp.sum(jax.vmap(term)(*legendre_rule(NARROW_NODES, gap.dtype)), axis=0)
    return jnp.where(width * (gap + width) < 1, by_rule, _by_tails(gap, width, behind))


_relative_mean = by_regime((_by_tails, _by_rule_or_tails), reduce=lambda *arguments: arguments)

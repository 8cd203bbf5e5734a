"""A profile convolved with a Gaussian.

Write S_0 for the convolution, S_1 for its integral to infinity, and S_−m for (−d/dt)^m of it. Then
∂S_n/∂t = −S_(n−1) and, by the heat equation, ∂S_n/∂s = s S_(n−2). A profile therefore supplies
values alone, each in whichever form keeps its digits.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.integrals.intervals import narrow_limit
from kedict_jax.integrals.profiles import GAUSSIAN_REACH, Profile
from kedict_jax.special.elementary import at_most
from kedict_jax.special.exponential import exp_neg
from kedict_jax.special.gauss_rules import gauss_mean
from kedict_jax.special.mills_ratio import half_line_moments
from kedict_jax.special.polynomials import hermite

# Panels around a rounded corner, in standard deviations, on which a Gauss rule is exact.
_CORNER_BREAKS = (-8.5, -6, -4.5, -3, -1.5, 0, 1.5, 3, 4.5, 6, 8.5)


def normal_density(z: Array) -> Array:
    return exp_neg(0.5 * z * z) * (1 / math.sqrt(2 * math.pi))


def normal_tails(distance: Array, std: Array, lowest: int, top: int) -> dict[int, Array]:
    """E (std Z − distance)₊^j / j! for distance ≥ 0, continued to j < 0 by differentiation."""
    z = at_most(distance / std, GAUSSIAN_REACH)
    density = normal_density(z)
    tails = dict(enumerate(density * m for m in half_line_moments(max(top, 0), z, std)))
    for j in range(-1, lowest - 1, -1):
        density = density / std
        tails[j] = density * hermite(-1 - j, z)
    return tails


def scaled_normal_moments(mean: Array, variance: Array, top: int) -> list[Array]:
    """E X^j / j! for a normal X and j = 0, ..., top."""
    moments = [jnp.ones_like(mean), mean]
    for j in range(2, top + 1):
        moments.append((mean * moments[-1] + variance * moments[-2]) * (1 / j))
    return moments[: top + 1]


def derivative_on_gaussian(order: int, z: Array, std: Array, moments: Sequence[Array]) -> Array:
    """S_−order from the moments ∫k(y) y^i N(y; t, std²) dy, with z = t / std.

    Where the Gaussian is the wider of the two, differentiating k instead would cancel.
    """
    terms = (
        math.comb(order, i) * hermite(order - i, z) * moments[i] * (-1 / std) ** i
        for i in range(order + 1)
    )
    return sum(terms, jnp.zeros_like(z)) * (1 / std) ** order


def smoothed(profile: Profile, t: Array, std: Array, order: int = 0) -> Array:
    """S_order at any real t; `std` is a scalar."""
    return _smoothed(profile, range(order, order + 1), t, std)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _smoothed(profile: Profile, orders: range, t: Array, std: Array) -> list[Array]:
    return _reflected(profile, orders, t, std)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _reflected(profile: Profile, orders: range, t: Array, std: Array) -> list[Array]:
    values = profile.smoothed_tails(jnp.abs(t), std, orders)
    return [
        jnp.where(t < 0, (n == 1) * profile.area - value, value) if n % 2 else value
        for n, value in zip(orders, values, strict=True)
    ]


@_smoothed.defjvp
def _smoothed_jvp(
    profile: Profile, orders: range, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[list[Array], list[Array]]:
    values = _smoothed(profile, range(orders.start - 2, orders.stop), *primals)
    dt, ds = tangents
    slopes = [primals[1] * values[i] * ds - values[i + 1] * dt for i in range(len(orders))]
    return values[2:], slopes


@functools.partial(jax.jit, static_argnums=0)
def smoothed_interval_mean(profile: Profile, lo: Array, width: Array, std: Array) -> Array:
    """The mean of S_0 on [lo, lo + width]; all scalars.

    It is (S_1(lo) − S_1(lo + width)) / width, mirrored to the right of 0, where S_1 is small. Where
    that difference cancels, a Gauss rule takes over.
    """
    lo = jnp.where(2 * lo + width < 0, -(lo + width), lo)
    beyond = smoothed(profile, jnp.stack([lo, lo + width]), std, 1)
    integral = beyond[0] - beyond[1]
    knots = jnp.array(list(profile.knots), lo.dtype)
    nearest = knots[jnp.argmin(jnp.abs(knots - (lo + width / 2)))]
    breaks = nearest + std * jnp.array(_CORNER_BREAKS, lo.dtype)
    by_rule = gauss_mean(lambda t: smoothed(profile, t, std), lo, width, breaks)
    cancels = integral < narrow_limit(lo.dtype) * beyond[0]
    return jnp.where(cancels, by_rule, integral / jnp.where(cancels, 1, width))

"""The IMQ kernel on the line, and scale mixtures of ExpQuad in any dimension."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from kedict_jax.core.compiled import require
from kedict_jax.core.derivatives import partial_jvp
from kedict_jax.core.errors import NoClosedForm
from kedict_jax.embeddings.coordinates import interval, normal, on_line
from kedict_jax.embeddings.registry import (
    lookup_double_mean,
    lookup_mean,
    refusal,
    register_batch_mean,
    register_double_mean,
    register_means,
)
from kedict_jax.integrals.peaks import Moments, difference_mean, peak_moments
from kedict_jax.kernels.radial import IMQ, ExpQuad
from kedict_jax.kernels.scale_mixture import ScaleMixture
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Uniform
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.measures.laws import Cauchy
from kedict_jax.special.elementary import hypot
from kedict_jax.special.voigt import voigt
from kedict_jax.sums.batches import map_points, weighted_sum


def _sum_over_scales(k: ScaleMixture, embed: Callable[[ExpQuad], Array]) -> Array:
    scales, weights = k.expquad_terms()
    return weighted_sum(lambda s: embed(ExpQuad(s * k.kernel.lengthscale)), scales, weights, True)


def mixture_mean(k: ScaleMixture, P: Measure, points: Array) -> Array:
    """K_P = Σ_j w_j K_P^(j), over the mixture's ExpQuad terms K^(j)."""
    return _sum_over_scales(k, lambda term: lookup_mean(term, P, points))


def mixture_pair(k: ScaleMixture, P: Measure, Q: Measure) -> Array:
    """K_PQ = Σ_j w_j K_PQ^(j), over the mixture's ExpQuad terms K^(j)."""
    return _sum_over_scales(k, lambda term: lookup_double_mean(term, P, Q))


register_means(ScaleMixture, (Measure,), mixture_mean, mixture_pair)


def _moments(k: IMQ) -> Moments:
    """Means of k on intervals: incomplete beta functions, by Gauss panels that serve any beta."""
    length = k.lengthscale.reshape(())
    return peak_moments(lambda t: k.of_squared_radius((t / length) ** 2), length / (1 + k.beta))


@register_batch_mean(IMQ, Uniform)
@on_line
def uniform_mean(k: IMQ, P: Uniform, x: Array) -> Array:
    """K_P(x) = ∫ₐᵇ (1 + (y − x)²/ℓ²)^(−beta) dy / (b − a)."""
    a, b = interval(P)
    return map_points(lambda t: _moments(k)(a - t, b - a)[0], x)


@register_double_mean(IMQ, Uniform, Uniform)
@on_line
def uniform_uniform(k: IMQ, P: Uniform, Q: Uniform) -> Array:
    """K_PQ = E k(Y − X), against the trapezoidal density of Y − X."""
    return difference_mean(_moments(k), *interval(P), *interval(Q))


def _for_beta_one(formula: Callable[..., Array]) -> Callable[..., Array]:
    """The rule for `formula(lengthscale, P, second)`. A derivative in beta uses `ScaleMixture`."""

    def in_general(k: IMQ, P: Measure, second: Any) -> Array:
        if isinstance(second, Measure):
            return mixture_pair(ScaleMixture(k), P, second)
        return mixture_mean(ScaleMixture(k), P, second[:, None])

    def closed(k: IMQ, P: Measure, second: Any) -> Array:
        return formula(k.lengthscale.reshape(()), P, second)

    value = jax.custom_jvp(closed)

    @functools.partial(value.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        exact = closed if isinstance(tangents[0].beta, SymbolicZero) else in_general
        return value(*primals), partial_jvp(exact, primals, tangents)

    @on_line
    def rule(k: IMQ, P: Measure, second: Any) -> Array:
        message = refusal(k, P, reason="It has one for beta=1 only: use ScaleMixture(IMQ(...)).")
        return require(k.beta == 1, value(k, P, second), NoClosedForm, message)

    return rule


def _under_normal(length: Array, offset: Array, std: Array) -> Array:
    """E 1 / (1 + (offset + std Z)²/ℓ²) = √π r Re w(offset / (√2 std) + ir), r = ℓ / (√2 std)."""
    ratio = length / (math.sqrt(2) * std)
    return math.sqrt(math.pi) * ratio * voigt(offset / (math.sqrt(2) * std), ratio)


@register_batch_mean(IMQ, Gaussian)
@register_double_mean(IMQ, Gaussian, Gaussian)
@register_double_mean(IMQ, Gaussian, Uniform)
@_for_beta_one
def gaussian_against(length: Array, P: Gaussian, second: Any) -> Array:
    """For beta = 1 and P = N(m, s²), K_P(x) = πℓ Voigt(x − m; s, ℓ).

    `second` is the points, or the measure Q. A Gaussian Q adds its variance to s². On an interval,
    K_P is averaged by graded Gauss panels.
    """
    centre, std = normal(P)
    if isinstance(second, Uniform):
        (a, b), unit = interval(second), (length + std) / 2
        return peak_moments(lambda t: _under_normal(length, t, std), unit)(a - centre, b - a)[0]
    if isinstance(second, Gaussian):
        return _under_normal(length, centre - normal(second)[0], hypot(std, normal(second)[1]))
    return _under_normal(length, second - centre, std)


@register_batch_mean(IMQ, Cauchy)
@register_double_mean(IMQ, Cauchy, Cauchy)
@register_double_mean(IMQ, Cauchy, Gaussian)
@register_double_mean(IMQ, Cauchy, Uniform)
@_for_beta_one
def cauchy_against(length: Array, P: Cauchy, second: Any) -> Array:
    """For beta = 1, K_P(x) = ℓv / (v² + (x − loc)²), with v = ℓ + scale.

    The kernel has the shape of a Cauchy density, so the scales add. `second` is the points, or the
    measure Q: then K_PQ = (ℓ/v) K_Q(loc), with K_Q at the lengthscale v.
    """
    widened = length + P.scale
    if isinstance(second, Measure):
        wider = IMQ(widened, jnp.ones_like(widened))
        return length / widened * lookup_mean(wider, second, P.loc.reshape(1, 1))[0]
    return length / widened / (1 + ((second - P.loc) / widened) ** 2)

"""ExpQuad under the beta and Student laws, which `minimum_mmd` needs at every step.

The nodes of these rules stay put under differentiation, so a fit compiles many times sooner than it
would through the adaptive rule.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.embeddings.coordinates import on_line
from kedict_jax.embeddings.formulas.expquad import axis_lengthscales
from kedict_jax.embeddings.registry import (
    RULE,
    listed_as,
    register_batch_mean,
    register_double_mean,
)
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.measures.beta import Beta
from kedict_jax.measures.student import StudentT
from kedict_jax.special import logit_beta
from kedict_jax.special.elementary import clip_magnitude, expm1_less_linear
from kedict_jax.special.exponential import exp_neg
from kedict_jax.special.gauss_rules import legendre_rule
from kedict_jax.sums.batches import map_points

_FAR = 1e15  # in lengthscales; its square is finite in float32


class _Tuning(NamedTuple):
    """Breaks and counts that reach rounding. The pairs are for float32 and float64."""

    law_grades: tuple[float, ...] = (1.5, 3, 4.6, 6.5, 9.5, 16, 30, 70, 200, 760)  # in widths
    bell_grades: tuple[float, ...] = (-8.5, -5, -2.3, 0, 2.3, 5, 8.5)  # in lengthscales
    end_grades: tuple[float, ...] = (1, 3, 6.5, 12, 22)  # in e-folds, from a lengthscale to an end
    nodes: tuple[int, int] = (8, 16)  # in a panel of the beta law
    precisions: tuple[int, int] = (112, 352)  # of the Gaussians in Student's law


_TUNING = _Tuning()


def _depth(dtype: np.dtype) -> float:
    return -math.log(jnp.finfo(dtype).eps)


def _student_variances(df: Array, ratio: Array) -> tuple[Array, Array]:
    """Variances and weights of the Gaussians whose mixture is Student's t of scale 1.

    This is the trapezoid rule in the log precision. It leaves out the Gaussians that are so wide
    that a bell of the lengthscale `ratio` has a negligible mean under them.
    """
    half, depth = df / 2, _depth(df.dtype)
    held, ratio = jax.lax.stop_gradient((half, ratio))
    alone, with_bell = (depth / h + jnp.sqrt(2 * depth / h) for h in (held, held + 0.5))
    low, high = -jnp.minimum(alone, with_bell + 2 * jnp.log1p(ratio)), jnp.log1p(alone)
    count = _TUNING.precisions[df.dtype == jnp.float64]
    s = low + (high - low) * np.linspace(0, 1, count, dtype=df.dtype)
    peak = jnp.log(half / math.tau) / 2 - logit_beta.stirling_rest(half)
    return jnp.exp(-s), (high - low) / (count - 1) * jnp.exp(peak - half * expm1_less_linear(s))


def _beta_breaks(a: Array, b: Array) -> Array:
    """Log odds between which the density needs one Gauss panel."""
    grades = np.array([*(-g for g in _TUNING.law_grades), 0, *_TUNING.law_grades], a.dtype)
    return jnp.log(a / b) + logit_beta.width(a, b) * grades


def _beta_rule(a: Array, b: Array, peak: Array, length: Array, more: Array) -> tuple[Array, Array]:
    """Nodes and weights of Beta(a, b) for a bell at `peak`, with `more` breaks in the log odds."""
    dtype, depth = a.dtype, _depth(a.dtype)
    a0, b0, peak, length, more = jax.lax.stop_gradient((a, b, peak, length, more))
    marks = jnp.clip(
        peak + length * np.array(_TUNING.bell_grades, dtype), 1e-30, 1 - jnp.finfo(dtype).eps
    )
    ends = jnp.log(jnp.minimum(length, 1)) - np.array(_TUNING.end_grades, dtype)
    breaks = jnp.concatenate(
        [_beta_breaks(a0, b0), jnp.log(marks / (1 - marks)), ends, -ends, more]
    )
    mode, low, high = (
        jnp.log(a0 / b0),
        -logit_beta.reach(b0, a0, depth),
        logit_beta.reach(a0, b0, depth),
    )
    edges = jnp.sort(jnp.append(jnp.clip(breaks - mode, low, high), jnp.stack([low, high])))
    nodes, weights = legendre_rule(_TUNING.nodes[dtype == jnp.float64], dtype)
    lengths = jnp.diff(edges)[:, None]
    z = jnp.ravel(edges[:-1, None] + lengths * nodes[None])
    height = logit_beta.log_height(z, a0, b0)
    # The log density is linear in the shapes, with the slopes log y and log(1 − y).
    common = height / (a0 + b0)
    tilt = (a - a0) * (common + b0 / (a0 + b0) * z) + (b - b0) * (common - a0 / (a0 + b0) * z)
    masses = jnp.ravel(lengths * weights[None]) * jnp.exp(height + tilt)
    return jax.nn.sigmoid(mode + z), masses / jnp.sum(masses)


def _spreads(P: StudentT, length: Array) -> tuple[Array, Array]:
    """The variances, in squared lengthscales, and their weights."""
    variances, weights = _student_variances(P.df, length / P.scale)
    return (P.scale / length) ** 2 * variances, weights


def _smoothed_bell(offset: Array, variances: Array) -> Array:
    share = 1 / (1 + variances)
    return jax.lax.rsqrt(1 + variances) * exp_neg(clip_magnitude(offset, _FAR) ** 2 * share / 2)


@register_batch_mean(ExpQuad, StudentT)
@on_line
@listed_as(RULE)
def student_mean(k: ExpQuad, P: StudentT, x: Array) -> Array:
    """K_P(x) = E K_N(x) for N = N(loc, scale² / G) and G ~ Gamma(df/2, df/2), by a fixed rule."""
    variances, weights = _spreads(P, length := axis_lengthscales(k, P)[0])
    return map_points(
        lambda t: jnp.sum(weights * _smoothed_bell(t, variances)), (x - P.loc) / length
    )


@register_double_mean(ExpQuad, StudentT, StudentT)
@on_line
@listed_as(RULE)
def student_pair(k: ExpQuad, P: StudentT, Q: StudentT) -> Array:
    """K_PQ is the mean over both laws' Gaussians, whose variances add, by a fixed rule."""
    first, first_weights = _spreads(P, length := axis_lengthscales(k, P)[0])
    second, second_weights = (first, first_weights) if P is Q else _spreads(Q, length)
    bells = _smoothed_bell((P.loc - Q.loc) / length, first[:, None] + second[None])
    return jnp.sum(first_weights[:, None] * bells * second_weights[None])


@register_batch_mean(ExpQuad, Beta)
@on_line
@listed_as(RULE)
def beta_mean(k: ExpQuad, P: Beta, x: Array) -> Array:
    """K_P(x), by fixed Gauss panels in the log odds, graded from the mode, the ends and x."""
    length = axis_lengthscales(k, P)[0]

    def at_point(t: Array) -> Array:
        y, weights = _beta_rule(P.a, P.b, t, length, x[:0])
        return jnp.sum(weights * exp_neg(clip_magnitude((t - y) / length, _FAR) ** 2 / 2))

    return map_points(at_point, x)


@register_double_mean(ExpQuad, Beta, Beta)
@on_line
@listed_as(RULE)
def beta_pair(k: ExpQuad, P: Beta, Q: Beta) -> Array:
    """K_PQ = ∫K_P dQ, by such panels, graded from the mode of P too."""
    more = jnp.zeros(0, P.a.dtype) if P is Q else _beta_breaks(P.a, P.b)
    y, weights = _beta_rule(Q.a, Q.b, P.a / (P.a + P.b), axis_lengthscales(k, P)[0], more)
    return jnp.sum(weights * beta_mean(k, P, y[:, None]))

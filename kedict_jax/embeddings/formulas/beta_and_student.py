"""ExpQuad under the beta and Student laws, which `minimum_mmd` needs at every step."""

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.coordinates import on_line
from kedict_jax.embeddings.formulas.expquad import axis_lengthscales
from kedict_jax.embeddings.registry import (
    RULE,
    listed_as,
    register_batch_mean,
    register_double_mean,
)
from kedict_jax.integrals.beta_and_student import beta_breaks, beta_rule, student_variances
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.measures.beta import Beta
from kedict_jax.measures.student import StudentT
from kedict_jax.special.elementary import clip_magnitude
from kedict_jax.special.exponential import exp_neg
from kedict_jax.sums.batches import map_points

_FAR = 1e15  # in lengthscales; its square is finite in float32


def _spreads(P: StudentT, length: Array) -> tuple[Array, Array]:
    """The variances, in squared lengthscales, and their weights."""
    variances, weights = student_variances(P.df, length / P.scale)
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
        y, weights = beta_rule(P.a, P.b, t, length, x[:0])
        return jnp.sum(weights * exp_neg(clip_magnitude((t - y) / length, _FAR) ** 2 / 2))

    return map_points(at_point, x)


@register_double_mean(ExpQuad, Beta, Beta)
@on_line
@listed_as(RULE)
def beta_pair(k: ExpQuad, P: Beta, Q: Beta) -> Array:
    """K_PQ = ∫K_P dQ, by such panels, graded from the mode of P too."""
    more = jnp.zeros(0, P.a.dtype) if P is Q else beta_breaks(P.a, P.b)
    y, weights = beta_rule(Q.a, Q.b, P.a / (P.a + P.b), axis_lengthscales(k, P)[0], more)
    return jnp.sum(weights * beta_mean(k, P, y[:, None]))

"""The IMQ kernel with beta = 1 on the line, where a formula is quicker than the scale mixture."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.coordinates import normal, on_line
from kedict_jax.embeddings.formulas.scale_mixtures import mixture_mean, mixture_pair
from kedict_jax.embeddings.registry import (
    EITHER,
    listed_as,
    lookup_mean,
    register_batch_mean,
    register_double_mean,
)
from kedict_jax.kernels.radial import IMQ
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Uniform
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.measures.laws import Cauchy
from kedict_jax.runtime.derivatives import partial_jvp
from kedict_jax.runtime.precision import working_in
from kedict_jax.special.elementary import hypot
from kedict_jax.special.voigt import voigt

Operands = tuple[IMQ, Measure, Measure | Array]


def _for_beta_one(formula: Callable[..., Array]) -> Callable[..., Array]:
    """The rule that is `formula(lengthscale, P, second)` at beta = 1, and else the scale mixture.

    Derivatives are the mixture's, since the formula knows nothing of a change in beta.
    """

    def in_general(k: IMQ, P: Measure, second: Measure | Array) -> Array:
        with working_in(k.beta.dtype):
            if isinstance(second, Measure):
                return mixture_pair(k, P, second)
            return mixture_mean(k, P, second[:, None])

    def closed(k: IMQ, P: Measure, second: Measure | Array) -> Array:
        return formula(k.lengthscale.reshape(()), P, second)

    @jax.custom_jvp
    def value(k: IMQ, P: Measure, second: Measure | Array) -> Array:
        return jax.lax.cond(k.beta == 1, closed, in_general, k, P, second)

    @functools.partial(value.defjvp, symbolic_zeros=True)
    def _(primals: Operands, tangents: Operands) -> tuple[Array, Array]:
        return value(*primals), partial_jvp(in_general, primals, tangents)[1]

    return on_line(functools.wraps(formula)(lambda k, P, second: value(k, P, second)))


def _under_normal(length: Array, offset: Array, std: Array) -> Array:
    """E 1 / (1 + (offset + std Z)²/ℓ²) = √π r Re w(offset / (√2 std) + ir), r = ℓ / (√2 std)."""
    ratio = length / (math.sqrt(2) * std)
    return math.sqrt(math.pi) * ratio * voigt(offset / (math.sqrt(2) * std), ratio)


@register_batch_mean(IMQ, Gaussian)
@register_double_mean(IMQ, Gaussian, Gaussian)
@_for_beta_one
@listed_as(EITHER)
def gaussian_against(length: Array, P: Gaussian, second: Gaussian | Array) -> Array:
    """For beta = 1 and P = N(m, s²), K_P(x) = πℓ Voigt(x − m; s, ℓ).

    `second` is the points, or the measure Q. A Gaussian Q adds its variance to s².
    """
    centre, std = normal(P)
    if isinstance(second, Gaussian):
        return _under_normal(length, centre - normal(second)[0], hypot(std, normal(second)[1]))
    return _under_normal(length, second - centre, std)


@register_batch_mean(IMQ, Cauchy)
@register_double_mean(IMQ, Cauchy, Cauchy)
@register_double_mean(IMQ, Cauchy, Gaussian)
@register_double_mean(IMQ, Cauchy, Uniform)
@_for_beta_one
@listed_as(EITHER)
def cauchy_against(length: Array, P: Cauchy, second: Measure | Array) -> Array:
    """For beta = 1, K_P(x) = ℓv / (v² + (x − loc)²), with v = ℓ + scale.

    The kernel has the shape of a Cauchy density, so the scales add. `second` is the points, or the
    measure Q: then K_PQ = (ℓ/v) K_Q(loc), with K_Q at the lengthscale v.
    """
    widened = length + P.scale
    if isinstance(second, Measure):
        wider = IMQ(widened, jnp.ones_like(widened))
        return length / widened * lookup_mean(wider, second, P.loc.reshape(1, 1))[0]
    return length / widened / (1 + ((second - P.loc) / widened) ** 2)

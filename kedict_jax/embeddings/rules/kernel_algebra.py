"""Embeddings of sums, scalings and products of kernels, and of Stein kernels."""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.errors import NoClosedForm
from kedict_jax.embeddings.refusals import no_closed_form, refusal
from kedict_jax.embeddings.registry import Rule, lookup_double_mean, lookup_mean, register_means
from kedict_jax.embeddings.ties import tie, with_untied_slopes
from kedict_jax.kernels.base import Constant, Kernel, Scaled, Sum, Times
from kedict_jax.kernels.coregional import Coregional
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.kernels.stein import Stein
from kedict_jax.linalg.dense import matmul, whitener
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.mixture import Mixture
from kedict_jax.runtime.conditions import require
from kedict_jax.runtime.precision import working_type
from kedict_jax.special.elementary import hypot
from kedict_jax.sums.batches import weighted_sum

Embed = Callable[[Kernel], Array]


def _for_every_measure(K: type[Kernel]) -> Callable[[Rule], Rule]:
    """Register `rule(k, embed, dim)` for every measure; `embed` gives K_P or K_PQ of a part."""

    def register(rule: Rule) -> Rule:
        register_means(
            K,
            (Measure,),
            lambda k, P, x: rule(k, lambda part: lookup_mean(part, P, x), P.event_size),
            lambda k, P, Q: rule(k, lambda part: lookup_double_mean(part, P, Q), P.event_size),
        )
        return rule

    return register


@_for_every_measure(Scaled)
def scaled(k: Scaled, embed: Embed, dim: int) -> Array:
    """(a K)_P = a K_P."""
    return k.amplitude * embed(k.kernel)


@_for_every_measure(Sum)
def summed(k: Sum, embed: Embed, dim: int) -> Array:
    """(Σ Kⱼ)_P = Σ (Kⱼ)_P."""
    first, *rest = map(embed, k.terms)
    return sum(rest, first)


@_for_every_measure(Coregional)
def coregional(k: Coregional, embed: Embed, dim: int) -> Array:
    """(K B)_P = K_P B, for the matrix B between the outputs."""
    value = embed(k.kernel)
    return value[..., None, None] * k.B.reshape((1,) * value.ndim + k.B.shape)


@_for_every_measure(Times)
def product(k: Times, embed: Embed, dim: int) -> Array:
    """A product has no rule of its own, so it is multiplied out where that is possible."""
    if (simpler := _simplified(k, dim)) is not None:
        return embed(simpler)
    if dim == 1:
        return NotImplemented
    # Imported on use, as few programs need it.
    from kedict_jax.embeddings.terms import Term, all_scales, as_terms

    def over_rows(term: Term) -> Array:
        rows = jnp.arange(len(term.weights), dtype=jnp.int32)
        return weighted_sum(
            lambda s: embed(term.rows(s).kernel()), rows, term.weights, in_turn=True
        )

    try:
        terms = as_terms(k, jnp.ones(dim, working_type()), all_scales, mixes_lines=False)
        first, *rest = (over_rows(term.by_columns()) for term in terms)
    except NotImplementedError:  # a rule for the measure may still take it apart
        return NotImplemented
    return sum(rest, first)


def _simplified(k: Times, dim: int) -> Kernel | None:
    """One step towards a sum of scaled kernels that are no products, or None.

    Two ExpQuads with the matrices A and B give one with (A⁻¹ + B⁻¹)⁻¹. It is computed as
    A (A + B)⁻¹ B, which inverts neither.
    """
    for a, b in ((k.first, k.second), (k.second, k.first)):
        if isinstance(a, Constant):
            return Scaled(b, a.value)
        if isinstance(a, Scaled | Coregional):
            return a.replace(kernel=Times(a.kernel, b))
        if isinstance(a, Sum):
            return Sum(tuple(Times(term, b) for term in a.terms))
        if isinstance(a, Times) and (simpler := _simplified(a, dim)) is not None:
            return Times(simpler, b)
    if not (isinstance(a, ExpQuad) and isinstance(b, ExpQuad)):
        return None
    if a.matrix is None and b.matrix is None:
        return ExpQuad(a.lengthscale * (b.lengthscale / hypot(a.lengthscale, b.lengthscale)))
    first, second = a.as_matrix(dim), b.as_matrix(dim)
    whiten = whitener(first + second)
    joint = matmul(matmul(whiten, first).T, matmul(whiten, second))
    return ExpQuad(matrix=(joint + joint.T) / 2)


def constant_mean(k: Constant, P: Measure, points: Array) -> Array:
    """K_P(x) = c mass(P), and likewise K_PQ = c mass(P) mass(Q)."""
    return jnp.broadcast_to(k.value * P.mass, len(points))


register_means(Constant, (Measure,), constant_mean, lambda k, P, Q: k.value * P.mass * Q.mass)


def stein_zero(k: Stein, P: Measure, second: Measure | Array) -> Array:
    """K_P = 0 under the target P, and so K_PQ = 0 for any Q."""
    if isinstance(second, Measure):
        measures, zero = [*dict.fromkeys((P, second))], jnp.zeros((), working_type())
    else:
        measures, zero = [P], 0 * jnp.sum(second, axis=1)
    ties = [found for Q in measures if (found := tie(Q, k.target)) is not None]
    reason = "A Stein kernel has the mean 0 under its own target, which this measure is not."
    if not ties:
        if P.event_size == 1 or any(isinstance(Q, Empirical | Mixture) for Q in measures):
            return NotImplemented
        raise no_closed_form(k, *measures, reason=reason)
    holds = functools.reduce(operator.or_, (found.holds for found in ties))
    value = with_untied_slopes(zero, ties, k, P, second)
    return require(holds, value, NoClosedForm, refusal(k, *measures, reason=reason))


register_means(Stein, (Measure,), stein_zero, stein_zero)

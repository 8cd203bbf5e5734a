"""ExpQuad under a multivariate Student law, which is a mixture of Gaussians over their scale."""

from jax import Array

from kedict_jax.embeddings.registry import (
    RULE,
    listed_as,
    lookup_double_mean,
    lookup_mean,
    register_batch_mean,
    register_double_mean,
)
from kedict_jax.integrals.scales import scale_rule, short_scale_rule
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.measures.base import Measure
from kedict_jax.measures.multivariate_student import MultivariateStudentT
from kedict_jax.sums.batches import weighted_sum

# Two such laws under a Matérn kernel make a triple sum, whose terms must be few.
_PAIR_NODES, _PAIR_LOWEST = 128, -36.0
_MAX_VECTORISED = 128  # points


@register_batch_mean(ExpQuad, MultivariateStudentT)
@listed_as(RULE)
def student_mean(k: ExpQuad, P: MultivariateStudentT, points: Array) -> Array:
    """K_P = E K_N(g), over the gamma law of the precision g of a Gaussian N(g)."""
    return weighted_sum(
        lambda s: lookup_mean(k, P.given(s), points),
        *scale_rule(P.df / 2),
        in_turn=len(points) > _MAX_VECTORISED,
    )


@register_double_mean(ExpQuad, MultivariateStudentT, Measure)
@listed_as(RULE)
def student_against_any(k: ExpQuad, P: MultivariateStudentT, Q: Measure) -> Array:
    """K_PQ = E K_N(g)Q, likewise."""
    return weighted_sum(
        lambda s: lookup_double_mean(k, P.given(s), Q),
        *short_scale_rule(P.df / 2, _PAIR_NODES, _PAIR_LOWEST),
        in_turn=isinstance(Q, MultivariateStudentT),
    )

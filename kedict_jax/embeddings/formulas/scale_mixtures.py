"""Matérn and IMQ kernels in any dimension, as mixtures of ExpQuad over its lengthscale."""

from collections.abc import Callable

from jax import Array

from kedict_jax.core.errors import NoClosedForm
from kedict_jax.embeddings.registry import (
    MEANS,
    RULE,
    listed_as,
    lookup_double_mean,
    lookup_mean,
    register_means,
)
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.radial import IMQ, ExpQuad, GammaMixture, Matern
from kedict_jax.kernels.scale_mixture import ScaleMixture
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Uniform
from kedict_jax.measures.gaussian import Gaussian, NormalFamily
from kedict_jax.measures.laws import Coordinatewise
from kedict_jax.measures.product import Product
from kedict_jax.sums.batches import weighted_sum

Mixed = GammaMixture | ScaleMixture


def _sum_over_scales(k: Mixed, embed: Callable[[ExpQuad], Array]) -> Array:
    scales, weights = k.expquad_terms()
    length = (k.kernel if isinstance(k, ScaleMixture) else k).radial_scale
    try:
        return weighted_sum(lambda s: embed(ExpQuad(s * length)), scales, weights, in_turn=True)
    except NoClosedForm as error:
        name = type(k).__name__
        raise NoClosedForm(f"{name} has the closed forms of ExpQuad. {error}") from None


def mixture_mean(k: Mixed, P: Measure, points: Array) -> Array:
    """K_P = Σ_j w_j K_P^(j), over the mixture's ExpQuad terms K^(j)."""
    return _sum_over_scales(k, lambda term: lookup_mean(term, P, points))


def mixture_pair(k: Mixed, P: Measure, Q: Measure) -> Array:
    """K_PQ = Σ_j w_j K_PQ^(j), over the mixture's ExpQuad terms K^(j)."""
    return _sum_over_scales(k, lambda term: lookup_double_mean(term, P, Q))


def _needs_mixture(P: Measure) -> bool:
    """False where a rule for any kernel is cheaper: on the line, or for a sample or a mixture."""
    if isinstance(P, Uniform | Gaussian):
        return True
    classes = set(type(P).__mro__) - {Measure, Product, Coordinatewise, NormalFamily}
    return P.event_size > 1 and not any((Kernel, cls) in MEANS for cls in classes)


@listed_as(RULE)
def radial_mean(k: GammaMixture, P: Measure, points: Array) -> Array:
    """K_P = E K_P^(g), over the gamma law of the scale g of an ExpQuad kernel K^(g)."""
    return mixture_mean(k, P, points) if _needs_mixture(P) else NotImplemented


@listed_as(RULE)
def radial_pair(k: GammaMixture, P: Measure, Q: Measure) -> Array:
    """K_PQ = E K_PQ^(g), over the gamma law of the scale g of an ExpQuad kernel K^(g)."""
    return mixture_pair(k, P, Q) if _needs_mixture(P) and _needs_mixture(Q) else NotImplemented


register_means(ScaleMixture, (Measure,), mixture_mean, mixture_pair)
for kernel in (IMQ, Matern):
    register_means(kernel, (Measure,), radial_mean, radial_pair)

"""A warped kernel under P is the plain kernel under the image of P."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.errors import NoClosedForm
from kedict_jax.core.pytree import nodes, rebuilt
from kedict_jax.core.stacks import grouped, regrouped
from kedict_jax.embeddings.marginals import independent_laws, is_independent
from kedict_jax.embeddings.refusals import no_closed_form, refusal
from kedict_jax.embeddings.registry import (
    lookup_double_mean,
    lookup_mean,
    register_batch_mean,
    register_double_mean,
)
from kedict_jax.embeddings.ties import Tie, tie, with_untied_slopes
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.radial import ExpQuad, Radial
from kedict_jax.kernels.tensor import Separable
from kedict_jax.kernels.warped import Warped
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Lebesgue, Uniform
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.gaussian import Gaussian, LogNormal
from kedict_jax.measures.laws import Cauchy, Laplace
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.multivariate_student import MultivariateStudentT
from kedict_jax.measures.product import Product
from kedict_jax.measures.pushforward import Pushforward
from kedict_jax.runtime.conditions import require
from kedict_jax.runtime.precision import working_type
from kedict_jax.transforms import (
    Affine,
    Bijection,
    Cdf,
    Inverse,
    NormalScores,
    Transform,
    inverses,
    is_function,
)

Warp = Callable[[Array], Array]  # a `Transform`, or a plain function

_ADVICE = (
    "A warp cancels only its own pushforward: pair Warped(k, t.inverse) with Pushforward(P, t), "
    "for one t from kedict_jax.transforms, Cdf(P) with that same P, or jnp.log with LogNormal."
)
_TRIAL_POINTS = 16  # a wrong inverse fails nearly everywhere, so a few suffice


def _undoes(transform: Warp, P: Pushforward) -> Tie | None:
    """Whether `transform` inverts P's own: None by structure, or else a test of the numbers."""
    found = next(filter(None, (tie(inverse, P.transform) for inverse in inverses(transform))), None)
    if found is None or not any(isinstance(node, Bijection) for node in nodes(transform)):
        return found
    # A declared inverse is the user's word: try it.
    z = jax.lax.stop_gradient(P.base.draw(jax.random.key(0), _TRIAL_POINTS))
    back = jax.vmap(lambda v: jnp.ravel(transform(P.push(v))))(z)
    tolerance = jnp.finfo(z.dtype).eps ** 0.4  # an honest round trip may lose half the digits
    is_inverse = jnp.max(jnp.abs(back - z)) <= tolerance * jnp.max(abs(z))
    return found._replace(holds=found.holds & is_inverse)


def _slope_of(transform: Warp) -> Array | None:
    """The scale of an `Affine` or of its inverse; None for any other transform."""
    if isinstance(transform, Inverse) and isinstance(transform.of, Affine):
        return 1 / transform.of.scale
    return transform.scale if isinstance(transform, Affine) else None


def _affine_image(transform: Warp, P: Measure) -> Measure | None:
    """For an affine transform, and a family of laws that it maps to itself."""
    if (scale := _slope_of(transform)) is None:
        return None
    if isinstance(P, Uniform):
        return Uniform(transform(P.lower), transform(P.upper))
    if isinstance(P, Laplace | Cauchy):
        return P.replace(loc=transform(P.loc), scale=P.scale * scale)
    if isinstance(P, MultivariateStudentT):
        return P.replace(loc=transform(P.loc), shape=P.shape * jnp.outer(scale, scale))
    if not isinstance(P, Gaussian):
        return None
    if P.cov is None:
        return Gaussian(transform(P.mean), std=P.std * scale)
    return Gaussian(transform(P.mean), cov=P.cov * jnp.outer(scale, scale))


def image(transform: Warp, P: Measure) -> tuple[Measure, Tie] | None:
    """The law of transform(X) for X ~ P, where known, and the condition on the numbers."""
    if isinstance(P, Pushforward) and (found := _undoes(transform, P)):
        return P.base, found
    if isinstance(transform, Cdf) and isinstance(box := transform.measure, Lebesgue):
        transform = type(transform)(Uniform(box.lower, box.upper))
    if isinstance(transform, Cdf) and (found := tie(transform.measure, P)):
        zeros = jnp.zeros(P.event_size, working_type())
        if not isinstance(P.mass, float):  # the image would lose it
            return None
        is_normal = isinstance(transform, NormalScores)
        return Gaussian(zeros, std=zeros + 1) if is_normal else Uniform(zeros, zeros + 1), found
    if isinstance(P, Empirical):
        points = jax.vmap(lambda x: jnp.ravel(transform(x)).astype(x.dtype))(P.atoms()[0])
        return Empirical(points, P.weights), Tie()
    if isinstance(P, LogNormal) and is_function(transform, jnp.log):
        return Gaussian(P.mean, std=P.std, cov=P.cov), Tie()
    if (moved := _affine_image(transform, P)) is not None:
        return moved, Tie()
    if type(transform) is Affine and P.event_size > 1 and is_independent(P) is not False:
        moved_laws = cast(list[Pushforward], independent_laws(Pushforward(P, transform)))
        laws = [_as_known_measure(law) or law for law in moved_laws]
        return (Product(laws), Tie()) if isinstance(P.mass, float) else None
    if isinstance(P, Product) and not isinstance(transform, Transform) and inverses(transform):
        # The functions whose inverses are known act on each coordinate alone.
        parts = [image(transform, part) for part in P.components]
        if all(part is not None and part[1].holds is True for part in parts):
            return Product(tuple(part[0] for part in parts if part)), Tie()
    return None


def _under_images(
    k: Warped, embed: Callable[[Measure, Measure], Array], P: Measure, second: Measure | Array
) -> Array:
    """`embed` of the images under the kernel's warp of P, and of `second` if that is a measure."""
    measures = [*dict.fromkeys((P, second))] if isinstance(second, Measure) else [P]
    known = [found for Q in measures if (found := image(k.transform, Q)) is not None]
    if len(known) < len(measures):
        has_parts = any(isinstance(Q, Mixture | Lebesgue | Empirical) for Q in measures)
        if has_parts or P.event_size == 1:
            return NotImplemented
        raise no_closed_form(k, *measures, reason=_ADVICE)
    ties = [found for _, found in known]
    value = with_untied_slopes(embed(known[0][0], known[-1][0]), ties, k, P, second)
    for holds, _ in ties:
        value = require(holds, value, NoClosedForm, refusal(k, *measures, reason=_ADVICE))
    return value


@register_batch_mean(Warped, Measure)
def warped_mean(k: Warped, P: Measure, points: Array) -> Array:
    """K_R(t(x)) for the inner kernel K, the warp t and the image R of P under t."""

    def embed(R: Measure, _: Measure) -> Array:
        return lookup_mean(k.kernel, R, jax.vmap(k.warp)(points))

    return _under_images(k, embed, P, points)


@register_double_mean(Warped, Measure, Measure)
def warped_pair(k: Warped, P: Measure, Q: Measure) -> Array:
    """K_RS for the inner kernel K, and the images R and S of P and Q under the warp."""
    return _under_images(k, lambda R, S: lookup_double_mean(k.kernel, R, S), P, Q)


def _as_known_measure(P: Pushforward) -> Measure | None:
    """The pushforward as a measure that has rules of its own, if it is one."""
    base = P.base
    if isinstance(base, Empirical):
        return Empirical(jax.vmap(P.push)(base.atoms()[0]), base.weights)
    if isinstance(base, Mixture):
        parts = [g.map(lambda part: rebuilt(P, base=part)) for g in grouped(base.components)]
        return rebuilt(base, components=regrouped(base.components, parts))
    found = image(P.transform, base)
    return found[0] if found is not None and found[1].holds is True else None


def _pulled_back(k: Kernel, transform: Warp) -> Kernel | None:
    """K(t(x), t(y)) as a kernel of K's own class, for an affine t and a radial K."""
    if (scale := _slope_of(transform)) is None:
        return None
    if isinstance(k, Separable):
        inner = _pulled_back(k.kernel, transform)
        return (
            None
            if inner is None or getattr(inner, "matrix", None) is not None
            else Separable(inner)
        )
    if isinstance(k, ExpQuad) and k.matrix is not None:
        return rebuilt(k, matrix=k.matrix / jnp.outer(scale, scale))
    if getattr(type(k), "squared_radius", None) in (Radial.squared_radius, ExpQuad.squared_radius):
        return rebuilt(k, lengthscale=vars(k)["lengthscale"] / scale)
    return None


@register_batch_mean(Kernel, Pushforward)
def pushforward_mean(k: Kernel, P: Pushforward, points: Array) -> Array:
    """K_P = K_R where the image R of P's base is known; or an affine map moves into the kernel."""
    if (R := _as_known_measure(P)) is not None:
        return lookup_mean(k, R, points)
    if (rescaled := _pulled_back(k, P.transform)) is None:
        return NotImplemented
    return lookup_mean(rescaled, P.base, jax.vmap(P.transform.inverse)(points))


@register_double_mean(Kernel, Pushforward, Measure)
def pushforward_against_any(k: Kernel, P: Pushforward, Q: Measure) -> Array:
    """K_PQ = K_RQ where the image R of P's base is known; or an affine map moves into K and Q."""
    if (R := _as_known_measure(P)) is not None:
        return lookup_double_mean(k, R, R if Q is P else Q)
    if (rescaled := _pulled_back(k, P.transform)) is None:
        return NotImplemented
    other = P.base if Q is P else _affine_image(P.transform.inverse, Q)
    return NotImplemented if other is None else lookup_double_mean(rescaled, P.base, other)

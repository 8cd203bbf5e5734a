"""A warped kernel under P is the plain kernel under the image of P."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.compiled import equal_trees, require, working_type
from kedict_jax.core.errors import NoClosedForm
from kedict_jax.core.pytree import nodes
from kedict_jax.embeddings.registry import (
    lookup_double_mean,
    lookup_mean,
    no_closed_form,
    refusal,
    register_batch_mean,
    register_double_mean,
)
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.warped import Warped
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Lebesgue, Uniform
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.gaussian import Gaussian, LogNormal
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.product import Product
from kedict_jax.measures.pushforward import Pushforward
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

_ADVICE = (
    "A warp cancels only its own pushforward: pair Warped(k, t.inverse) with Pushforward(P, t), "
    "for a t from kedict_jax.transforms, or jnp.log with LogNormal."
)
_TRIAL_POINTS = 16  # a wrong inverse fails nearly everywhere, so a few suffice


def _undoes(transform: Any, P: Pushforward) -> Array | bool:
    """Whether `transform` inverts P's own: False by structure, or else a test of the numbers."""
    matches = (equal_trees(inverse, P.transform) for inverse in inverses(transform))
    holds = next((match for match in matches if match is not False), False)
    if holds is False or not any(isinstance(node, Bijection) for node in nodes(transform)):
        return holds
    # A declared inverse is the user's word: try it.
    z = jax.lax.stop_gradient(P.base.draw(jax.random.key(0), _TRIAL_POINTS))
    back = jax.vmap(lambda v: jnp.ravel(transform(P.push(v))))(z)
    tolerance = jnp.finfo(z.dtype).eps ** 0.4  # an honest round trip may lose half the digits
    return holds & (jnp.max(jnp.abs(back - z)) <= tolerance * jnp.max(abs(z)))


def _affine_image(transform: Any, P: Uniform | Gaussian) -> Measure:
    if isinstance(P, Uniform):
        return Uniform(transform(P.lower), transform(P.upper))
    scale = transform.scale if isinstance(transform, Affine) else 1 / transform.of.scale
    if P.cov is None:
        return Gaussian(transform(P.mean), std=P.std * scale)
    return Gaussian(transform(P.mean), cov=P.cov * jnp.outer(scale, scale))


def image(transform: Any, P: Measure) -> tuple[Measure, Array | bool] | None:
    """The law of transform(X) for X ~ P, where known, and the condition on the numbers."""
    if isinstance(P, Pushforward) and (holds := _undoes(transform, P)) is not False:
        return P.base, holds
    if isinstance(transform, NormalScores) and isinstance(transform.measure, Lebesgue):
        transform = NormalScores(Uniform(transform.measure.lower, transform.measure.upper))
    if isinstance(transform, Cdf) and (holds := equal_trees(transform.measure, P)) is not False:
        zeros = jnp.zeros(P.event_size, working_type())
        if not isinstance(P.mass, float):  # the image would lose it
            return None
        is_normal = isinstance(transform, NormalScores)
        return Gaussian(zeros, std=zeros + 1) if is_normal else Uniform(zeros, zeros + 1), holds
    if isinstance(P, Empirical):
        points = jax.vmap(lambda x: jnp.ravel(transform(x)).astype(x.dtype))(P.atoms()[0])
        return Empirical(points, P.weights), True
    if isinstance(P, LogNormal) and is_function(transform, jnp.log):
        return Gaussian(P.mean, std=P.std, cov=P.cov), True
    plain = transform.of if isinstance(transform, Inverse) else transform
    if isinstance(P, Uniform | Gaussian) and isinstance(plain, Affine):
        return _affine_image(transform, P), True
    if isinstance(P, Product) and not isinstance(plain, Transform) and inverses(transform):
        # The functions whose inverses are known act on each coordinate alone.
        parts = [image(transform, part) for part in P.components]
        if all(part is not None and part[1] is True for part in parts):
            return Product(tuple(part[0] for part in parts if part)), True
    return None


def _under_images(k: Warped, embed: Any, *measures: Measure) -> Array:
    """`embed` of the images of the first and last measure under the kernel's warp."""
    images = [image(k.transform, P) for P in dict.fromkeys(measures)]
    known = [found for found in images if found is not None]
    if len(known) < len(images):
        if any(isinstance(P, Mixture | Lebesgue | Empirical) for P in measures):
            return NotImplemented
        raise no_closed_form(k, *measures, reason=_ADVICE)
    value = embed(known[0][0], known[-1][0])
    for _, holds in known:
        value = require(holds, value, NoClosedForm, refusal(k, *measures, reason=_ADVICE))
    return value


@register_batch_mean(Warped, Measure)
def warped_mean(k: Warped, P: Measure, points: Array) -> Array:
    """K_R(t(x)) for the inner kernel K, the warp t and the image R of P under t."""
    return _under_images(k, lambda R, _: lookup_mean(k.kernel, R, jax.vmap(k.warp)(points)), P)


@register_double_mean(Warped, Measure, Measure)
def warped_pair(k: Warped, P: Measure, Q: Measure) -> Array:
    """K_RS for the inner kernel K, and the images R and S of P and Q under the warp."""
    return _under_images(k, lambda R, S: lookup_double_mean(k.kernel, R, S), P, Q)


def _as_known_measure(P: Pushforward, embed: Any) -> Array:
    """For a pushforward that is itself a measure of the dictionary."""
    if isinstance(P.base, Empirical):
        return embed(Empirical(jax.vmap(P.push)(P.base.atoms()[0]), P.base.weights))
    found = image(P.transform, P.base)
    return embed(found[0]) if found is not None and found[1] is True else NotImplemented


@register_batch_mean(Kernel, Pushforward)
def pushforward_mean(k: Kernel, P: Pushforward, points: Array) -> Array:
    """K_P = K_R, where the image R of P's base is known."""
    return _as_known_measure(P, lambda R: lookup_mean(k, R, points))


@register_double_mean(Kernel, Pushforward, Measure)
def pushforward_against_any(k: Kernel, P: Pushforward, Q: Measure) -> Array:
    """K_PQ = K_RQ, where the image R of P's base is known."""
    return _as_known_measure(P, lambda R: lookup_double_mean(k, R, R if Q is P else Q))

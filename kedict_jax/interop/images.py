"""Shifted, scaled and exponentiated laws, kept in their own class where it has them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_float
from kedict_jax.core.fields import real
from kedict_jax.core.types import ArrayLike, Parameter
from kedict_jax.interop.batches import Batch, family
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Uniform
from kedict_jax.measures.discrete import Failures, Geometric
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.gaussian import Gaussian, LogNormal
from kedict_jax.measures.laws import Cauchy, GammaLaw, Laplace
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.pushforward import Pushforward
from kedict_jax.measures.student import StudentT
from kedict_jax.measures.truncated import TruncatedGaussian
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Scalar
from kedict_jax.transforms import Affine, Transform


class SignedAffine(Transform):
    """shift + scale x, for a scale of either sign."""

    shift: Parameter = real()
    scale: Parameter = real()

    def forward(self, x: Array) -> Array:
        return self.shift + self.scale * x

    def backward(self, y: Array) -> Array:
        return (y - self.shift) / self.scale


class AffineImage(Pushforward):
    """The image of a law under a `SignedAffine`."""

    @property
    def has_full_support(self) -> bool:
        return self.base.has_full_support


def _always(test: np.ufunc, value: ArrayLike, number: float) -> bool:
    """False for a tracer, so that no derivative is dropped along with a trivial step."""
    return not is_traced(value) and bool(np.all(test(np.asarray(value), number)))


def _affine(P: Measure, shift: ArrayLike, scale: ArrayLike) -> Measure:
    keeps_origin, keeps_unit = _always(np.equal, shift, 0), _always(np.equal, scale, 1)
    keeps_order = _always(np.greater, scale, 0)
    if keeps_origin and keeps_unit:
        return P
    if isinstance(P, Mixture):
        return Mixture([_affine(part, shift, scale) for part in P.components], P.weights)
    if isinstance(P, Geometric) and keeps_unit and _always(np.equal, shift, -1):
        return Failures(P.p)
    shift, scale = as_float(shift, "loc"), as_float(scale, "scale")
    if isinstance(P, Gaussian) and P.cov is None:
        return Gaussian(shift + scale * P.mean, std=abs(scale) * P.std)
    if isinstance(P, Gaussian):
        scale = jnp.broadcast_to(scale, P.event_shape)
        return Gaussian(shift + scale * P.mean, cov=P.cov * jnp.outer(scale, scale))
    if isinstance(P, Laplace | Cauchy | StudentT):
        return P.replace(loc=shift + scale * P.loc, scale=abs(scale) * P.scale)
    if isinstance(P, Uniform):
        ends = shift + scale * P.lower, shift + scale * P.upper
        return Uniform(jnp.minimum(*ends), jnp.maximum(*ends))
    if isinstance(P, Empirical):
        return P.replace(points=shift + scale * P.points)
    if isinstance(P, GammaLaw) and keeps_origin and keeps_order:
        return P.replace(rate=vars(P)["rate"] / scale)
    if isinstance(P, TruncatedGaussian) and keeps_order and not is_traced((shift, scale)):
        mean, lower, upper = (shift + scale * x for x in (P.mean, P.lower, P.upper))
        return TruncatedGaussian(mean, scale * P.std, lower, upper)
    if keeps_order:
        return Pushforward(P, Affine(shift, scale))
    return AffineImage(P, SignedAffine(shift, scale))


def affine(batch: Batch, shift: Scalar, scale: Scalar = 1.0, axes: int = 0) -> Batch:
    """The laws of shift + scale X, where X has `axes` axes."""
    own = (0, min(axes, np.ndim(shift)), min(axes, np.ndim(scale)))
    return family(_affine, batch, shift, scale, axes=own)


def exponentiated(batch: Batch) -> Batch:
    """The laws of exp(X)."""

    def build(P: Measure) -> Measure:
        if isinstance(P, Gaussian):
            return LogNormal(P.mean, std=P.std, cov=P.cov)
        return Pushforward(P, jnp.exp)

    return family(build, batch, takes_slice=batch.takes_slice)


def normal(mean: ArrayLike, std: ArrayLike) -> Gaussian:
    return Gaussian(mean, std=std)


def correlated_normals(mean: ArrayLike, cov: ArrayLike) -> Batch:
    return family(lambda mean, cov: Gaussian(mean, cov=cov), mean, cov, axes=(1, 2))


def atoms(points: ArrayLike, weights: ArrayLike | None = None) -> Empirical:
    """A law on finitely many points, which are no sample."""
    return Empirical(points, weights, is_rule=True)


def categoricals(probabilities: ArrayLike) -> Batch:
    return family(lambda p: atoms(list(range(len(p))), p), probabilities, axes=(1,))


def point_masses(point: ArrayLike, event_axes: int) -> Batch:
    return family(lambda x: atoms(as_float(x, "the point")[None]), point, axes=(event_axes,))

"""The distributions of distrax as measures. distrax itself is never imported."""

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax import measures as M
from kedict_jax.interop import batches, images
from kedict_jax.interop.batches import Batch, Foreign, Table, coordinatewise, family
from kedict_jax.interop.densities import jax_densities
from kedict_jax.measures.von_mises import WrappedVonMises
from kedict_jax.transforms import Transform

# distrax declares no supports, so these list the laws and the bijectors that cover all of R^d.
_EVERYWHERE = {"Gumbel", "Logistic"}
_ONTO = {
    *("ScalarAffine", "Shift", "RationalQuadraticSpline", "MaskedCoupling", "SplitCoupling"),
    *("DiagLinear", "TriangularLinear", "DiagPlusLowRankLinear"),
    *("UnconstrainedAffine", "LowerUpperTriangularAffine"),
}


class ByBijector(Transform):
    """A bijector of distrax."""

    bijector: Foreign

    def forward(self, x: Array) -> Array:
        return self.bijector.forward(x)

    def backward(self, y: Array) -> Array:
        return self.bijector.inverse(y)


def _name(d: Foreign) -> str:
    return f"distrax.{type(d).__name__}"


def _density(d: Foreign) -> Batch:
    point = jax.ShapeDtypeStruct(d.event_shape, jnp.result_type(float))
    return jax_densities(_name(d), d, jax.eval_shape(d.log_prob, point).shape, point.shape)


def _borrowed(d: Foreign) -> Batch:
    if not batches.listed_class(d, dict.fromkeys(_EVERYWHERE, _density), "distrax", "log_prob"):
        raise batches.lacking(_name(d), "its density is not known to be positive on all of R^d")
    return _density(d)


def _is_onto(bijector: Foreign) -> bool:
    kind = type(bijector).__name__
    if kind in ("Block", "Inverse"):
        return _is_onto(bijector.bijector)
    return all(map(_is_onto, bijector.bijectors)) if kind == "Chain" else kind in _ONTO


def _image(batch: Batch, bijector: Foreign, axes: int) -> Batch | None:
    """The laws after a bijector, if it is made of shifts and scalings. A point has `axes` axes."""
    kind = type(bijector).__name__
    if kind == "Block":
        return _image(batch, bijector.bijector, axes)
    if kind == "Chain":
        found: Batch | None = batch
        for step in reversed(bijector.bijectors):
            found = found and _image(found, step, axes)
        return found
    if kind in ("ScalarAffine", "Shift"):
        return images.affine(batch, bijector.shift, getattr(bijector, "scale", 1.0), axes)
    return None


def _transformed(d: Foreign) -> Batch:
    base = read(d.distribution)
    if found := _image(base, d.bijector, len(d.event_shape)):
        return found
    first = base.at(base.shape, (0,) * len(base.shape))
    if first.has_full_support and _is_onto(d.bijector):
        return _density(d)
    point = jax.ShapeDtypeStruct(first.event_shape, jnp.result_type(float))
    if jax.eval_shape(d.bijector.forward, point).shape != tuple(d.event_shape):
        raise batches.lacking(_name(d), "its bijector is a batch")
    return family(lambda P: M.Pushforward(P, ByBijector(d.bijector)), base)


_TABLE: Table = {
    "Normal": lambda d: coordinatewise(images.normal, d.loc, d.scale),
    "Uniform": lambda d: coordinatewise(M.Uniform, d.low, d.high),
    "Gamma": lambda d: coordinatewise(M.Gamma, d.concentration, d.rate),
    "Beta": lambda d: coordinatewise(M.Beta, d.alpha, d.beta),
    "Laplace": lambda d: coordinatewise(M.Laplace, d.loc, d.scale),
    "VonMises": lambda d: family(WrappedVonMises, d.loc, d.concentration),
    "MultivariateNormalDiag": lambda d: family(images.normal, d.loc, d.scale_diag, axes=(1, 1)),
    "MultivariateNormalFromBijector": lambda d: images.correlated_normals(d.loc, d.covariance()),
    "Bernoulli": lambda d: family(M.Bernoulli, d.probs),
    "Categorical": lambda d: images.categoricals(d.probs),
    "Deterministic": lambda d: images.point_masses(d.loc, event_axes=0),
    "Independent": lambda d: batches.independent(read(d.distribution), d.reinterpreted_batch_ndims),
    "Transformed": _transformed,
    "MixtureSameFamily": lambda d: batches.mixed(
        read(d.components_distribution), d.mixture_distribution.probs
    ),
    "MixtureOfTwo": lambda d: batches.mixture_of(
        [read(d._component_a), read(d._component_b)], batches.pair_of_weights(d._prob_a)
    ),
}


def read(d: Foreign) -> Batch:
    if not hasattr(d, "log_prob"):
        raise TypeError(f"{_name(d)} is not a distribution")
    if not all(isinstance(size, int) for size in d.event_shape):
        raise batches.lacking(_name(d), "its points are not arrays")
    batches.check_event_shape(_name(d), d.event_shape)
    return _TABLE.get(batches.listed_class(d, _TABLE, "distrax", "log_prob"), _borrowed)(d)


# Its bijectors are callable, and so may be transforms: only its distributions are converted.
batches.register_library("distrax._src.distributions", read, "distrax.Independent(d, 1)")

"""NumPyro's distributions as measures. NumPyro itself is never imported."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from kedict_jax import measures as M
from kedict_jax.core.arrays import as_count, as_float
from kedict_jax.core.types import ArrayLike
from kedict_jax.interop import batches, images
from kedict_jax.interop.batches import Batch, Foreign, Table, coordinatewise, family
from kedict_jax.interop.densities import jax_densities
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.discrete import Failures, binomial
from kedict_jax.measures.von_mises import WrappedVonMises
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num, Scalar

_ON_THE_LINE = {"_Real", "_GreaterThan", "_LessThan", "_Interval"}  # classes of constraints


def _name(d: Foreign) -> str:
    return f"numpyro.{type(d).__name__}"


def _success(d: Foreign) -> Num:
    """Not `d.probs` for logits: reading that would leave a tracer in the user's object."""
    is_logits = "logits" in d.arg_constraints
    return jax.nn.sigmoid(as_float(d.logits, "logits")) if is_logits else d.probs


def _shares(d: Foreign) -> Num:
    is_logits = "logits" in d.arg_constraints
    return jax.nn.softmax(as_float(d.logits, "logits")) if is_logits else d.probs


def _of_a_coordinate(constraint: Foreign) -> Foreign:
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return constraint


def _ends(constraint: Foreign) -> list[Scalar | None]:
    """The lower and the upper bound, each None if there is none."""
    ends = (getattr(_of_a_coordinate(constraint), f"{s}_bound", None) for s in ("lower", "upper"))
    return [None if e is None or (not is_traced(e) and np.isinf(e).all()) else e for e in ends]


def _fills_its_support(d: Foreign) -> bool:
    """A transformed law declares the last codomain, even where it does not fill a domain."""
    if not hasattr(d, "transforms"):
        return True

    def is_same(a: Scalar | None, b: Scalar | None) -> bool:
        return a is b if a is None or b is None else is_traced((a, b)) or bool(np.all(a == b))

    given = [d.base_dist.support, *(t.codomain for t in d.transforms)]
    pairs = zip(given, d.transforms, strict=False)
    return all(all(map(is_same, _ends(c), _ends(t.domain))) for c, t in pairs)


def _borrowed(d: Foreign) -> Batch:
    kinds = {cls.__name__ for cls in type(_of_a_coordinate(d.support)).__mro__}
    if not kinds & ({"_Real"} if d.event_shape else _ON_THE_LINE):
        raise batches.lacking(_name(d), f"its support is {d.support}, not an interval or R^d")
    if "_Real" in kinds and not _fills_its_support(d):
        raise batches.lacking(_name(d), "its transforms do not show what its support is")
    # The declared batch shape is stale on either side of `jax.vmap`.
    point = jax.ShapeDtypeStruct(d.event_shape, jnp.result_type(float))
    law = jax.tree.map(lambda leaf: leaf, d)  # a copy, since distributions cache what they compute
    batch = jax.eval_shape(lambda law, x: law.log_prob(x), law, point).shape
    return jax_densities(_name(d), law, batch, d.event_shape, *_ends(d.support))


def _truncated(d: Foreign) -> Batch:
    if _listed(base := d.base_dist) != "Normal":
        return _borrowed(d)
    ends = getattr(d, "low", -math.inf), getattr(d, "high", math.inf)
    return coordinatewise(M.TruncatedGaussian, base.loc, base.scale, *ends)


def _transformed(d: Foreign) -> Batch:
    kinds = [type(t).__name__ for t in d.transforms]
    if not set(kinds) <= {"ExpTransform", "AffineTransform"}:
        return _borrowed(d)
    batch = read(d.base_dist)
    for kind, t in zip(kinds, d.transforms, strict=True):
        if kind == "ExpTransform":
            batch = images.exponentiated(batch)
        else:
            batch = images.affine(batch, t.loc, t.scale, len(d.event_shape))
    return batch


def _from_root(loc: Num, root: Num, diagonal: Num | None = None) -> Batch:
    """The normal laws with covariance root rootᵀ + diag(diagonal)."""

    def build(mean: ArrayLike, root: ArrayLike, *diagonal: ArrayLike) -> M.Measure:
        root = as_float(root, "the covariance's factor")
        cov = sum((jnp.diag(as_float(v, "cov_diag")) for v in diagonal), matmul(root, root.T))
        return M.Gaussian(mean, cov=cov)

    rest = () if diagonal is None else (diagonal,)
    return family(build, loc, root, *rest, axes=(1, 2, 1)[: 2 + len(rest)])


def _student(df: ArrayLike, loc: ArrayLike, root: ArrayLike) -> M.Measure:
    root = as_float(root, "scale_tril")
    return M.MultivariateStudentT(df, loc, matmul(root, root.T))


def _integers(low: int, high: int) -> M.Measure:
    count = as_count(high - low + 1, "the number of values of numpyro.DiscreteUniform")
    return images.atoms([low + i for i in range(count)])


def _delta(d: Foreign) -> Batch:
    if not is_traced(d.log_density) and np.any(d.log_density):
        raise batches.lacking(_name(d), "its log_density is not 0")
    return images.point_masses(d.v, len(d.event_shape))


def _expanded(d: Foreign) -> Batch:
    return batches.expanded(read(d.base_dist), d.batch_shape)


def _zero_inflated(d: Foreign) -> Batch:
    parts = [images.point_masses(0.0, event_axes=0), read(d.base_dist)]
    if "gate_logits" not in d.arg_constraints:
        return batches.mixture_of(parts, batches.pair_of_weights(d.gate))
    logits = as_float(d.gate_logits, "gate_logits")
    return batches.mixture_of(parts, jax.nn.sigmoid(jnp.stack([logits, -logits], axis=-1)))


_TABLE: Table = {
    "Normal": lambda d: coordinatewise(images.normal, d.loc, d.scale),
    "LogNormal": lambda d: images.exponentiated(coordinatewise(images.normal, d.loc, d.scale)),
    "HalfNormal": lambda d: coordinatewise(M.TruncatedGaussian, 0.0, d.scale, 0.0),
    "Uniform": lambda d: coordinatewise(M.Uniform, d.low, d.high),
    "Exponential": lambda d: coordinatewise(M.Exponential, d.rate),
    "Gamma": lambda d: coordinatewise(M.Gamma, d.concentration, d.rate),
    "Beta": lambda d: coordinatewise(M.Beta, d.concentration1, d.concentration0),
    "Laplace": lambda d: coordinatewise(M.Laplace, d.loc, d.scale),
    "Cauchy": lambda d: coordinatewise(M.Cauchy, d.loc, d.scale),
    "StudentT": lambda d: coordinatewise(M.StudentT, d.df, d.loc, d.scale),
    "MultivariateStudentT": lambda d: family(_student, d.df, d.loc, d.scale_tril, axes=(0, 1, 2)),
    "VonMises": lambda d: family(WrappedVonMises, d.loc, d.concentration),
    "MultivariateNormal": lambda d: _from_root(d.loc, d.scale_tril),
    "LowRankMultivariateNormal": lambda d: _from_root(d.loc, d.cov_factor, d.cov_diag),
    "Poisson": lambda d: family(M.Poisson, d.rate),
    "DiscreteUniform": lambda d: family(_integers, d.low, d.high),
    "Delta": _delta,
    "Independent": lambda d: batches.independent(read(d.base_dist), d.reinterpreted_batch_ndims),
    "ExpandedDistribution": _expanded,
    "TransformedDistribution": _transformed,
    "MixtureSameFamily": lambda d: batches.mixed(
        read(d.component_distribution), _shares(d.mixing_distribution)
    ),
    "MixtureGeneral": lambda d: batches.mixture_of(
        list(map(read, d.component_distributions)), _shares(d.mixing_distribution)
    ),
    **{f"{side}TruncatedDistribution": _truncated for side in ("Left", "Right", "TwoSided")},
    **{
        name + form: entry
        for form in ("Probs", "Logits")
        for name, entry in {
            "Bernoulli": lambda d: family(M.Bernoulli, _success(d)),
            "Binomial": lambda d: family(binomial, d.total_count, _success(d)),
            "Geometric": lambda d: family(Failures, _success(d)),
            "Categorical": lambda d: images.categoricals(_shares(d)),
            "ZeroInflated": _zero_inflated,
        }.items()
    },
}


def _listed(d: Foreign) -> str:
    return batches.listed_class(d, _TABLE, "numpyro", "log_prob")


def read(d: Foreign) -> Batch:
    if not hasattr(d, "log_prob"):
        raise TypeError(f"{_name(d)} is not a distribution")
    batches.check_event_shape(_name(d), d.event_shape)
    return _TABLE.get(_listed(d), _borrowed)(d)


batches.register_library("numpyro.distributions", read, ".to_event(1)")

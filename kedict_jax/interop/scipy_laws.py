"""SciPy's distributions as measures. `scipy.stats` is never imported."""

import math
import sys
from collections.abc import Callable, Sequence

import numpy as np

from kedict_jax import measures as M
from kedict_jax.interop import batches, images
from kedict_jax.interop.batches import Batch, Foreign, Table, family
from kedict_jax.interop.densities import HostDensity, HostFunction, named
from kedict_jax.runtime.types import Scalar


def _student(df: float, loc: float, scale: float) -> M.Measure:
    return images.normal(loc, scale) if math.isinf(df) else M.StudentT(df, loc, scale)


def _truncated(a: float, b: float, loc: float, scale: float) -> M.Measure:
    return M.TruncatedGaussian(loc, scale, loc + scale * a, loc + scale * b)


# Families that take (*shapes, loc, scale) into their own parameters.
_PLACED: dict[str, Callable[..., M.Measure]] = {
    "norm": images.normal,
    "uniform": lambda loc, scale: M.Uniform(loc, loc + scale),
    "laplace": M.Laplace,
    "cauchy": M.Cauchy,
    "t": _student,
    "truncnorm": _truncated,
    "halfnorm": lambda loc, scale: _truncated(0, math.inf, loc, scale),
}
# Families that take (*shapes, scale), and are then shifted.
_SCALED: dict[str, Callable[..., M.Measure]] = {
    "expon": lambda scale: M.Exponential(1 / scale),
    "gamma": lambda a, scale: M.Gamma(a, 1 / scale),
    "erlang": lambda a, scale: M.Gamma(a, 1 / scale),
    "chi2": lambda df, scale: M.Gamma(df / 2, 0.5 / scale),
    "lognorm": lambda s, scale: M.LogNormal(math.log(scale), std=s),
    "gibrat": lambda scale: M.LogNormal(math.log(scale), std=1.0),
}
# Families that take their shapes, and are then scaled and shifted.
_STANDARD: dict[str, Callable[..., M.Measure]] = {
    "beta": M.Beta,
    "arcsine": lambda: M.Beta(0.5, 0.5),
    "vonmises": lambda kappa: M.VonMises(0.0, kappa),
    "bernoulli": M.Bernoulli,
    "binom": M.Binomial,
    "poisson": M.Poisson,
    "geom": M.Geometric,
    "randint": lambda low, high: images.atoms(list(range(int(low), int(high)))),
}


def _stats(name: str) -> Foreign:
    return getattr(sys.modules.get("scipy.stats"), name, None)


def _host_densities(name: str, log_density: HostFunction, spread: Scalar, *shapes: Scalar) -> Batch:
    cls = named(HostDensity, name)
    return family(lambda s, *rest: cls(log_density, s, tuple(map(float, rest))), spread, *shapes)


def _not_a_target(name: str) -> TypeError:
    return batches.lacking(name, "has no density on the whole line to serve as a Stein target")


def _of_family(
    law: Foreign, shapes: Sequence[Scalar], loc: Scalar = 0.0, scale: Scalar = 1.0
) -> Batch:
    """From an `rv_continuous` or an `rv_discrete`, and its arguments."""
    kind, name = type(law).__name__, f"scipy.stats.{law.name}"
    is_builtin = type(_stats(law.name)) is type(law)  # a user's own law may take any name
    listed = law.name if is_builtin else ""
    if not np.all(np.asarray(scale) > 0):
        raise ValueError(f"{name}: scale must be positive, got {scale}")
    if listed in _PLACED:
        return family(_PLACED[listed], *shapes, loc, scale)
    if listed in _SCALED:
        return images.affine(family(_SCALED[listed], *shapes, scale), loc)
    if listed in ("vonmises", "vonmises_line") and np.all(np.asarray(scale) == 1):
        return family(M.VonMises, loc, *shapes)
    if listed in _STANDARD or listed == "vonmises_line":
        standard = family(_STANDARD[listed.removesuffix("_line")], *shapes)
    elif kind == "rv_sample":
        standard = family(images.atoms, law.xk, law.pk, axes=(1, 1))
    elif kind == "rv_histogram":
        edges = law._hbins
        bins = family(M.Uniform, edges[:-1], edges[1:])
        standard = batches.mixed(bins, np.diff(law.cdf(edges)))
    else:
        name = name if is_builtin else f"{kind} (of scipy.stats)"
        if np.isnan(ends := law.support(*shapes)).any():
            raise ValueError(f"{name}: the shape parameters {shapes} are out of range")
        if not hasattr(law, "logpdf") or np.isfinite(ends).any():
            raise _not_a_target(name)
        law = _stats(law.name) if is_builtin else law  # each frozen law has a copy
        spread = law.ppf(0.75, *shapes) - law.ppf(0.25, *shapes)
        standard = _host_densities(name, law.logpdf, spread, *shapes)
    return images.affine(standard, loc, scale)


def _frozen(d: Foreign) -> Batch:
    return _of_family(d.dist, *d.dist._parse_args(*d.args, **d.kwds))


def _unfrozen(law: Foreign) -> Batch:
    if law.numargs:
        raise TypeError(f"scipy.stats.{law.name} is a family: call it with {law.shapes} first")
    return _of_family(law, ())


def _multivariate_t(d: Foreign) -> Batch:
    if math.isinf(d.df):
        return images.correlated_normals(d.loc, d.shape)
    if d.dim == 1:
        return family(M.StudentT, d.df, d.loc, np.sqrt(d.shape[0]), axes=(0, 1, 1))
    return family(M.MultivariateStudentT, d.df, d.loc, d.shape, axes=(0, 1, 2))


def _borrowed(d: Foreign) -> Batch:
    """One of the newer classes, by its own log density."""
    if not hasattr(d, "icdf"):
        name = f"scipy.stats.{type(d).__name__.removesuffix('_frozen').removesuffix('_gen')}"
        if type(d).__name__.endswith("_gen"):
            raise TypeError(f"{name} is a family: call it with its parameters first")
        raise batches.lacking(name, "is of a kind whose density we cannot read")
    name, ends = f"scipy.stats.{d!s:.60}", d.support()
    if _is_discrete(d) or np.isfinite(ends).any():
        raise _not_a_target(name)
    if np.ndim(ends[0]):
        raise batches.lacking(name, f"has the batch shape {np.shape(ends[0])}")
    return _host_densities(name, d.logpdf, d.icdf(0.75) - d.icdf(0.25))


def _is_discrete(d: Foreign) -> bool:
    return any(cls.__name__ == "DiscreteDistribution" for cls in type(d).__mro__)


def _made(d: Foreign) -> Batch:
    """`make_distribution` keeps the methods of the family that it was given."""
    formulas = (vars(type(d)).get(f"_{f}_formula") for f in ("pdf", "logpdf", "pmf", "logpmf"))
    owners = (getattr(formula, "__self__", None) for formula in formulas)
    law = next((owner for owner in owners if hasattr(owner, "numargs")), None)
    if law is None:
        return _borrowed(d)
    return _of_family(law, [getattr(d, s) for s in (law.shapes or "").replace(",", " ").split()])


def _truncation(d: Foreign) -> Batch:
    def build(P: M.Measure, lower: float, upper: float) -> M.Measure:
        if isinstance(P, M.Gaussian):
            return M.TruncatedGaussian(P.mean, P.std, lower, upper)
        if isinstance(P, M.TruncatedGaussian | M.Uniform):
            return P.replace(lower=lower, upper=upper)
        raise _not_a_target(f"scipy.stats.{d!s:.60}")

    return family(build, read(d._dist), *d.support())


def _monotone(d: Foreign) -> Batch:
    return images.exponentiated(read(d._dist)) if d._g is np.exp else _borrowed(d)


_TABLE: Table = {
    "rv_frozen": _frozen,
    "rv_generic": _unfrozen,
    "multivariate_normal_frozen": lambda d: images.correlated_normals(d.mean, d.cov),
    "multivariate_t_frozen": _multivariate_t,
    "uniform_direction_frozen": lambda d: family(M.UniformSphere, d.dim - 1),
    "Normal": lambda d: family(images.normal, d.mu, d.sigma),
    "StandardNormal": lambda d: family(images.normal, 0.0, 1.0),
    "Uniform": lambda d: family(M.Uniform, d.a, d.b),
    "Binomial": lambda d: family(M.Binomial, d.n, d.p),
    "Logistic": lambda d: _of_family(_stats("logistic"), ()),
    "CustomDistribution": _made,
    "ShiftedScaledDistribution": lambda d: images.affine(read(d._dist), d.loc, d.scale),
    "TruncatedDistribution": _truncation,
    "MonotonicTransformedDistribution": _monotone,
    "Mixture": lambda d: batches.mixture_of(list(map(read, d.components)), d.weights),
}


def read(d: Foreign) -> Batch:
    return _TABLE.get(batches.listed_class(d, _TABLE, "scipy", "_logpdf_formula"), _borrowed)(d)


batches.register_library("scipy.stats", read, "measures.Product(d)")

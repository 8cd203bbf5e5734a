"""Quadrature of a kernel's definition against SciPy's densities. Nothing here calls the library.

`rule(P, breaks)` gives nodes (n, d) and weights (n,) for integrands that are smooth between the
`breaks`, an (m, d) array.
"""

from functools import singledispatch

import numpy as np
from definitions import apply, corners, definition
from scipy import special, stats
from scipy.linalg import null_space

from kedict_jax import measures as M


def panels(edges, n):
    """Gauss-Legendre on each panel, crowded at its ends to absorb singularities there."""
    t, w = special.roots_legendre(n)
    crowding = stats.beta(4, 4) if n > 30 else stats.uniform()
    u, w = crowding.cdf((t + 1) / 2), crowding.pdf((t + 1) / 2) * w / 2
    lengths = np.diff(edges)[:, None]
    return (edges[:-1, None] + lengths * u).ravel(), (lengths * w).ravel()


def density_rule(law, breaks, n):
    lower, upper = law.support()
    heavy = law.dist.name in ("cauchy", "t")
    levels = np.geomspace(1e-13, 0.5, 20) if heavy else np.array([1e-17, 1e-9, 1e-4, 0.05, 0.5])
    ends = [end for end in (lower, upper) if np.isfinite(end)]
    edges = np.concatenate([law.ppf(levels), law.isf(levels), ends])
    edges = np.linspace(lower, upper, 4) if len(ends) == 2 else edges
    edges = np.unique([*edges, *breaks[(breaks > edges.min()) & (breaks < edges.max())]])
    nodes, weights = panels(edges, n)
    return nodes[:, None], weights * law.pdf(nodes)


def tensor(rules):
    index = np.indices([len(w) for _, w in rules]).reshape(len(rules), -1)
    nodes = np.hstack([x[i] for (x, _), i in zip(rules, index, strict=True)])
    return nodes, np.prod([w[i] for (_, w), i in zip(rules, index, strict=True)], axis=0)


def independent(laws, breaks):
    n = 64 if len(laws) == 1 else 16
    return tensor([density_rule(law, breaks[:, i], n) for i, law in enumerate(laws)])


def each_coordinate(family, *parameters):
    columns = np.broadcast_arrays(*map(np.atleast_1d, parameters))
    return [family(*values) for values in zip(*columns, strict=True)]


@singledispatch
def rule(P, breaks):
    """A measure with no rule of its own is the SciPy distribution that `scipy_law` gives."""
    laws = scipy_law(P)
    if not isinstance(laws[0].dist, stats.rv_discrete):
        return independent(laws, breaks)
    (law,) = laws
    counts = np.arange(int(law.mean() + 45 * law.std() + 2), dtype=float)
    return counts[:, None], law.pmf(counts)


@rule.register
def _(P: M.Uniform, breaks):
    return independent(each_coordinate(stats.uniform, P.lower, P.upper - P.lower), breaks)


@rule.register
def _(P: M.Lebesgue, breaks):
    nodes, weights = rule(M.Uniform(P.lower, P.upper), breaks)
    return nodes, weights * np.prod(np.asarray(P.upper - P.lower))


@rule.register
def _(P: M.Gaussian, breaks):
    if P.cov is None:
        return independent(each_coordinate(stats.norm, P.mean, P.std), breaks)
    z, weights = independent([stats.norm()] * P.event_size, np.zeros((0, P.event_size)))
    return np.asarray(P.mean) + z @ np.linalg.cholesky(P.cov).T, weights


@rule.register
def _(P: M.Empirical, breaks):
    nodes = np.asarray(P.points).reshape(len(P.points), -1)
    return nodes, np.full(len(nodes), 1 / len(nodes)) if P.weights is None else np.array(P.weights)


@rule.register
def _(P: M.UniformSphere, breaks):
    """Polar coordinates about the first break, on the circle or on S²."""
    pole = breaks[0] if len(breaks) and breaks[0].any() else np.ones(P.event_size)
    polar, weights = panels(np.array([0, 0.5, 1.5, np.pi]), 64)
    around = np.linspace(0, 2 * np.pi, 2 if P.dim == 1 else 24, endpoint=False)
    ring = np.array([np.cos(around), np.sin(around)])[: P.dim].T @ null_space(pole[None]).T
    nodes = np.cos(polar)[:, None, None] * pole / np.linalg.norm(pole)
    nodes = nodes + np.sin(polar)[:, None, None] * ring
    weights = np.repeat(weights * np.sin(polar) ** (P.dim - 1), len(around))
    return nodes.reshape(-1, P.event_size), weights / weights.sum()


@rule.register
def _(P: M.LogNormal, breaks):
    nodes, weights = rule(M.Gaussian(P.mean, std=P.std), np.log(np.maximum(breaks, 1e-300)))
    return np.exp(nodes), weights


@rule.register
def _(P: M.Mixture, breaks):
    nodes, weights = zip(*(rule(part, breaks) for part in P.components), strict=True)
    return np.vstack(nodes), np.concatenate(list(map(np.multiply, weights, np.array(P.weights))))


@rule.register
def _(P: M.Product, breaks):
    edges = np.cumsum([part.event_size for part in P.components])[:-1]
    return tensor(list(map(rule, P.components, np.split(breaks, edges, axis=1))))


@rule.register
def _(P: M.Pushforward, breaks):
    """For integrands that are smooth everywhere."""
    nodes, weights = rule(P.base, breaks[:0])
    return apply(P.transform, nodes), weights


@singledispatch
def scipy_law(P):
    """The SciPy distribution of each coordinate."""
    if isinstance(P, M.TruncatedGaussian):
        a, b = ((end - P.mean) / P.std for end in (P.lower, P.upper))
        return each_coordinate(stats.truncnorm, a, b, P.mean, P.std)
    family, *parameters = {
        M.Exponential: lambda: (stats.expon, 0, 1 / P.rate),
        M.Laplace: lambda: (stats.laplace, P.loc, P.scale),
        M.Cauchy: lambda: (stats.cauchy, P.loc, P.scale),
        M.StudentT: lambda: (stats.t, P.df, P.loc, P.scale),
        M.Beta: lambda: (stats.beta, P.a, P.b),
        M.Gamma: lambda: (stats.gamma, P.shape, 0, 1 / P.rate),
        M.VonMises: lambda: (stats.vonmises_line, P.concentration, P.loc),
        M.Bernoulli: lambda: (stats.bernoulli, P.p),
        M.Binomial: lambda: (stats.binom, P.n, P.p),
        M.Poisson: lambda: (stats.poisson, P.rate),
        M.Geometric: lambda: (stats.geom, P.p),
    }[type(P)]()
    return each_coordinate(family, *parameters)


def kernel_mean(k, P, x):
    """K_P at one point."""
    x = np.atleast_1d(np.asarray(x, float))
    nodes, weights = rule(P, corners(k, x))
    return np.tensordot(weights, definition(k, x, nodes), 1)


@singledispatch
def landmarks(P):
    """The points near which K_P may not be smooth, as an (m, d) array."""
    if isinstance(P, M.Uniform | M.Lebesgue):
        return np.array([P.lower, P.upper]).reshape(2, -1)
    if isinstance(P, M.Empirical):
        return np.asarray(P.points).reshape(-1, P.event_size)
    if isinstance(P, M.TruncatedGaussian):
        return np.array([P.lower, P.upper]).reshape(2, -1)
    if isinstance(P, M.Bernoulli):
        return np.array([[0.0], [1.0]])
    if isinstance(P, M.Laplace):
        return np.reshape(P.loc, (1, -1))
    if isinstance(P, M.Mixture):
        return np.vstack([landmarks(part) for part in P.components])
    if isinstance(P, M.Product):
        blocks = [landmarks(part) for part in P.components]
        return np.hstack([np.resize(b, (max(map(len, blocks)), b.shape[1])) for b in blocks])
    return np.zeros((1, P.event_size))

"""Each kernel as the literature defines it, in NumPy and SciPy. Nothing here calls the library.

`definition(k, x, y)` takes arrays of shape (..., d) that broadcast against each other.
"""

from functools import singledispatch

import mpmath
import numpy as np
from scipy import special

import kedict_jax as kd
from kedict_jax import kernels as K


@singledispatch
def definition(k, x, y):
    raise NotImplementedError(type(k))


@singledispatch
def corners(k, x):
    """The places y, as an (m, d) array, where K(x, y) is not smooth in some coordinate."""
    return x[None]


def radius(k, x, y):
    return np.linalg.norm((x - y) / np.asarray(k.lengthscale), axis=-1)


@definition.register
def _(k: K.ExpQuad, x, y):
    if k.matrix is None:
        return np.exp(-(radius(k, x, y) ** 2) / 2)
    return np.exp(-np.sum((x - y) @ np.linalg.inv(k.matrix) * (x - y), axis=-1) / 2)


@definition.register
def _(k: K.Matern, x, y):
    u = np.maximum(np.sqrt(2 * k.nu) * radius(k, x, y), 1e-15)
    return 2 ** (1 - k.nu) / special.gamma(k.nu) * u**k.nu * special.kv(k.nu, u)


@definition.register
def _(k: K.Wendland, x, y):
    t = radius(k, x, y)
    factor = {0: 1, 2: 3 * t + 1, 4: 8 * t**2 + 5 * t + 1}[k.order]
    return np.maximum(1 - t, 0) ** (k.order + 1) * factor


@corners.register
def _(k: K.Wendland, x):
    return x + np.array([[-1], [0], [1]]) * np.asarray(k.lengthscale)


@definition.register
def _(k: K.Brownian | K.FractionalBrownian, x, y):
    x, y, e = x[..., 0] - k.anchor, y[..., 0] - k.anchor, 2 * float(getattr(k, "hurst", 0.5))
    return (abs(x) ** e + abs(y) ** e - abs(x - y) ** e) / 2


@corners.register
def _(k: K.Brownian | K.FractionalBrownian, x):
    return np.array([x, [k.anchor]])


@definition.register
def _(k: K.PowerSeries, x, y):
    terms = zip(np.asarray(k.coefficients), np.array(k.exponents), strict=True)
    return sum(c * np.prod((x * y) ** alpha, axis=-1) for c, alpha in terms)


@definition.register
def _(k: K.Polynomial, x, y):
    return (np.sum(x * y, axis=-1) + float(k.offset)) ** k.degree


@definition.register
def _(k: K.Linear, x, y):
    return np.sum(x * y, axis=-1)


@definition.register
def _(k: K.SphereSobolev, x, y):
    return 2 - np.linalg.norm(x - y, axis=-1)


@definition.register
def _(k: K.SphereSmooth, x, y):
    return 48 * np.exp(-12 * np.sum((x - y) ** 2, axis=-1))


@definition.register
def _(k: K.OnCircle, x, y):
    turns = (np.angle(v[..., :1] + 1j * v[..., 1:]) / (2 * np.pi) for v in (x, y))
    return definition(k.kernel, *turns)


def bernoulli_term(n, t):
    coefficients = [float(mpmath.binomial(n, j) * mpmath.bernoulli(j)) for j in range(n + 1)]
    return np.polyval(coefficients, t) / special.factorial(n)


@definition.register
def _(k: K.PeriodicSobolev, x, y):
    series = -((-1) ** k.r) * (2 * np.pi) ** (2 * k.r) * bernoulli_term(2 * k.r, (x - y) % 1)
    return np.prod(1 + np.asarray(k.weights) * series, axis=-1)


@definition.register
def _(k: K.UnanchoredSobolev, x, y):
    trends = sum(bernoulli_term(n, x) * bernoulli_term(n, y) for n in range(1, k.r + 1))
    deviation = trends - (-1) ** k.r * bernoulli_term(2 * k.r, (x - y) % 1)
    return np.prod(1 + np.asarray(k.weights) * deviation, axis=-1)


@corners.register
def _(k: K.PeriodicSobolev | K.UnanchoredSobolev, x):
    return x + np.arange(-5, 6)[:, None]


@definition.register
def _(k: K.FourierSeries, x, y):
    frequencies = 2 * np.pi * np.arange(1, len(k.coefficients) + 1)
    return 1 + 2 * np.cos((x - y) * frequencies) @ np.asarray(k.coefficients)


@definition.register
def _(k: K.Walsh, x, y):
    """The Walsh functions of one level sum to 2^level times a sign, where earlier digits agree."""
    series, agree = 0, 1
    for level in range(60):
        same = np.floor(x * 2 ** (level + 1)) % 2 == np.floor(y * 2 ** (level + 1)) % 2
        series = series + 2 ** ((1 - float(k.alpha)) * level) * agree * np.where(same, 1, -1)
        agree = agree * same
    return np.prod(1 + np.asarray(k.weights) * series, axis=-1)


@corners.register
def _(k: K.Walsh, x):
    cells = 2.0 ** np.arange(1, 30)[:, None]
    return np.vstack([np.floor(x * cells) / cells, np.floor(x * cells + 1) / cells])


@definition.register
def _(k: K.IMQ, x, y):
    return (1 + radius(k, x, y) ** 2) ** -float(k.beta)


@definition.register
def _(k: K.Constant, x, y):
    return float(k.value) + 0 * (x - y)[..., 0]


@definition.register
def _(k: K.Scaled, x, y):
    return float(k.amplitude) * definition(k.kernel, x, y)


@definition.register
def _(k: K.Sum, x, y):
    return sum(definition(term, x, y) for term in k.terms)


@definition.register
def _(k: K.Times, x, y):
    return definition(k.first, x, y) * definition(k.second, x, y)


@definition.register
def _(k: K.Coregional, x, y):
    return np.multiply.outer(definition(k.kernel, x, y), np.asarray(k.B))


def factors(k, dim):
    """A product kernel's factors, each with its slice of the coordinates."""
    if isinstance(k, K.TensorProduct):
        edges = np.cumsum([0, *k.dims])
        return list(zip(k.kernels, map(slice, edges, edges[1:]), strict=False))
    if np.ndim(getattr(k.kernel, "lengthscale", 1)):
        kernels = [k.kernel.replace(lengthscale=value) for value in k.kernel.lengthscale]
    else:
        kernels = [k.kernel] * dim
    return [(kernel, slice(i, i + 1)) for i, kernel in enumerate(kernels)]


@definition.register
def _(k: K.Separable | K.TensorProduct, x, y):
    return np.prod([definition(f, x[..., s], y[..., s]) for f, s in factors(k, x.shape[-1])], 0)


@singledispatch
def apply(transform, x):
    return getattr(np, transform.func.__name__)(x)


@apply.register
def _(transform: kd.transforms.Affine, x):
    return np.asarray(transform.shift) + np.asarray(transform.scale) * x


@apply.register
def _(transform: kd.transforms.Cdf, x):
    return special.ndtr((x - np.asarray(transform.measure.mean)) / float(transform.measure.std))


@definition.register
def _(k: K.Warped, x, y):
    return definition(k.kernel, apply(k.transform, x), apply(k.transform, y))


@definition.register
def _(k: K.Stein, x, y):
    """For an ExpQuad base and a Gaussian target, each with one scalar scale."""
    precision, gap = float(k.base.lengthscale) ** -2, x - y
    s, t = ((np.asarray(k.target.mean) - v) / float(k.target.std) ** 2 for v in (x, y))
    terms = s * t + precision * (gap * (s - t) + 1 - precision * gap**2)
    return definition(k.base, x, y) * terms.sum(axis=-1)


@corners.register
def _(k: K.Scaled | K.Coregional, x):
    return corners(k.kernel, x)


@corners.register
def _(k: K.Sum | K.Times, x):
    parts = k.terms if isinstance(k, K.Sum) else (k.first, k.second)
    return np.vstack([corners(part, x) for part in parts])


@corners.register
def _(k: K.Separable | K.TensorProduct, x):
    blocks = [corners(f, x[s]) for f, s in factors(k, len(x))]
    rows = max(map(len, blocks))
    return np.hstack([np.resize(block, (rows, block.shape[1])) for block in blocks])


@definition.register
def _(k: K.ScaleMixture, x, y):
    return definition(k.kernel, x, y)


@definition.register
def _(k: K.Energy, x, y):
    return sum(s * np.linalg.norm(v, axis=-1) for s, v in ((1, x), (1, y), (-1, x - y)))


@corners.register
def _(k: K.Energy, x):
    return np.array([x, 0 * x])


@definition.register
def _(k: K.SpectralMixture, x, y):
    rows = zip(*map(np.asarray, (k.weights, k.lengthscales, k.frequencies)), strict=True)
    return sum(
        w * np.exp(-np.sum(((x - y) / s) ** 2, -1) / 2) * np.cos(np.sum((x - y) * f, -1))
        for w, s, f in rows
    )


@definition.register
def _(k: K.ExpSineSquared, x, y):
    period = 2 * np.pi if k.period is None else float(k.period)
    return np.exp(-2 * np.sin(np.pi * (x - y)[..., 0] / period) ** 2 / float(k.lengthscale) ** 2)


@definition.register
def _(k: K.Discrepancy, x, y):
    folds, gap = abs(x - 0.5) + abs(y - 0.5), abs(x - y)
    factor = {
        "centered": 1 + (folds - gap) / 2,
        "wrap-around": 1.5 - gap * (1 - gap),
        "mixture": 15 / 8 - folds / 4 - 0.75 * gap + gap**2 / 2,
        "l2-star": 1 - np.maximum(x, y),
    }
    return np.prod(factor[k.kind], axis=-1)


@corners.register
def _(k: K.Discrepancy, x):
    return np.array([x, 0 * x + 0.5])

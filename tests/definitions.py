"""Each kernel as the literature defines it, in NumPy and SciPy. Nothing here calls the library.

`definition(k, x, y)` takes arrays of shape (..., d) that broadcast against each other.
"""

from functools import singledispatch

import mpmath
import numpy as np
from scipy import special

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

"""Test integrands with known values: smooth, kinked, singular, peaked and growing.

They follow Kahaner (1971), Genz (1984), Keister (1996), Morokoff and Caflisch (1995), Bratley, Fox
and Niederreiter (1992), Sobol's g-function, Franke (1979) and textbook option prices. Every third
one is `held_out`: the method was fixed before it met them.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import genz
import numpy as np
from numpy import cos, exp, log, pi, sin, sqrt
from scipy import integrate, special, stats


class Integrand(NamedTuple):
    """`f` maps (n, dim) points to n values. The coordinates are independent draws from `law`."""

    name: str
    law: object
    dim: int
    f: Callable
    exact: float
    held_out: bool = False


UNIT, NORMAL = stats.uniform(), stats.norm()


def mean_of(g, law, *breaks):
    low, high = law.support()
    edges = [low, *breaks, high]
    pieces = itertools.pairwise(edges)
    options = {"epsabs": 1e-15, "epsrel": 1e-13, "limit": 500, "full_output": 1}
    return sum(integrate.quad(lambda x: g(x) * law.pdf(x), *ends, **options)[0] for ends in pieces)


def line(name, law, g, exact=None, breaks=()):
    exact = mean_of(g, law, *breaks) if exact is None else exact
    return Integrand(name, law, 1, lambda x: g(x[:, 0]), exact)


def plane(name, law, g, exact=None):
    if exact is None:  # for a smooth g on the unit square
        u, w = special.roots_sh_legendre(200)
        exact = w @ g(u[:, None], u[None]) @ w
    return Integrand(name, law, 2, lambda x: g(*x.T), exact)


def lognormal_call(mean, std, strike):
    h = (mean - log(strike)) / std
    return exp(mean + std**2 / 2) * special.ndtr(h + std) - strike * special.ndtr(h)


def asian(dim, strike):
    """A call on the geometric mean of a price at `dim` dates."""
    loadings = 0.3 * np.arange(dim, 0, -1) / dim**1.5

    def payoff(z):
        return np.maximum(100 * exp(z @ loadings) - strike, 0)

    exact = lognormal_call(log(100), np.linalg.norm(loadings), strike)
    return Integrand(f"Asian call at {strike}", NORMAL, dim, payoff, exact)


def keister(dim):
    exact = mean_of(lambda r: cos(r / sqrt(2)), stats.chi(dim), sqrt(dim))
    return Integrand("Keister", NORMAL, dim, lambda z: cos(sqrt(np.sum(z * z, 1) / 2)), exact)


def g_function(dim, power):
    a = np.arange(dim) ** power
    return Integrand(
        "g-function", UNIT, dim, lambda x: np.prod((abs(4 * x - 2) + a) / (1 + a), 1), 1
    )


def morokoff(dim):
    return Integrand("Morokoff", UNIT, dim, lambda x: np.prod((1 + 1 / dim) * x ** (1 / dim), 1), 1)


def bratley(dim):
    signs = (-1) ** np.arange(1, dim + 1)
    return Integrand(
        "Bratley", UNIT, dim, lambda x: np.cumprod(x, 1) @ signs, ((-0.5) ** dim - 1) / 3
    )


def lognormal_mean(dim, size):
    a = 1 / np.arange(1, dim + 1)
    a *= size / np.linalg.norm(a)
    return Integrand("exp(a·z)", NORMAL, dim, lambda z: exp(z @ a), exp(size**2 / 2))


def from_genz(family, dim, difficulty):
    rng = np.random.default_rng(dim)
    a = rng.uniform(size=dim)
    f, exact = family(a * difficulty / a.sum(), rng.uniform(0.2, 0.8, dim))
    return Integrand(f"Genz {family.__name__.replace('_', ' ')}", UNIT, dim, f, exact)


def logistic(dim):
    a = np.linspace(1, 0.1, dim)
    exact = mean_of(lambda t: special.expit(1 + np.linalg.norm(a) * t), NORMAL, 0)
    return Integrand("logistic", NORMAL, dim, lambda z: special.expit(1 + z @ a), exact)


def franke(x, y):
    x, y = 9 * x, 9 * y
    return (
        0.75 * exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def branin(x, y):
    x, y = 15 * x - 5, 15 * y
    return (
        (y - 5.1 * x**2 / (4 * pi**2) + 5 * x / pi - 6) ** 2 + 10 * (1 - 1 / (8 * pi)) * cos(x) + 10
    )


_LISTED = [
    line("exp x", UNIT, exp, np.e - 1),
    line("√x", UNIT, sqrt, 2 / 3),
    line("x^1.5", UNIT, lambda x: x**1.5, 0.4),
    line("log x", UNIT, log, -1),
    line("1/√x", UNIT, lambda x: x**-0.5, 2),
    line("log x log(1 − x)", UNIT, lambda x: log(x) * np.log1p(-x), 2 - pi**2 / 6),
    line("Runge", stats.uniform(-1, 2), lambda x: 1 / (1 + 25 * x * x), np.arctan(5) / 5),
    line("kink", UNIT, lambda x: abs(x - 1 / 3), 5 / 18),
    line("cusp", UNIT, lambda x: sqrt(abs(x - 0.4)), (0.4**1.5 + 0.6**1.5) / 1.5),
    line("step", UNIT, lambda x: 1.0 * (x > 0.3), 0.7),
    line("2 / (2 + sin 10πx)", UNIT, lambda x: 2 / (2 + sin(10 * pi * x)), 2 / sqrt(3)),
    line("Forrester", UNIT, lambda x: (6 * x - 2) ** 2 * sin(12 * x - 4)),
    line("exp(−x² − sin² 3x)", stats.uniform(-3, 6), lambda x: exp(-x * x - sin(3 * x) ** 2)),
    line("semicircle", stats.uniform(-1, 2), lambda x: sqrt(1 - x * x), pi / 4),
    line("boundary layer", UNIT, lambda x: 25 * exp(-25 * x), -np.expm1(-25)),
    line("z²", NORMAL, np.square, 1),
    line("exp z", NORMAL, exp, exp(0.5)),
    line("z⁴", NORMAL, lambda z: z**4, 3),
    line(
        "call at 150",
        NORMAL,
        lambda z: np.maximum(100 * exp(z / 5) - 150, 0),
        lognormal_call(log(100), 0.2, 150),
    ),
    line("z > 1", NORMAL, lambda z: 1.0 * (z > 1), special.ndtr(-1)),
    line("|z − ½|", NORMAL, lambda z: abs(z - 0.5), breaks=[0.5]),
    line("narrow likelihood", NORMAL, lambda z: exp(-8 * (z - 1) ** 2), exp(-8 / 17) / sqrt(17)),
    line("x², exponential law", stats.expon(), np.square, 2),
    line("log x, gamma law", stats.gamma(2), log, special.digamma(2)),
    line("x, log-normal law", stats.lognorm(1), lambda x: x, exp(0.5)),
    line("√|x|, Cauchy law", stats.cauchy(), lambda x: sqrt(abs(x)), sqrt(2)),
    line("x², Laplace law", stats.laplace(), np.square, 2),
    plane("Franke", UNIT, franke),
    plane("√(xy)", UNIT, lambda x, y: sqrt(x * y), 4 / 9),
    plane("Branin", UNIT, branin),
    plane("quarter disc", UNIT, lambda x, y: 1.0 * (x * x + y * y < 0.64), 0.16 * pi),
    plane("|x − y|", UNIT, lambda x, y: abs(x - y), 1 / 3),
    plane("1/√(x + y)", UNIT, lambda x, y: (x + y) ** -0.5, 8 * (sqrt(2) - 1) / 3),
    from_genz(genz.oscillatory, 2, 9),
    from_genz(genz.product_peak, 2, 7.25),
    from_genz(genz.continuous, 2, 8),
    lognormal_mean(2, 1),
    keister(2),
    plane("z₁² z₂²", NORMAL, lambda a, b: (a * b) ** 2, 1),
    asian(2, 110),
    logistic(2),
    plane("max(z₁, z₂)", NORMAL, np.maximum, 1 / sqrt(pi)),
    keister(8),
    g_function(8, 1),
    bratley(8),
    morokoff(8),
    from_genz(genz.oscillatory, 8, 9),
    from_genz(genz.gaussian, 8, 7),
    lognormal_mean(8, 1),
    asian(8, 100),
    logistic(8),
    from_genz(genz.product_peak, 8, 7.25),
    Integrand("Σ|4x − 2|", UNIT, 8, lambda x: np.mean(abs(4 * x - 2), 1), 1),
    Integrand("max x", UNIT, 8, lambda x: x.max(1), 8 / 9),
    g_function(20, 2),
    morokoff(20),
    bratley(20),
    from_genz(genz.oscillatory, 20, 9),
    lognormal_mean(20, 0.5),
    keister(20),
    asian(20, 100),
    Integrand("Σz²", NORMAL, 20, lambda z: np.mean(z * z, 1), 1),
    from_genz(genz.continuous, 20, 20),
]
INTEGRANDS = [case._replace(held_out=i % 3 == 2) for i, case in enumerate(_LISTED)]

"""Bayesian models whose evidence and posterior mean are known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from kedict_jax import measures as M


class Case(NamedTuple):
    name: str
    log_likelihood: Callable
    prior: M.Measure
    n: int
    exact: float
    mean: np.ndarray


def regression(dim, n):
    rng = np.random.default_rng(dim)
    X = rng.normal(size=(300, dim)) + rng.normal(size=(300, 1))
    y = X @ rng.normal(size=dim) + rng.normal(size=300)
    exact = stats.multivariate_normal(np.zeros(300), np.eye(300) + X @ X.T).logpdf(y)
    mean = np.linalg.solve(np.eye(dim) + X.T @ X, X.T @ y)

    def log_likelihood(b):
        return -np.sum((y - X @ b) ** 2) / 2 - 150 * np.log(2 * np.pi)

    return Case(
        "linear regression", log_likelihood, M.Gaussian(np.zeros(dim), std=1), n, exact, mean
    )


def poisson_rates(counts, n):
    """Skewed, under exponential priors."""
    counts = np.array(counts)
    exact = np.sum(special.gammaln(counts + 1) - (counts + 1) * np.log(21))
    prior = M.Exponential(np.ones(len(counts)))
    return Case(
        "Poisson rates",
        lambda r: counts @ np.log(r) - 20 * r.sum(),
        prior,
        n,
        exact,
        (counts + 1) / 21,
    )


def modes(dim, shares, n):
    centres = (
        np.random.default_rng(len(shares))
        .permuted(np.tile(np.linspace(-3, 3, len(shares)), (dim, 1)), axis=1)
        .T
    )
    stds = np.linspace(0.1, 0.25, len(shares))

    def log_likelihood(x):
        terms = -np.sum((x - centres) ** 2, axis=1) / (2 * stds**2) - dim * np.log(
            stds * np.sqrt(2 * np.pi)
        )
        return np.logaddexp.reduce(terms + np.log(shares))

    prior = M.Uniform(np.full(dim, -5), 5)
    return Case(
        f"{len(shares)} modes", log_likelihood, prior, n, -dim * np.log(10), shares @ centres
    )


def on_grid(name, log_likelihood, n, std, window):
    """In the plane under a Gaussian prior, with a reference by the trapezoid rule."""
    axes = [np.linspace(*ends, 1501) for ends in window]
    grid = np.array(np.meshgrid(*axes))
    logs = log_likelihood(grid) + stats.norm.logpdf(grid, 0, std).sum(axis=0)
    exact = special.logsumexp(logs) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    mean = np.sum(grid * special.softmax(logs), axis=(1, 2))
    return Case(name, log_likelihood, M.Gaussian([0, 0], std=std), n, exact, mean)


def proportions(successes, trials, n):
    """Binomial counts under uniform priors, some near an end."""
    a, b = np.add(successes, 1), np.subtract(trials, successes) + 1
    return Case(
        "proportions",
        lambda p: np.sum(special.xlogy(a - 1, p) + special.xlog1py(b - 1, -p)),
        M.Uniform(np.zeros(len(a)), 1),
        n,
        special.betaln(a, b).sum(),
        a / (a + b),
    )


def precisions(counts, n):
    """Each from so many normal residuals of size 1/3, under Gamma(2, 1)."""
    halves = np.array(counts) / 2
    shape, rate = 2 + halves, 1 + halves / 9
    return Case(
        "precisions",
        lambda t: halves @ (np.log(t) - t / 9),
        M.Gamma(np.full(len(counts), 2.0)),
        n,
        np.sum(special.gammaln(shape) - shape * np.log(rate)),
        shape / rate,
    )


def held_out():
    """These played no part in the design."""
    dose, dead = np.array([-0.86, -0.3, -0.05, 0.73]), np.array([0, 1, 3, 5])

    def bioassay(x):
        logits = x[0][..., None] + x[1][..., None] * dose
        return np.sum(dead * logits - 5 * np.logaddexp(0, logits), axis=-1)

    def decay(x):
        times, seen = np.array([1, 2, 3, 5]), np.array([0.55, 0.45, 0.2, 0.15])
        curve = x[0][..., None] * np.exp(-np.exp(x[1])[..., None] * times)
        return -np.sum((seen - curve) ** 2, axis=-1) / (2 * 0.07**2)

    def cauchy(x):
        seen = np.array([-1.1, 0.2, 0.5, 0.9, 7.0])
        residuals = (seen - x[0][..., None]) / np.exp(x[1])[..., None]
        return -np.log1p(residuals**2).sum(axis=-1) - 5 * x[1]

    return [
        proportions([1, 30], [200, 40], 256),
        proportions([0, 7, 99], [50, 20, 100], 384),
        precisions([1, 6, 60], 256),
        precisions([2, 3, 5, 10, 40], 512),
        on_grid("dose and response", bioassay, 256, 10, [(-10, 15), (-10, 60)]),
        on_grid("exponential decay", decay, 384, 2, [(-1, 12), (-6, 3)]),
        on_grid("Cauchy location and scale", cauchy, 256, 3, [(-15, 15), (-7, 7)]),
    ]


def cases():
    return [
        regression(2, 256),
        regression(10, 512),
        poisson_rates([2], 64),
        poisson_rates([0, 3, 40], 256),
        poisson_rates([1, 2, 4, 8, 16, 32, 5, 3], 768),
        modes(1, np.array([0.7, 0.3]), 128),
        modes(2, np.array([0.5, 0.3, 0.2]), 384),
        modes(5, np.array([0.6, 0.4]), 768),
        on_grid(
            "banana",
            lambda x: -((x[0] / 0.7) ** 2 + ((x[1] - x[0] ** 2) / 0.3) ** 2) / 2,
            384,
            3,
            [(-5, 5), (-3, 15)],
        ),
        on_grid(
            "mean and log std",
            lambda x: -8 * x[1] - (4 * (x[0] - 3) ** 2 + 0.5) * np.exp(-2 * x[1]),
            256,
            4,
            [(-3, 9), (-4, 3)],
        ),
    ]

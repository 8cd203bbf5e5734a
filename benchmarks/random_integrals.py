"""Random integrals with known values, drawn from a seed, and how quadrature fares on them.

The coordinates are independent. An integrand is a profile of one linear form of their normal
scores (a ridge), or a sum or a product of profiles of single coordinates. So each integral reduces
to the line, where a graded Gauss rule gives it to rounding.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from kedict_jax import bq
from kedict_jax import measures as M
from kedict_jax.runtime.releases import enable_x64

KINDS = ("smooth", "growing", "peaked", "kinked", "jumping", "rare", "singular", "noisy")
DIMENSIONS = (1, 1, 2, 3, 5, 8, 12, 20, 50)
# Small sizes are the hard ones, and large ones the dear ones.
SIZES = {16: 0.16, 32: 0.2, 64: 0.27, 128: 0.25, 256: 0.08, 512: 0.03, 1024: 0.01}


class Law(NamedTuple):
    """A standard variable t, from and to its normal score, and the measure of origin + unit t."""

    from_score: Callable
    to_score: Callable
    measure: Callable
    has_origin: bool = True


def _student_from_score(z):
    """With four degrees of freedom, where the quantile is elementary."""
    root = 2 * np.sqrt(special.ndtr(z) * special.ndtr(-z))
    return (
        2
        * np.sign(z)
        * np.sqrt(np.maximum(np.cos(np.arccos(np.minimum(root, 1)) / 3) / root - 1, 0))
    )


def _student_to_score(t):
    root = np.sqrt(4 + t * t)
    gap = 4 / (root * (root + abs(t)))  # 1 − |t| / root
    return -np.sign(t) * special.ndtri(gap**2 * (3 - gap) / 4)


LAWS = {
    "box": Law(
        lambda z: 4 * special.ndtr(z) - 2,
        lambda t: special.ndtri(np.clip((t + 2) / 4, 1e-17, 1 - 1e-16)),
        lambda origin, unit: M.Uniform(origin - 2 * unit, origin + 2 * unit),
    ),
    "Gaussian": Law(lambda z: z, lambda t: t, lambda origin, unit: M.Gaussian(origin, std=unit)),
    "skewed": Law(
        lambda z: -special.log_ndtr(-z),
        lambda t: -special.ndtri_exp(-np.maximum(t, 1e-300)),
        lambda _, unit: M.Exponential(1 / unit),
        has_origin=False,
    ),
    "heavy-tailed": Law(
        _student_from_score, _student_to_score, lambda origin, unit: M.StudentT(4.0, origin, unit)
    ),
}

_NODES, _WEIGHTS = special.roots_sh_legendre(16)


def normal_mean(g, feature):
    """E g(Z), on panels that halve towards the score at which g is not smooth."""
    graded = feature + np.outer([-1, 1], 0.5 ** np.arange(1, 40)).ravel()
    edges = np.unique([*np.arange(-12, 12.1, 0.25), feature, *graded])
    z = edges[:-1, None] + np.diff(edges)[:, None] * _NODES
    return np.diff(edges) @ (g(z) * np.exp(-z * z / 2) @ _WEIGHTS) / np.sqrt(2 * np.pi)


def _profile(kind, rng, law):
    """A function of the law's standard variable, and the score of its feature."""
    score, rate, side = rng.uniform(-1.2, 1.2), rng.uniform(0.5, 1.5), rng.choice([-1, 1])
    if kind == "rare":
        score = -side * special.ndtri(rng.uniform(0.01, 0.07))
    centre = law.from_score(score)
    smooth = [
        lambda t: special.expit(2 * rate * (t - centre)),
        lambda t: np.cos(rate * np.arcsinh(t - centre) + score),
        lambda t: np.exp(-((rate * (t - centre)) ** 2) / 4),
    ]
    options = {
        "smooth": smooth,
        "noisy": smooth,
        "growing": [
            lambda t: np.exp(0.7 * rate * side * law.to_score(t)),
            lambda t: (1 + (t - centre) ** 2) ** (rate / 2),
            lambda t: (law.to_score(t) - score) ** 2,
        ],
        "peaked": [
            lambda t: np.exp(-((3 * rate * (t - centre)) ** 2) / 2),
            lambda t: 1 / (1 + (4 * rate * (t - centre)) ** 2),
        ],
        "kinked": [
            lambda t: abs(t - centre),
            lambda t: np.maximum(side * (t - centre), 0),
            lambda t: np.exp(-rate * abs(t - centre)),
        ],
        "jumping": [
            lambda t: 1.0 * (t > centre),
            lambda t: (side * (t - centre) > 0) * (1 + np.arcsinh(rate * abs(t - centre))),
        ],
        "rare": [lambda t: 1.0 * (side * (t - centre) > 0)],
        "singular": [  # at an end, where the variance stays finite, or inside
            lambda t: special.ndtr(side * law.to_score(t)) ** (-0.25 * rate),
            lambda t: np.log(abs(t - centre) + 1e-30),
            lambda t: np.sqrt(abs(t - centre)),
        ],
    }[kind]
    return options[rng.integers(len(options))], score


def _integrand(kind, rng, law, dim):
    """A function of (n, dim) standard variables, its integral, and its form."""
    form = "ridge" if kind == "rare" else rng.choice(["ridge", "sum", "product"])
    loadings = rng.normal(size=dim) / np.arange(1, dim + 1) ** rng.choice([0, 0.5, 1])
    loadings /= np.linalg.norm(loadings)
    if form == "ridge" and dim > 1:
        g, score = _profile(kind, rng, LAWS["Gaussian"])
        return lambda t: g(law.to_score(t) @ loadings), normal_mean(g, score), form
    profiles = [_profile(kind, rng, law) for _ in range(dim)]
    means, squares = (
        np.array(
            [normal_mean(lambda z, g=g, p=p: g(law.from_score(z)) ** p, s) for g, s in profiles]
        )
        for p in (1, 2)
    )
    if dim == 1:
        return lambda t: profiles[0][0](t[:, 0]), means[0], "line"
    sizes = loadings / np.sqrt(squares - means**2)

    def terms(t):
        return sizes * (np.stack([g(t[:, j]) for j, (g, _) in enumerate(profiles)], 1) - means)

    if form == "sum":
        return lambda t: 1 + terms(t).sum(axis=1), 1.0, form
    return lambda t: (1 + 0.7 * terms(t)).prod(axis=1), 1.0, form


class Problem(NamedTuple):
    """`f` maps (n, dim) points to n values, to which each call adds noise of the std `noise`."""

    kind: str
    form: str
    law: str
    dim: int
    n: int
    dtype: type
    origin: np.ndarray
    unit: np.ndarray
    standard: Callable
    scale: float
    exact: float
    noise: float
    rng: np.random.Generator

    def measure(self):
        return LAWS[self.law].measure(self.origin.astype(self.dtype), self.unit.astype(self.dtype))

    def f(self, x):
        values = self.standard((np.asarray(x, float) - self.origin) / self.unit)
        return self.scale * (values + self.noise * self.rng.normal(size=len(x)))

    def at(self, levels):
        """The points at these quantile levels."""
        return self.origin + self.unit * LAWS[self.law].from_score(special.ndtri(levels))

    def baseline_error(self, n, *, is_random=False, repeats=32):
        """The root mean squared error of the average over n scrambled Sobol or random points."""
        size, rng = 2 ** (n - 1).bit_length(), np.random.default_rng(0)
        if is_random:
            levels = rng.random((repeats, n, self.dim))
        else:  # a scrambling is slow, so each serves four random shifts of its digits
            nets = [
                stats.qmc.Sobol(self.dim, seed=rng).random(size)[:n] for _ in range(repeats // 4)
            ]
            digits = np.repeat((np.array(nets) * 2**52).astype(np.int64), 4, axis=0)
            levels = ((digits ^ rng.integers(2**52, size=(repeats, 1, self.dim))) + 0.5) / 2**52
        values = self.f(self.at(levels.reshape(-1, self.dim))).reshape(repeats, n)
        return np.sqrt(np.mean((values.mean(axis=1) - self.exact) ** 2))


def draw(kind, seed, largest=1024):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    law, dim = str(rng.choice(list(LAWS))), int(rng.choice(DIMENSIONS))
    n = min(
        int(rng.choice(list(SIZES), p=list(SIZES.values()))), largest, 256 if dim > 12 else 1024
    )
    dtype = (np.float32, np.float64)[rng.integers(2)]
    # Powers of two and whole multiples of them are exact in either precision.
    unit = 2.0 ** rng.integers(-10, 11, dim)
    origin = unit * rng.integers(-8, 9, dim) * LAWS[law].has_origin
    standard, exact, form = _integrand(kind, rng, LAWS[law], dim)
    noise = 10 ** rng.uniform(-2.5, 0) if kind == "noisy" else 0.0
    scale = 10 ** rng.uniform(-6, 6)
    return Problem(
        kind,
        str(form),
        law,
        dim,
        n,
        dtype,
        origin,
        unit,
        standard,
        scale,
        scale * exact,
        noise,
        rng,
    )


class Run(NamedTuple):
    """`baseline` is the root mean squared error of the plain average at as many nodes."""

    error: float
    half_width: float
    baseline: float
    converged: bool


def run(problem, call, seed):
    """With a tolerance, the budget is four times the size at which Sobol's points would meet it."""
    n, P, f = problem.n, problem.measure, problem.f
    with enable_x64(problem.dtype is np.float64), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        if call == "n":
            post = bq.integrate(f, P(), n, key=seed, vectorized=True)
        elif call == "tol":
            tol = 3 * problem.baseline_error(n)
            post = bq.integrate(f, P(), min(4 * n, 1024), tol, key=seed, vectorized=True)
        else:
            x = problem.at(np.random.default_rng(seed).random((n, problem.dim)))
            post = bq.from_data(P(), x.astype(problem.dtype), f(x).astype(problem.dtype))
        mean, half_width = map(float, post.half_width(0.95))
    baseline = problem.baseline_error(len(post.nodes), is_random=call == "data")
    return Run(abs(mean - problem.exact), half_width, baseline, post.converged)


class Score(NamedTuple):
    covered: float
    far_misses: int  # converged, and off by ten half-widths
    error_ratio: float  # the root mean square of error over baseline
    gain: float  # the median of baseline over error
    width_ratio: float  # the median of half-width over baseline
    width_over_error: float


def score(runs):
    error, half_width, baseline, converged = np.array(runs).T
    error = np.maximum(error, 1e-16 * baseline)
    return Score(
        np.mean(error <= half_width),
        int(np.sum((error > 10 * half_width) & (converged > 0))),
        np.sqrt(np.mean((error / baseline) ** 2)),
        np.median(baseline / error),
        np.median(half_width / baseline),
        np.median(half_width / error),
    )

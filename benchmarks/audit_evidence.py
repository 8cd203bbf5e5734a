"""`bq.log_evidence` on random posteriors whose evidence is known, judged kind by kind."""

import argparse
import functools
import warnings
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import posteriors
from scipy import special, stats
from timing import header, row

from kedict_jax import bq
from kedict_jax import measures as M
from kedict_jax.runtime.releases import enable_x64

DIMENSIONS = 1, 2, 3, 4, 6, 8, 10


class Problem(NamedTuple):
    """Functions take a batch. The posterior has this `mean`, and gives `event` this `chance`."""

    log_likelihood: Callable
    prior: Callable  # builds the measure, in the precision of the moment
    from_cube: Callable
    exact: float
    mean: np.ndarray
    event: Callable
    chance: float


class Shape(NamedTuple):
    """A normalised density with a spread of about 1, and the median of its first coordinate."""

    log_density: Callable
    mean: np.ndarray
    median: float = 0.0


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def log_normal(u):
    return -np.sum(u * u + np.log(2 * np.pi), axis=-1) / 2


def rotation(rng, dim):
    return np.linalg.qr(rng.normal(size=(dim, dim)))[0]


def units(rng, dim):
    unit = log_uniform(rng, 1e-3, 1e3, dim)
    return unit * rng.normal(0, 3, dim), unit


def placed(rng, dim, shape, widths=(0.003, 0.3), forbidden=None):
    """The shape, turned and shrunk, as the posterior under a Gaussian prior in arbitrary units."""
    origin, unit = units(rng, dim)
    centre, exact = rng.normal(0, 0.8, dim), rng.uniform(-1000, 100)
    stds = log_uniform(rng, *widths) * log_uniform(rng, 0.2, 1, dim)
    root = rotation(rng, dim) * stds @ rotation(rng, dim)

    def latent(x):
        return np.linalg.solve(root, ((x - origin) / unit - centre).T).T

    def log_likelihood(x):
        u = latent(x)
        logs = exact + shape.log_density(u) - np.log(stds).sum() - log_normal((x - origin) / unit)
        return logs if forbidden is None else np.where(logs > -np.inf, logs, forbidden(u))

    return Problem(
        log_likelihood,
        lambda: M.Gaussian(origin, std=unit),
        lambda u: origin + unit * special.ndtri(u),
        exact,
        origin + unit * (centre + root @ shape.mean),
        lambda x: latent(x)[:, 0] < shape.median,
        0.5,
    )


def gaussian(rng, dim):
    """From as wide as the prior to ten thousand times narrower."""
    return placed(rng, dim, Shape(log_normal, np.zeros(dim)), (1e-4, 1))


def skewed(rng, dim):
    """Logarithms of gamma variables: a wall on one side, and an exponential tail on the other."""
    a = log_uniform(rng, 0.8, 8, dim)

    def log_density(u):
        return np.sum(a * u - np.exp(np.minimum(u, 600)) - special.gammaln(a), axis=1)

    median = np.log(special.gammaincinv(a[0], 0.5))
    return placed(rng, dim, Shape(log_density, special.digamma(a), median), (0.02, 0.3))


def heavy_tailed(rng, dim):
    """Student's law with 3 to 8 degrees of freedom, jointly or in each coordinate."""
    dof = rng.uniform(3, 8)
    joint, single = stats.multivariate_t(np.zeros(dim), df=dof), stats.t(dof)
    options = lambda u: np.reshape(joint.logpdf(u), -1), lambda u: single.logpdf(u).sum(axis=1)
    return placed(rng, dim, Shape(options[rng.integers(2)], np.zeros(dim)), (0.01, 0.1))


def kinked(rng, dim):
    """Laplace's law, as in a median regression."""
    return placed(rng, dim, Shape(lambda u: -np.sum(abs(u) + np.log(2), axis=1), np.zeros(dim)))


def truncated(rng, dim):
    """A normal law behind one to three walls, which may cut its mode off."""
    walls = np.full(dim, -np.inf)
    count = min(rng.integers(1, 4), dim)
    walls[:count] = rng.uniform(-1.5, 1, count)
    kept = special.ndtr(-walls)

    def log_density(u):
        return np.where((u > walls).all(axis=1), log_normal(u) - np.log(kept).sum(), -np.inf)

    return Shape(log_density, stats.norm.pdf(walls) / kept, -special.ndtri(kept[0] / 2))


def constrained(rng, dim):
    return placed(rng, dim, truncated(rng, dim))


def penalised(rng, dim):
    """A huge number stands for −inf. One of them also slopes."""
    options = lambda u: -1e10, lambda u: -1e300, lambda u: -1e12 * (1 + abs(u).sum(axis=1))
    return placed(rng, dim, truncated(rng, dim), forbidden=options[rng.integers(3)])


def curved(rng, dim, bends=(0.3, 2)):
    """A ridge along a parabola, which leaves its tangent by 0.3 to 2 widths in one std."""
    dim, bend = max(dim, 2), log_uniform(rng, *bends)

    def log_density(u):
        return log_normal(u - np.outer(bend * (u[:, 0] ** 2 - 1), np.arange(dim) == 1))

    return placed(rng, dim, Shape(log_density, np.zeros(dim)), (0.03, 0.2))


def sharply_curved(rng, dim):
    return curved(rng, dim, (2, 8))


def funnel(rng, dim):
    """The first coordinate sets the scale of the others, as in a hierarchical model."""
    dim, rate = max(dim, 2), rng.uniform(0.15, 0.5)

    def log_density(u):
        log_scales = np.outer(np.clip(rate * u[:, 0], -100, 100), np.arange(dim) > 0)
        return log_normal(u * np.exp(-log_scales)) - log_scales.sum(axis=1)

    return placed(rng, dim, Shape(log_density, np.zeros(dim)), (0.02, 0.3))


def modes(rng, dim):
    """Two or three Gaussians in a box, whose widths differ by up to a factor of two."""
    count, (origin, unit) = rng.integers(2, 4), units(rng, dim)
    centres, shares = rng.uniform(0.2, 0.8, (count, dim)), rng.dirichlet(np.full(count, 3))
    stds = log_uniform(rng, 0.005, 0.015) * log_uniform(rng, 1, 2, (count, 1)) * np.ones(dim)
    exact = rng.uniform(-1000, 100)

    def log_likelihood(x):
        terms = log_normal((((x - origin) / unit)[:, None] - centres) / stds)
        return exact + np.logaddexp.reduce(terms + np.log(shares / stds.prod(axis=1)), axis=1)

    return Problem(
        log_likelihood,
        lambda: M.Uniform(origin, origin + unit),
        lambda u: origin + unit * u,
        exact,
        origin + unit * (shares @ centres),
        lambda x: x[:, 0] < origin[0] + unit[0] * centres[0, 0],
        shares @ special.ndtr((centres[0, 0] - centres[:, 0]) / stds[:, 0]),
    )


def log_odds(rng, dim):
    """Binomial counts, of which some are all or none, under wide Gaussian priors."""
    trials, std = rng.integers(5, 30, dim), rng.uniform(2, 6)
    wins = rng.binomial(trials, rng.uniform(size=dim))

    def terms(t):
        return wins * t - trials * np.logaddexp(0, t)

    grid, step = np.linspace(-60, 60, 6000, retstep=True)
    logs = terms(grid[:, None]) + stats.norm.logpdf(grid, 0, std)[:, None]
    weights = special.softmax(logs, axis=0)
    cut = np.searchsorted(weights[:, 0].cumsum(), 0.5)
    return Problem(
        lambda t: terms(t).sum(axis=1),
        lambda: M.Gaussian(np.zeros(dim), std=np.full(dim, std)),
        lambda u: std * special.ndtri(u),
        np.sum(special.logsumexp(logs, axis=0) + np.log(step)),
        grid @ weights,
        lambda t: t[:, 0] < grid[cut] + step / 2,
        weights[: cut + 1, 0].sum(),
    )


def rates(rng, dim, surprise=1.0):
    """Poisson counts under exponential priors. The first rate may be a `surprise` to its prior."""
    unit, exposures = units(rng, dim)[1], log_uniform(rng, 1, 100, dim)
    truths = rng.exponential(size=dim)
    truths[0] += surprise - 1
    counts = rng.poisson(exposures * truths)
    return Problem(
        lambda r: np.sum(special.xlogy(counts, r / unit) - exposures * r / unit, axis=1),
        lambda: M.Exponential(1 / unit),
        lambda u: -unit * np.log(u),
        np.sum(special.gammaln(counts + 1) - (counts + 1) * np.log1p(exposures)),
        unit * (counts + 1) / (exposures + 1),
        lambda r: r[:, 0] / unit[0] * (exposures[0] + 1) < special.gammaincinv(counts[0] + 1, 0.5),
        0.5,
    )


def far_in_the_tail(rng, dim):
    """One rate is 10 to 100 times its prior's mean."""
    return rates(rng, dim, log_uniform(rng, 10, 100))


KINDS = {
    "Gaussian": gaussian,
    "skewed": skewed,
    "log-odds": log_odds,
    "rates": rates,
    "far in the prior's tail": far_in_the_tail,
    "heavy-tailed": heavy_tailed,
    "kinked": kinked,
    "constrained by −inf": constrained,
    "constrained by a penalty": penalised,
    "curved": curved,
    "sharply curved": sharply_curved,
    "funnel": funnel,
    "several modes": modes,
}


class Outcome(NamedTuple):
    """`half_width` is that of log Z on the side of the truth. The last two concern `expect`."""

    error: float
    half_width: float
    converged: bool
    sobol_error: float
    means_covered: float
    chance_covered: bool


REFUSED = Outcome(np.nan, np.nan, False, np.nan, 0.0, False)


def draw(kind, seed):
    rng = np.random.default_rng([seed, zlib.crc32(kind.encode())])
    return KINDS[kind](rng, DIMENSIONS[seed % len(DIMENSIONS)])


def in_precision(log_likelihood, x64, x):
    """Half of the runs in float32 round the values too, as a likelihood written in JAX does."""
    with np.errstate(over="ignore"):
        return log_likelihood(x.astype(float)).astype(float if x64 else np.float32)


def covers(result, exact):
    low, high = map(np.asarray, result.interval())
    return (low <= exact) & (exact <= high)


def trial(kind, seed):
    """One problem at the default budget. Odd seeds run in float32."""
    problem = draw(kind, seed)
    log_likelihood = functools.partial(in_precision, problem.log_likelihood, seed % 4 != 3)
    with enable_x64(seed % 2 == 0), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "log_evidence")
        try:
            found = bq.log_evidence(log_likelihood, problem.prior(), key=seed, vectorized=True)
        except ValueError as error:
            if "at all of the first" not in str(error):
                raise
            return REFUSED
        means = covers(found.expect(lambda x: x, vectorized=True), problem.mean)
        chance = covers(found.expect(problem.event, vectorized=True), problem.chance)
        mean, (low, high) = float(found.mean), map(float, found.interval())
    count, dim = len(found.nodes), len(problem.mean)
    cube = stats.qmc.Sobol(dim, seed=seed).random_base2(count.bit_length())[:count]
    sobol = special.logsumexp(problem.log_likelihood(problem.from_cube(cube))) - np.log(count)
    half_width = high - mean if problem.exact > mean else mean - low
    error, sobol_error = mean - problem.exact, sobol - problem.exact
    return Outcome(error, half_width, found.converged, sobol_error, means.mean(), bool(chance))


def summarise(kind, outcomes):
    error, half_width, converged, sobol_error, means, chances = np.array(outcomes, float).T
    rmse = np.sqrt(np.nanmean(error**2))
    # Sobol's points over the prior mostly miss the mass. A miss counts as at most 100 nats.
    sobol = np.sqrt(np.nanmean(np.minimum(abs(sobol_error), 100) ** 2))
    row(
        kind,
        f"{np.mean(abs(error) <= half_width):.0%}",
        f"{converged.mean():.0%}",
        int(np.sum(converged * (abs(error) > 10 * half_width))),
        f"{np.nanmedian(abs(error)):.0e}",
        f"{rmse:.0e}",
        f"{rmse / sobol:.0e}",
        f"{np.nanmedian(half_width) / sobol:.0e}",
        f"{np.nanmedian(half_width / np.maximum(abs(error), 1e-16)):.1f}",
        f"{means.mean():.0%}",
        f"{chances.mean():.0%}",
    )


def report(seeds):
    """Prints a row for each kind, from one problem of that kind for each seed."""
    header(
        "posterior",
        "covered",
        "converged",
        "far off",
        "median error",
        "RMSE",
        "RMSE / Sobol's",
        "half-width / Sobol's",
        "half-width / error",
        "E x covered",
        "chance covered",
    )
    for kind in KINDS:
        outcomes = [trial(kind, seed) for seed in seeds]
        summarise(kind, outcomes)
        if refused := sum(outcome is REFUSED for outcome in outcomes):
            row(f"{kind}: {refused} refused, as no node had mass")


def report_models(seeds):
    """Prints a row for each of the fixed models, where a seed varies only the nodes."""
    header("model", "d", "n", "RMSE", "covered", "E x covered")
    for case in [*posteriors.cases(), *posteriors.held_out()]:
        runs = [bq.log_evidence(case.log_likelihood, case.prior, case.n, seed) for seed in seeds]
        rmse = np.sqrt(np.mean([(float(run.mean) - case.exact) ** 2 for run in runs]))
        covered = np.mean([covers(run, case.exact) for run in runs])
        means = np.mean([covers(run.expect(lambda x: x), case.mean) for run in runs])
        cells = f"{rmse:.1e}", f"{covered:.0%}", f"{means:.0%}"
        row(case.name, case.prior.event_size, case.n, *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="lower seeds served the design")
    parser.add_argument("--count", type=int, default=28, help="problems of each kind")
    options = parser.parse_args()
    report(range(options.first, options.first + options.count))
    report_models(range(options.first, options.first + 5))

"""How often estimation converges, and its 95% intervals cover, on random problems of each kind.

A seed fixes a problem's size, precision, parameters, units and origins. Every fit starts from the
same standard model. With outliers, a fifth of the rows are moved far away, and the fit is made with
`contaminated=True`. Seeds below 100 are for design, and those from 1000 for the manual.

    python benchmarks/audit_estimation.py [--first 1000] [--count 50] [--verbose] [KIND ...]
    python benchmarks/audit_estimation.py --peers
"""

import argparse
import fnmatch
import functools
import time
import warnings
import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

from kedict_jax import estimate
from kedict_jax import measures as M
from kedict_jax.runtime.releases import enable_x64

# Ranges of n, and how often each is drawn. The sizes in one range share a compiled program.
SIZES = {(30, 128): 0.6, (513, 1024): 0.34, (8193, 10_000): 0.06}
OUTLIERS = 0.2


class Draw:
    """The random choices of one problem."""

    def __init__(self, kind, seed, has_outliers, largest=10_000):
        self.rng = np.random.default_rng([seed, zlib.crc32(kind.encode())])
        ranges = list(SIZES)
        self.size = int(self.scale(*ranges[self.rng.choice(len(ranges), p=list(SIZES.values()))]))
        if self.size > largest:
            self.size = int(self.scale(*max(r for r in ranges if r[1] <= largest)))
        self.has_outliers = has_outliers

    def scale(self, low, high, size=None):
        return np.exp(self.rng.uniform(np.log(low), np.log(high), size))

    def rows(self, least=0):
        return self.size if self.size >= least else int(self.scale(max(least, 513), 1024))

    def unit(self, size=None):
        return self.scale(1e-4, 1e4, size)

    def place(self, size=None):
        """An origin of up to a thousand units, and the unit."""
        unit = self.unit(size)
        return unit * self.rng.choice([-1, 1], size) * self.scale(0.1, 1e3, size), unit

    def shape(self, dim):
        """A matrix A, such that AᵀA has a condition number of up to 1e6."""
        lengths = np.geomspace(1, self.scale(1, 1e6) ** -0.5, dim)
        return lengths[:, None] * stats.ortho_group.rvs(dim, random_state=self.rng)

    def spoiled(self, count):
        return self.rng.permutation(count) < OUTLIERS * count * self.has_outliers

    def with_outliers(self, data):
        """In one column they lie 30 to 1,000 spreads above the rest."""
        low, high = np.quantile(data, [0.1, 0.9], axis=0)
        far = high + (high - low + (high == low)) * self.scale(30, 1e3) * self.scale(
            1, 2, data.shape
        )
        is_spoiled = self.spoiled(len(data)).reshape(-1, *[1] * (data.ndim - 1))
        return np.where(is_spoiled, far.astype(data.dtype), data)


class Result(NamedTuple):
    converged: bool
    covered: np.ndarray  # for each parameter
    note: str = ""


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def judged(fit, truth, entries=slice(None)):
    """`truth` holds the given entries of the model's leaves."""
    low, high = (flat(end)[entries] for end in fit.interval(0.95))
    note = (
        f"truth {np.array(truth)}, found {flat(fit.model)[entries]} ± {flat(fit.stderr)[entries]}"
    )
    return Result(bool(fit.converged), (low <= truth) & (truth <= high), note)


def law(start, parameters, sample, least=0, fixed=(), draw=None):
    truth = np.ravel(parameters(draw))
    data = draw.with_outliers(sample(draw.rng, *truth, draw.rows(least)))
    fit = estimate.minimum_mmd(start(), data, fixed=fixed, contaminated=draw.has_outliers)
    return judged(fit, truth, slice(len(truth)))


def uniform_ends(draw):
    origin, unit = draw.place()
    return origin, origin + unit


LAWS = {
    "Gaussian": (lambda: M.Gaussian(0.0, std=1.0), Draw.place, np.random.Generator.normal),
    "Laplace": (M.Laplace, Draw.place, np.random.Generator.laplace),
    "Cauchy": (M.Cauchy, Draw.place, lambda r, m, s, n: m + s * r.standard_cauchy(n)),
    # A small sample often has no heavier tails than a Gaussian, and then df has no finite optimum.
    "StudentT": (
        lambda: M.StudentT(5.0),
        lambda d: (d.scale(1, 6), *d.place()),
        lambda r, df, m, s, n: m + s * r.standard_t(df, n),
        500,
    ),
    "Uniform": (lambda: M.Uniform(0.0, 1.0), uniform_ends, np.random.Generator.uniform),
    "Exponential": (M.Exponential, Draw.unit, lambda r, rate, n: r.exponential(1 / rate, n)),
    "Gamma": (
        lambda: M.Gamma(1.0),
        lambda d: (d.scale(0.5, 1e4), d.unit()),
        lambda r, shape, rate, n: r.gamma(shape, 1 / rate, n),
    ),
    "Beta": (lambda: M.Beta(1.0, 1.0), lambda d: d.scale(0.5, 200, 2), np.random.Generator.beta),
    "LogNormal": (
        lambda: M.LogNormal(0.0, std=1.0),
        lambda d: (np.log(d.unit()), d.scale(0.02, 1)),
        np.random.Generator.lognormal,
    ),
    "TruncatedGaussian": (
        lambda: M.TruncatedGaussian(0.0, 1.0, 0.0),
        lambda d: d.unit() * np.array([d.rng.uniform(1, 4), 1]),
        lambda r, m, s, n: stats.truncnorm.rvs(-m / s, np.inf, m, s, n, r),
        500,
        ("lower", "upper"),
    ),
    "Poisson": (lambda: M.Poisson(1.0), lambda d: d.scale(0.5, 3e3), np.random.Generator.poisson),
    "Geometric": (
        lambda: M.Geometric(0.5),
        lambda d: d.scale(0.01, 0.7),
        np.random.Generator.geometric,
    ),
    "Binomial": (
        lambda: M.Binomial(40, 0.5),
        lambda d: d.rng.uniform(0.03, 0.97),
        lambda r, p, n: r.binomial(40, p, n),
    ),
    "Bernoulli": (
        lambda: M.Bernoulli(0.5),
        lambda d: d.rng.uniform(0.2, 0.8),
        lambda r, p, n: r.binomial(1, p, n),
    ),
}


def von_mises(draw):
    truth = draw.rng.uniform(-2, 2), draw.scale(2, 100)
    data = truth[0] + draw.rng.vonmises(0, truth[1], draw.rows())
    return judged(estimate.minimum_mmd(M.VonMises(0.0, 1.0), data), truth)


def correlated(draw, dim, count):
    """Gaussian rows with any outliers, and the mean and covariance of the others."""
    (origin, unit), shape = draw.place(dim), draw.shape(dim)
    data = origin + draw.with_outliers(draw.rng.normal(size=(count, dim))) @ shape * unit
    return data, origin, shape.T @ shape * np.outer(unit, unit)


def covariance_fit(data, contaminated):
    start = M.Gaussian(np.zeros(data.shape[1]), cov=np.eye(data.shape[1]))
    return estimate.minimum_mmd(start, data, contaminated=contaminated)


def full_covariance(draw):
    data, mean, cov = correlated(draw, 3, draw.rows())
    return judged(covariance_fit(data, draw.has_outliers), flat((mean, cov)))


def mixture(draw):
    (origin, unit), rng, count = draw.place(), draw.rng, draw.rows(80)
    stds, share = unit * draw.scale(0.6, 1.6, 2), rng.uniform(0.3, 0.7)
    means, labels = (
        origin + np.array([0, draw.scale(2.5, 6) * stds.sum()]),
        rng.random(count) > share,
    )
    data = draw.with_outliers(rng.normal(means[1 * labels], stds[1 * labels]))
    start = M.Mixture([M.Gaussian(0.0, std=1.0), M.Gaussian(1.0, std=1.0)])
    fit = estimate.minimum_mmd(start, data, contaminated=draw.has_outliers)
    order = np.argsort(np.argsort([P.mean for P in fit.model.components]))
    return judged(
        fit, np.r_[np.c_[means, stds][order].ravel(), np.array([share, 1 - share])[order]]
    )


def g_and_k_quantile(p, z, xp):
    return p[0] + xp.exp(p[1]) * (1 + 0.8 * xp.tanh(p[2] * z / 2)) * (1 + z**2) ** p[3] * z


def simulate_g_and_k(p, key):
    return g_and_k_quantile(p, jax.random.normal(key, dtype=p.dtype), jnp)


def g_and_k(draw):
    (origin, unit), rng = draw.place(), draw.rng
    truth = np.array([origin, np.log(unit), rng.uniform(-1, 1), rng.uniform(0, 0.5)])
    data = draw.with_outliers(g_and_k_quantile(truth, rng.normal(size=draw.rows(500)), np))
    start = M.Simulator(simulate_g_and_k, np.zeros(4))
    options = {"simulations": 32, "max_steps": 400, "contaminated": draw.has_outliers}
    fit = estimate.minimum_mmd(start, data, **options)
    return judged(fit, truth)


class Linear(NamedTuple):
    """Three correlated columns in any units, of which the last may be a rare indicator."""

    x: np.ndarray
    link: np.ndarray
    coefficients: np.ndarray
    is_spoiled: np.ndarray


def linear(draw, level, effect, group=None):
    """`group` bounds the rows of the indicator. It has no outliers, which it could not outvote."""
    rng, count = draw.rng, draw.rows()
    z, shape, (origin, unit) = rng.normal(size=(count, 3)), draw.shape(3), draw.place(3)
    effects, is_spoiled = effect * rng.normal(size=3), draw.spoiled(count)
    if group:
        z[:, 2] = np.arange(count) < int(draw.scale(*group))
        shape[:2, :2], shape[2], shape[:, 2], origin[2], unit[2] = draw.shape(2), 0, [0, 0, 1], 0, 1
        is_spoiled &= z[:, 2] == 0
    slopes = np.linalg.solve(shape * unit, effects)
    x = origin + z @ shape * unit
    return Linear(x, level + z @ effects, np.r_[level - origin @ slopes, slopes], is_spoiled)


def gaussian_responses(draw, group):
    origin, unit = draw.place()
    design = linear(draw, origin, unit * draw.scale(0.3, 100), group)
    far = design.is_spoiled * draw.scale(30, 1e3) * draw.scale(1, 2, len(design.x))
    return design, design.link + unit * (draw.rng.normal(size=len(far)) + far), unit


def plane(p, x):
    return M.Gaussian(p[0] + x @ p[1:4], std=jnp.exp(p[4]))


def regression(group, draw):
    design, y, std = gaussian_responses(draw, group)
    fit = estimate.regression(plane, np.zeros(5), design.x, y, contaminated=draw.has_outliers)
    entries = slice(3, 4) if group else slice(None)
    return judged(fit, np.r_[design.coefficients, np.log(std)][entries], entries)


def responses(family, draw, group):
    """A design, its responses, and the further arguments of `glm`."""
    if family == "gaussian":
        return *gaussian_responses(draw, group)[:2], {}
    rng, is_logit = draw.rng, family in ("logistic", "binomial", "beta")
    level = rng.uniform(-1, 1) if is_logit else np.log(draw.scale(2, 1e3))
    design, options = linear(draw, level, 0.5, group), {}
    count, mean = len(design.x), (special.expit if is_logit else np.exp)(design.link)
    if family == "logistic":
        return design, rng.binomial(1, mean), options
    if family == "binomial":
        options["trials"] = rng.integers(10, 200, count)
        y, far = rng.binomial(options["trials"], mean), 999
    elif family == "beta":
        precision = draw.scale(10, 1e3)
        y, far = rng.beta(precision * mean, precision * (1 - mean)), 9
    elif family == "poisson":
        options["offset"] = np.log(draw.scale(0.5, 8, count))
        y = rng.poisson(mean * np.exp(options["offset"]))
        far = (y + 10) * int(draw.scale(30, 1e3))
    else:
        shape = draw.scale(1, 1e4) if family == "gamma" else 1
        y, far = rng.gamma(shape, mean / shape), mean * draw.scale(1e4, 1e6)
    return design, np.where(design.is_spoiled, far, y), options


def is_separable(x, labels):
    """Whether maximum likelihood has no finite optimum."""
    signed = np.linalg.qr(np.c_[np.ones(len(x)), x - x.mean(axis=0)])[0] * (2 * labels - 1)[:, None]
    return optimize.linprog(-signed.sum(axis=0), -signed, 0 * labels, bounds=(-1, 1)).fun < -1e-6


def glm(family, group, draw):
    design, y, options = responses(family, draw, group)
    if family == "logistic" and is_separable(design.x, y):
        return None
    fit = estimate.glm(design.x, y, family, **options)
    entries = slice(3, 4) if group else slice(None)
    named = *fit.interval(0.95), fit.coefficients, fit.stderr
    low, high, found, errors = (np.array(list(each.values()))[entries] for each in named)
    truth = design.coefficients[entries]
    note = f"truth {truth}, found {found} ± {errors}"
    return Result(fit.converged, (low <= truth) & (truth <= high), note)


FAMILIES = ("gaussian", "logistic", "binomial", "poisson", "gamma", "exponential", "beta")
KINDS = {
    **{name: functools.partial(law, *parts) for name, parts in LAWS.items()},
    "VonMises": von_mises,
    "full covariance": full_covariance,
    "mixture": mixture,
    "g-and-k simulator": g_and_k,
    "regression": functools.partial(regression, None),
    "regression, rare level": functools.partial(regression, (1, 11)),
}
for name in FAMILIES:
    KINDS[f"glm {name}"] = functools.partial(glm, name, None)
    rare = (6, 21) if name == "logistic" else (1, 11)
    KINDS[f"glm {name}, rare level"] = functools.partial(glm, name, rare)
# An angle or a label cannot be far from the rest.
ONLY_CLEAN = ("VonMises", "glm logistic", "glm logistic, rare level")


def audit(kind, seeds, has_outliers, largest=10_000, verbose=False):
    """The results of the well-posed problems. An even seed runs in float32."""
    results = []
    for seed in seeds:
        draw = Draw(kind, seed, has_outliers, largest)
        with enable_x64(seed % 2 == 1), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if (result := KINDS[kind](draw=draw)) is None:
                continue
        if verbose and not (result.converged and result.covered.mean() >= 0.5):
            said = " ".join(str(warning.message) for warning in caught)
            print(f"  {kind}, seed {seed}, size {draw.size}: {result.note} {said}", flush=True)
        results.append(result)
    return results


def cells(results):
    """The fits that converged, the intervals that cover, and the same for the worst parameter."""
    covered = np.array([result.covered for result in results if result.converged] or [[np.nan]])
    converged = sum(result.converged for result in results)
    return f"{converged}/{len(results)} | {covered.mean():.0%} | {covered.mean(axis=0).min():.0%}"


def covariance_error(cov, truth):
    """The root mean square of the log ratio of the variances, over the principal directions."""
    units = np.outer(*[truth.diagonal() ** 0.5] * 2)
    inverse = np.linalg.inv(np.linalg.cholesky(truth / units))
    ratios = np.linalg.eigvalsh(inverse @ (np.asarray(cov, float) / units) @ inverse.T)
    return np.sqrt(np.mean(np.log(ratios) ** 2))


def against_peers(seeds):
    from sklearn.covariance import MinCovDet
    from sklearn.datasets import load_iris
    from sklearn.mixture import GaussianMixture

    print("| d | outliers | converged | our error | MinCovDet's |\n" + "| --- " * 5 + "|")
    for dim, has_outliers in ((d, flag) for d in (2, 5, 20) for flag in (False, True)):
        found = []
        for seed in seeds:
            data, _, cov = correlated(Draw("peers", seed, has_outliers), dim, 1000)
            fit, units = covariance_fit(data, has_outliers), data.std(axis=0)
            peer = MinCovDet(random_state=0).fit((data - data.mean(axis=0)) / units).covariance_
            estimates = fit.model.cov, peer * np.outer(units, units)
            found.append([fit.converged, *(covariance_error(each, cov) for each in estimates)])
        converged, ours, theirs = np.mean(found, axis=0)
        print(
            f"| {dim} | {has_outliers} | {converged:.0%} | {ours:.3f} | {theirs:.3f} |", flush=True
        )

    iris = load_iris().data
    em = GaussianMixture(3, n_init=10, random_state=0).fit(iris)
    fit = estimate.minimum_mmd(M.Mixture([M.Gaussian(np.zeros(4), cov=np.eye(4))] * 3), iris)
    means, errors = (
        np.array([P.mean for P in each.components]) for each in (fit.model, fit.stderr)
    )
    ours, theirs = np.argsort(means[:, 2]), np.argsort(em.means_[:, 2])
    gap = abs(means[ours] - em.means_[theirs]) / errors[ours]
    print(
        f"\niris: converged {fit.converged}, means within {gap.max():.1f} standard errors of EM's"
    )
    laws = [stats.multivariate_normal(P.mean, P.cov) for P in fit.model.components]
    score = np.log(np.array(fit.model.weights) @ [law.pdf(iris) for law in laws]).mean()
    print(f"mean log density {score:.3f}, and EM's {em.score(iris):.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", default=["*"], help="names, with * for a wildcard")
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=50, help="of seeds")
    parser.add_argument("--largest", type=int, default=10_000, help="the most rows")
    parser.add_argument("--verbose", action="store_true", help="show each failure")
    parser.add_argument("--peers", action="store_true", help="compare with scikit-learn instead")
    options = parser.parse_args()
    np.set_printoptions(precision=4, linewidth=1000)
    seeds = range(options.first, options.first + options.count)
    if options.peers:
        return against_peers(seeds)
    print("| kind |" + " converged | covered | worst |" * 2 + " time |\n" + "| --- " * 8 + "|")
    for kind in (k for pattern in options.kinds for k in fnmatch.filter(KINDS, pattern)):
        start, run = time.perf_counter(), functools.partial(audit, kind, seeds)
        clean = cells(run(False, options.largest, options.verbose))
        dirty = "| |" if kind in ONLY_CLEAN else cells(run(True, options.largest, options.verbose))
        print(f"| {kind} | {clean} | {dirty} | {time.perf_counter() - start:.0f} s |", flush=True)
        jax.clear_caches()  # the programs of all kinds would fill several gigabytes


if __name__ == "__main__":
    main()

"""Accuracy and calibration of Bayesian quadrature, and its time beside Emukit's."""

import argparse

import genz
import jax
import numpy as np
from integrands import INTEGRANDS, UNIT, Integrand
from scipy.stats import gmean, qmc
from timing import RACE_COLUMNS, header, machine, race, row

import kedict_jax as kd

TARGETED = [genz.oscillatory, genz.product_peak, genz.gaussian, genz.continuous]


def measure_of(case):
    name, (centre, variance) = case.law.dist.name, case.law.stats()
    ones, M = np.ones(case.dim), kd.measures
    return {
        "uniform": lambda: M.Uniform(*(end * ones for end in case.law.support())),
        "norm": lambda: M.Gaussian(0 * ones, std=1.0),
        "expon": lambda: M.Exponential(ones),
        "gamma": lambda: M.Gamma(centre**2 / variance * ones),
        "lognorm": lambda: M.LogNormal(0 * ones, std=1.0),
        "cauchy": lambda: M.Cauchy(0 * ones),
        "laplace": lambda: M.Laplace(0 * ones),
    }[name]()


def score(case, seeds):
    """Sobol's root mean squared error over ours, the share covered, and half-width over error."""
    n, P = 64 if case.dim == 1 else 128, measure_of(case)
    nodes = (case.law.ppf(qmc.Sobol(case.dim, seed=seed).random(n)) for seed in range(200))
    sobol = np.array([case.f(x).mean() - case.exact for x in nodes])
    posts = [kd.bq.integrate(case.f, P, n, key=seed, vectorized=True) for seed in range(seeds)]
    low, high = np.array([post.interval() for post in posts], float).T
    errors = np.abs([float(post.mean) - case.exact for post in posts]) + 1e-16 * abs(case.exact)
    gain = np.sqrt(np.mean(sobol**2) / np.mean(errors**2))
    return (
        gain,
        np.mean((low <= case.exact) & (case.exact <= high)),
        np.median((high - low) / 2 / errors),
    )


def broad(cases, seeds, each=False):
    score_table("integrands", cases, np.array([score(case, seeds) for case in cases]), each)


def score_table(title, cases, scores, each):
    """Rows by dimension, for the held-out cases and for all; with `each`, one for every case."""
    header(
        title, "count", "Sobol's error / ours", "worst", "covered", "least", "half-width / error"
    )
    groups = {f"d = {dim}": [case.dim == dim for case in cases] for dim in (1, 2, 8, 20)}
    groups |= {"held out": [case.held_out for case in cases], "all": [True] * len(cases)}
    groups |= {f"{c.name}, d = {c.dim}": [o is c for o in cases] for c in cases if each}
    for name, chosen in groups.items():
        if any(chosen):
            gain, covered, width = scores[chosen].T
            gains, shares = (gmean(gain), gain.min()), (covered.mean(), covered.min())
            cells = [f"{g:.3g}x" for g in gains] + [f"{s:.0%}" for s in shares]
            row(name, len(gain), *cells, f"{np.median(width):.1f}")


def trial(family, dim, seed):
    """Sobol's error, ours on the same nodes, and the half-width of our 95% interval."""
    rng = np.random.default_rng([seed, dim])
    f, exact = family(rng.uniform(1.5, 4.5, dim), rng.uniform(size=dim))
    x = qmc.Sobol(dim, seed=rng).random(64 * dim)
    post = kd.bq.from_data(kd.measures.Uniform(np.zeros(dim), 1.0), x, f(x))
    return abs(f(x).mean() - exact), abs(post.mean - exact), post.interval()[1] - post.mean


def summary(name, trials):
    sobol, error, half_width = np.array(trials).T
    gain, covered = gmean(sobol / error), np.mean(error <= half_width)
    row(name, len(error), f"{gain:.3g}x", f"{covered:.0%}", f"{np.median(half_width / error):.1f}")


def on_genz_families(seeds):
    header("family", "cases", "Sobol's error / ours", "covered at 95%", "half-width / error")
    results = {}
    for family in [*TARGETED, genz.discontinuous]:
        results[family] = [trial(family, dim, seed) for dim in (2, 4) for seed in range(seeds)]
        summary(family.__name__.replace("_", " "), results[family])
    summary("the first four", [t for family in TARGETED for t in results[family]])


def grid(n, dim, low=None):
    """About n levels, from `low` to 1 − `low` in each coordinate, or at the midpoints of cells."""
    side = round(n ** (1 / dim))
    low = 0.5 / side if low is None else low
    return np.stack(np.meshgrid(*[np.linspace(low, 1 - low, side)] * dim), -1).reshape(-1, dim)


def on_users_nodes():
    """The Genz families in d = 3 are held out."""
    rng = np.random.default_rng(0)
    designs = {
        "random": lambda n, dim: rng.random((n, dim)),
        "random, below the 80% quantile": lambda n, dim: 0.8 * rng.random((n, dim)),
        "grid of midpoints": grid,
        "grid from the 10% to the 90% quantile": lambda n, dim: grid(n, dim, 0.1),
    }
    cases = [case for case in INTEGRANDS if case.dim <= 2]
    for family in [*TARGETED, genz.discontinuous] * 3:
        f, exact = family(rng.uniform(1.5, 4.5, 3), rng.uniform(size=3))
        cases.append(Integrand(family.__name__, UNIT, 3, f, exact))

    def width(case, levels):
        x = case.law.ppf(levels)
        post = kd.bq.from_data(measure_of(case), x, case.f(x))
        return (post.interval()[1] - post.mean) / (abs(post.mean - case.exact) + 1e-16)

    header("nodes", "covered: d = 1", "d = 2", "d = 3, held out", "half-width / error")
    for name, design in designs.items():
        widths = np.array([[width(c, design(n, c.dim)) for n in (32, 128)] for c in cases])
        shares = [np.mean(widths[[c.dim == dim for c in cases]] >= 1) for dim in (1, 2, 3)]
        row(name, *(f"{share:.0%}" for share in shares), f"{np.median(widths):.1f}")


def speed():
    import emukit_peer  # only this table needs it

    f, _ = genz.product_peak(np.full(4, 3.0), np.full(4, 0.4))
    x = qmc.Sobol(4, seed=0).random(1024)
    y, box = f(x) / 1000, kd.measures.Uniform(np.zeros(4), 1.0)
    header(*RACE_COLUMNS)
    cells, _ = race(
        "`from_data`, ExpQuad, n = 1,024, d = 4",
        lambda: kd.bq.from_data(box, x, y, kd.kernels.ExpQuad()).mean,
        "Emukit",
        lambda: emukit_peer.fitted_integral(x, y),
        8,
        rtol=1e-3,
    )
    row(*cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--each", action="store_true", help="add a row for each integrand")
    parser.add_argument("--float32", action="store_true")
    machine()
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    broad(INTEGRANDS, options.seeds // 2, options.each)
    on_genz_families(options.seeds)
    on_users_nodes()
    speed()

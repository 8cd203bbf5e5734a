"""Quadrature past the dense limit: its time beside QMCPy's, and its accuracy and coverage."""

import argparse
import warnings

import jax
import numpy as np
from integrands import INTEGRANDS, keister
from quadrature import measure_of, score_table
from scipy.stats import qmc
from timing import RACE_COLUMNS, header, machine, race, row, seconds, show

import kedict_jax as kd

KEISTER = keister(3)


def ours(n):
    """Keister's integral has the weight exp(−‖x‖²), whose mass is π^(3/2)."""
    post = kd.bq.integrate(KEISTER.f, measure_of(KEISTER), n, vectorized=True)
    return np.pi**1.5 * float(post.mean)


def speed(n=2**17):
    import qmcpy  # only this table needs it

    def peer():
        integrand = qmcpy.Keister(qmcpy.Lattice(3, seed=0))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it stops at n_limit, as it is meant to
            return qmcpy.CubBayesLatticeG(integrand, 1e-14, n_init=n, n_limit=n).integrate()[0]

    header(*RACE_COLUMNS, "our error")
    work = "Keister, d = 3, 2¹⁷ nodes"
    cells, _ = race(work, lambda: ours(n), "QMCPy's `CubBayesLatticeG`", peer, 1, 0, 1e-6)
    error = abs(ours(n) - np.pi**1.5 * KEISTER.exact)
    assert error < 1e-6
    row(*cells, f"{error:.0e}")


def growth():
    header("Keister, d = 3: nodes", "time", "error")
    for n in (10**4, 10**5, 10**6, 2**22):
        duration, mean = seconds(lambda n=n: ours(n))
        row(f"{n:,}", show(duration), f"{abs(mean - np.pi**1.5 * KEISTER.exact):.0e}")


def score(case, n, seeds):
    """Sobol's root mean squared error over ours, the share covered, and half-width over error."""
    P = measure_of(case)
    posts = [kd.bq.integrate(case.f, P, n, key=seed, vectorized=True) for seed in range(seeds)]
    if case.dim <= 3:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # n may be no power of two
            cubes = [qmc.Sobol(case.dim, bits=52, seed=seed).random(n) for seed in range(4 * seeds)]
        averages = [case.f(case.law.ppf(u)).mean() for u in cubes]
    else:  # our nodes are scrambled Sobol points, so the same ones make the fairest comparison
        averages = [np.mean(np.asarray(post.values, float)) for post in posts]
    low, high = np.array([post.interval() for post in posts], float).T
    sobol, errors = (
        abs(np.array(means, float) - case.exact)
        + np.finfo(posts[0].mean.dtype).eps * abs(case.exact)
        for means in (averages, [post.mean for post in posts])
    )
    covered = np.mean((low <= case.exact) & (case.exact <= high))
    return (
        np.sqrt(np.mean(sobol**2) / np.mean(errors**2)),
        covered,
        np.median((high - low) / 2 / errors),
    )


def coverage(cases, n, seeds, each):
    scores = np.array([score(case, n, seeds) for case in cases])
    score_table(f"integrands, n = {n:,}", cases, scores, each)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--n", type=int, default=2**14, help="the nodes in the coverage table")
    parser.add_argument("--each", action="store_true", help="add a row for each integrand")
    parser.add_argument("--float32", action="store_true", help="in the coverage table")
    options = parser.parse_args()
    machine()
    speed()
    growth()
    jax.config.update("jax_enable_x64", not options.float32)
    coverage(INTEGRANDS, options.n, options.seeds, options.each)

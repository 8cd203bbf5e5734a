"""Accuracy and calibration of `bq.from_data` on the Genz families, and its time beside Emukit's."""

import argparse

import emukit_peer
import genz
import numpy as np
from scipy.stats import gmean, qmc
from timing import RACE_COLUMNS, header, machine, race, row

import kedict_jax as kd

TARGETED = [genz.oscillatory, genz.product_peak, genz.gaussian, genz.continuous]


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


def accuracy(seeds):
    header("family", "cases", "Sobol's error / ours", "covered at 95%", "half-width / error")
    results = {}
    for family in [*TARGETED, genz.discontinuous]:
        results[family] = [trial(family, dim, seed) for dim in (2, 4) for seed in range(seeds)]
        summary(family.__name__.replace("_", " "), results[family])
    summary("the first four", [t for family in TARGETED for t in results[family]])


def speed():
    f, _ = genz.product_peak(np.full(4, 3.0), np.full(4, 0.4))
    x = qmc.Sobol(4, seed=0).random(1024)
    y, box = f(x) / 1000, kd.measures.Uniform(np.zeros(4), 1.0)
    header(*RACE_COLUMNS)
    cells, _ = race(
        "`from_data`, ExpQuad, n = 1,024, d = 4",
        lambda: kd.bq.from_data(box, x, y, kd.kernels.ExpQuad()).mean,
        "Emukit",
        lambda: emukit_peer.fitted_integral(x, y),
        3,
        rtol=1e-3,
    )
    row(*cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    machine()
    accuracy(parser.parse_args().seeds)
    speed()

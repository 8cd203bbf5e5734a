"""The level and power of the two-sample test, beside hyppo's MMD and SciPy's permutation test.

Every test sees the same samples, and rejects at p <= 0.05. hyppo runs as it does by default: one
Gaussian kernel of the median bandwidth, with a chi-squared approximation to the null. SciPy
permutes the energy distance. Ours is in float32, and like SciPy takes 199 permutations.
"""

import jax
import numpy as np
from hyppo.ksample import MMD
from scipy import spatial, stats
from timing import header, machine, row, seconds, show

import kedict_jax as kd

SIZE, PERMUTATIONS = 100, 199
NULL_RUNS, POWER_RUNS = 400, 100


def normal(rng, dim=1):
    return rng.normal(size=(SIZE, dim))


def blobs(rng, std):
    return 10 * rng.integers(3, size=(SIZE, 2)) + std * normal(rng, 2)


NULLS = {
    "normal": lambda rng: (normal(rng), normal(rng)),
    "Poisson(1), with ties": lambda rng: rng.poisson(1, (2, SIZE, 1)).astype(float),
    "Cauchy, d = 5": lambda rng: rng.standard_cauchy((2, SIZE, 5)),
}
ALTERNATIVES = {
    "mean 0.4": lambda rng: (normal(rng), normal(rng) + 0.4),
    "std 1.5": lambda rng: (normal(rng), 1.5 * normal(rng)),
    "mean 0.15, d = 20": lambda rng: (normal(rng, 20), normal(rng, 20) + 0.15),
    "rounded to halves": lambda rng: (normal(rng), np.round(2 * normal(rng)) / 2),
    "nine blobs, std 0.5 and 1": lambda rng: (blobs(rng, 0.5), blobs(rng, 1)),
    "mean 0.6, beside noise in units of 1,000": lambda rng: (
        normal(rng, 2) * [1, 1000],
        normal(rng, 2) * [1, 1000] + [0.6, 0],
    ),
}


def ours(x, y, seed):
    with jax.enable_x64(False):
        return float(kd.gof.two_sample_test(x, y, key=seed, replicates=PERMUTATIONS).p_value)


def hyppo_mmd(x, y, seed):
    return MMD().test(x, y).pvalue


def scipy_energy(x, y, seed):
    distances = spatial.distance.squareform(spatial.distance.pdist(np.vstack([x, y])))

    def energy(first, second, axis):
        signs = np.full((*first.shape[:-1], 2 * SIZE), -1.0)
        np.put_along_axis(signs, first.astype(int), 1.0, axis=-1)
        return -np.sum(signs @ distances * signs, axis=-1)

    rows = np.arange(2 * SIZE).reshape(2, SIZE)
    options = {"n_resamples": PERMUTATIONS, "alternative": "greater", "rng": seed}
    return stats.permutation_test(rows, energy, vectorized=True, **options).pvalue


TESTS = {"ours": ours, "hyppo MMD": hyppo_mmd, "SciPy, energy": scipy_energy}


def rejections(test, samples):
    return np.mean([test(x, y, seed) < 0.0501 for seed, (x, y) in enumerate(samples)])


def main():
    machine()
    rng = np.random.default_rng(0)
    header(f"{SIZE} points each", "runs", *TESTS)
    pair = NULLS["normal"](rng)
    for name in ("first call", "later call"):
        row(name, 1, *(show(seconds(lambda t=t: t(*pair, 1))[0]) for t in TESTS.values()))
    for kind, cases, runs in (("level", NULLS, NULL_RUNS), ("power", ALTERNATIVES, POWER_RUNS)):
        for name, draw in cases.items():
            samples = [draw(rng) for _ in range(runs)]
            row(f"{kind}: {name}", runs, *(f"{rejections(t, samples):.3f}" for t in TESTS.values()))


if __name__ == "__main__":
    main()

"""Exact MMDs of large samples, by a scan or by features. `--plot` draws docs/fast_sums.png."""

import argparse
import functools
from pathlib import Path

import numpy as np
from timing import RACE_COLUMNS, header, machine, race, row, seconds, show, warm

import kedict_jax as kd
from kedict_jax import kernels

MILLION = 10**6


class DenseMatern(kernels.Matern):
    """A subclass might change the values, so it takes the dense sum."""


def keister(x, y):
    def f(z):
        return np.pi**1.5 * np.cos(np.linalg.norm(z, axis=1) / np.sqrt(2))

    P = kd.measures.Gaussian(np.zeros(3), std=1.0)
    return kd.bq.integrate(f, P, len(x) + len(y), vectorized=True).mean


# For the plot: a label, the call on two samples, their dimension, and the most points in all.
PATHS = [
    ("dense: Matérn 5/2, d = 1", functools.partial(kd.mmd2, DenseMatern(2.5, 0.5)), 1, 10**5),
    ("scan: Matérn 5/2, d = 1", functools.partial(kd.mmd2, kernels.Matern(2.5, 0.5)), 1, 10**7),
    ("scan: Energy, d = 1", functools.partial(kd.mmd2, kernels.Energy()), 1, 10**7),
    ("features: cubic, d = 3", functools.partial(kd.mmd2, kernels.Polynomial(3)), 3, 10**7),
    ("grid: ExpQuad, d = 2", functools.partial(kd.mmd2, kernels.ExpQuad(), tol=1e-10), 2, 10**7),
    ("lattice: Keister's integral, d = 3", keister, 3, 10**7),
]


def samples(n, dim=1):
    """Two samples of n points in all."""
    x, y = np.random.default_rng(0).normal(size=(2, n // 2, dim))
    return x, 1.1 * y + 0.1


def pooled(x, y):
    return np.vstack([x, y]), np.repeat([1 / len(x), -1 / len(y)], [len(x), len(y)])


def matern_by_cumulative_sums(x, y, lengthscale):
    """The squared MMD under Matérn 5/2. The terms cancel, so they are taken in long doubles."""
    points, weights = pooled(x, y)
    order = np.argsort(points[:, 0])
    u, w = points[order, 0].astype(np.longdouble) * np.sqrt(5) / lengthscale, weights[order]
    a, b, c = (np.cumsum(term := w * np.exp(u) * u**j) - term / 2 for j in range(3))
    return float(
        2 * np.sum(w * np.exp(-u) * ((1 + u + u * u / 3) * a - (1 + 2 * u / 3) * b + c / 3))
    )


def against_a_sort():
    x, y = samples(MILLION)
    k, points = kernels.Matern(2.5, 0.5), np.append(x, y)
    first, value = seconds(lambda: kd.mmd2(k, x, y))
    np.testing.assert_allclose(value, matern_by_cumulative_sums(x, y, 0.5), rtol=1e-9)
    ours, sort = warm(lambda: kd.mmd2(k, x, y)), warm(lambda: np.argsort(points, kind="stable"))
    target = "at most 3" + ("" if ours <= 3 * sort else ", missed")
    header("work", "NumPy's stable argsort", "ours", "ours over it", "target", "first call")
    work = "Matérn 5/2 MMD², 1,000,000 points on the line"
    row(work, show(sort), show(ours), f"{ours / sort:.1f}", target, show(first))


def against_dcor():
    """`energy_distance` is quadratic. dcor's O(n log n) methods are for the distance covariance.

    That of the pooled points with their labels is an eighth of the energy distance of two halves.
    """
    import dcor

    x, y = samples(10_000)
    ours = functools.partial(kd.mmd2, kernels.Energy(), x, y)
    peer = functools.partial(dcor.energy_distance, x, y)
    row(*race("energy distance, 10,000 points", ours, "dcor, `energy_distance`", peer, 1)[0])

    x, y = samples(MILLION)
    points, labels = np.append(x, y), np.repeat([0.0, 1.0], len(x))

    def by(method, step=1):
        return 8 * dcor.distance_covariance_sqr(points[::step], labels[::step], method=method)

    def on_a_tenth(method):
        by(method, 1000)  # compiles it
        return seconds(lambda: by(method, 10))[0]

    method = min(("avl", "mergesort"), key=on_a_tenth)
    ours, name = functools.partial(kd.mmd2, kernels.Energy(), x, y), f"dcor, covariance by {method}"
    row(*race("energy distance, 1,000,000 points", ours, name, lambda: by(method), 1, 1e-7)[0])


def against_moments():
    x, y = samples(MILLION, 3)
    points, weights = pooled(x, y)

    def by_moments():
        z = np.column_stack([np.ones(len(points)), points])
        return sum(np.sum(((z.T * (weights * column)) @ z) ** 2) for column in z.T)

    ours = functools.partial(kd.mmd2, kernels.Polynomial(3), x, y)
    row(*race("cubic MMD², 1,000,000 x 3", ours, "NumPy, third moments", by_moments, 1)[0])


def plot():
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 4.8), layout="constrained")
    for label, call, dim, most in PATHS:
        sizes = [10**power for power in range(3, 8) if 10**power <= most]
        times = []
        for n in sizes:
            run = functools.partial(call, *samples(n, dim))
            seconds(run)
            times.append(warm(run, budget=0.2))
        print(label, *map(show, times), sep=" | ", flush=True)
        ax.loglog(sizes, times, "o-", label=label)
    ax.set(xlabel="points in all", ylabel="seconds", title="MMD² or integral, warm, in float64")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2)
    figure.savefig(Path(__file__).parents[1] / "docs" / "fast_sums.png", dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", action="store_true", help="plot time against n for each path")
    wants_plot = parser.parse_args().plot
    machine()
    if wants_plot:
        plot()
    else:
        against_a_sort()
        header(*RACE_COLUMNS)
        against_dcor()
        against_moments()

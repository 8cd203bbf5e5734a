"""Sobol indices and predictions at uncertain inputs, beside sampling from the same model."""

import sys

import jax
import numpy as np
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as sampling
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk
from timing import header, machine, row, seconds, show, warm

import kedict_jax as kd
from kedict_jax import kernels, measures

TOLERANCE, SEEDS = 1e-3, range(1000, 1003)
LOWER = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
UPPER = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])


def borehole(u):
    rw, r, Tu, Hu, Tl, Hl, L, Kw = (LOWER + (UPPER - LOWER) * u).T
    ratio = np.log(r / rw)
    return 2 * np.pi * Tu * (Hu - Hl) / (ratio * (1 + 2 * L * Tu / (ratio * rw**2 * Kw) + Tu / Tl))


def emulator(kernel, x, y, alpha):
    return GaussianProcessRegressor(kernel, alpha=alpha, normalize_y=True, optimizer=None).fit(x, y)


def first_to_reach(error_at, sizes):
    """The time and size of the first run whose error, in the median over seeds, is small enough."""
    for size in sizes:
        times, errors = np.transpose([seconds(lambda s=s, n=size: error_at(n, s)) for s in SEEDS])
        if np.median(errors) <= TOLERANCE:
            return np.median(times), size
    raise AssertionError("sampling does not converge to our result")


def indices(name, kernel):
    x = stats.qmc.Sobol(8, seed=1000).random(256)
    model, cube = emulator(kernel, x, borehole(x), 1e-8), measures.Uniform(np.zeros(8), 1)
    first, found = seconds(lambda: kd.gp.from_model(model).sobol(cube))
    process, problem = kd.gp.from_model(model), {"num_vars": 8, "names": list("abcdefgh")}
    problem["bounds"] = [[0, 1]] * 8

    def error_at(size, seed):
        values = model.predict(sampling.sample(problem, size, calc_second_order=False, seed=seed))
        # Two resamples are the fewest that it takes, and we do not need its intervals.
        theirs = analysis.analyze(problem, values, calc_second_order=False, num_resamples=2)
        return max(abs(theirs["S1"] - found.first).max(), abs(theirs["ST"] - found.total).max())

    ours, (peer, size) = (
        warm(lambda: process.sobol(cube)),
        first_to_reach(error_at, 2 ** np.arange(9, 17)),
    )
    report(
        f"Sobol indices, {name}, n = 256, d = 8", f"SALib, {10 * size:,} points", peer, ours, first
    )


def uncertain_inputs(count=1000, sampled=10):
    """The peer's time is that for the first few inputs, scaled to all of them."""
    rng = np.random.default_rng(1000)
    x, centres, std = rng.random((100, 4)), rng.uniform(0.2, 0.8, (count, 4)), 0.1
    y = 2 + np.sin(4 * x[:, 0]) * x[:, 1] + np.cos(3 * x[:, 2] * x[:, 3])
    model = emulator(sk.RBF([0.5, 0.8, 0.6, 0.7]), x, y, 1e-4)
    process = kd.gp.from_model(model)
    moments = jax.jit(jax.vmap(lambda c: process.predict_uncertain(measures.Gaussian(c, std=std))))
    first, found = seconds(lambda: moments(centres))
    ours, means, stds = warm(lambda: moments(centres)), np.array(found.mean), np.array(found.std)

    def error_at(draw, size, seed, inputs):
        """Of the mean and the standard deviation, beside the latter."""
        errors = []
        for i in range(inputs):
            mean, spread = model.predict(centres[i] + std * draw(size, seed + 10 * i), True)
            total = np.sqrt(mean.var() + np.mean(spread**2))
            errors.append(max(abs(mean.mean() - means[i]), abs(total - stds[i])) / stds[i])
        return np.median(errors)

    def random(size, seed):
        return np.random.default_rng(seed).normal(size=(size, 4))

    def scrambled(size, seed):
        return stats.qmc.MultivariateNormalQMC(np.zeros(4), seed=seed).random(size)

    for name, draw, inputs, sizes in (
        ("Monte Carlo", random, 1, 2 ** np.arange(16, 22)),
        ("scrambled Sobol", scrambled, sampled, 2 ** np.arange(8, 16)),
    ):
        peer, size = first_to_reach(lambda n, s, d=draw, m=inputs: error_at(d, int(n), s, m), sizes)
        work = f"{count:,} uncertain inputs, RBF, n = 100, d = 4"
        report(work, f"{name}, {size:,} points each", peer * count / inputs, ours, first)


def report(work, peer, peer_time, ours, first):
    row(work, peer, show(peer_time), show(ours), f"{peer_time / ours:.3g}x", show(first))


def peak_memory(name):
    """What the program of a call holds beside its arguments, by XLA's own count."""
    k = {"RBF": kernels.ExpQuad(0.5), "Matérn": kernels.Matern(2.5, 0.5)}[name]
    x = np.random.default_rng(1000).random((2000, 4))
    process = kd.gp.condition(k, x, x.sum(axis=1), 0.01)
    calls = (
        lambda p: p.sobol(measures.Uniform(np.zeros(4), 1)),
        lambda p: p.predict_uncertain(measures.Gaussian(np.full(4, 0.5), std=0.1)),
    )
    programs = [jax.jit(call).lower(process).compile() for call in calls]
    sizes = [program.memory_analysis().temp_size_in_bytes for program in programs]
    row(name, *(f"{size / 2**20:,.0f} MiB" for size in sizes))


if __name__ == "__main__":
    machine()
    header("work", "peer", "peer's time", "ours", "ratio", "first call")
    lengthscales = [1.5, 20, 20, 5, 20, 5, 3, 6]
    indices("RBF", 10 * sk.RBF(lengthscales))
    uncertain_inputs()
    if "--quick" not in sys.argv:
        indices("Matérn 5/2", 10 * sk.Matern(2 * np.array(lengthscales), nu=2.5))
        header("memory at n = 2,000, d = 4", "sobol", "predict_uncertain")
        peak_memory("RBF")
        peak_memory("Matérn")

"""Minimum-MMD fits and Stein thinning: robustness, time beside peers, and growth with n."""

from functools import partial

import jax
import numpy as np
from regmmd import MMDEstimator
from stein_thinning.thinning import thin
from timing import RACE_COLUMNS, header, machine, race, row, seconds, show, warm

import kedict_jax as kd

START = kd.measures.Gaussian(0.5, std=1.5)
ACCURACY = 0.015  # a third of the standard error


def robustness(runs=200, n=500):
    """The bias of the mean and the std, and how often their 95% intervals cover."""
    header("outliers", "estimator", "bias of mean, std", "their spread", "covered")
    for share, distance in ((0, 0), (0.1, 3), (0.2, 3), (0.1, 20), (0.2, 20)):
        rng = np.random.default_rng(0)
        samples = rng.normal(size=(runs, n)) + distance * (rng.uniform(size=(runs, n)) < share)
        label = f"{share:.0%} at {distance}" if share else "none"
        for name, contaminated in (("plain", False), ("contaminated", True)):
            fits = [kd.estimate.minimum_mmd(START, y, contaminated=contaminated) for y in samples]
            found = np.array([jax.tree.leaves((fit.model, fit.interval())) for fit in fits])
            errors, low, high = (found.reshape(runs, 3, 2) - [0, 1]).swapaxes(0, 1)
            covered = np.mean((low <= 0) & (high >= 0), axis=0)
            cells = "{:.3f}, {:.3f}", "{:.3f}, {:.3f}", "{:.0%}, {:.0%}"
            figures = errors.mean(axis=0), errors.std(axis=0), covered
            row(label, name, *(c.format(*f) for c, f in zip(cells, figures, strict=True)))


def sample_based(data, steps, seed):
    """regmmd's Gaussian kernel is exp(−r²/h²), so h = √2 is lengthscale 1.

    With a step size of 1 its error stays above 0.02.
    """
    solver = {"burnin": steps // 2, "n_step": steps, "stepsize": 0.1, "epsilon": 1e-4}
    estimator = MMDEstimator("gaussian", bandwidth=2**0.5, solver=solver, random_state=seed)
    return estimator.fit(data)["estimator"]


def fit_race(n=500):
    """The peer gets the fewest steps at which its median error is within ACCURACY."""
    data = np.random.default_rng(0).normal(size=n)

    def fit(data):
        found = kd.estimate.minimum_mmd(START, data, kd.kernels.ExpQuad(1.0))
        return (found.model.mean, found.model.std), found.stderr

    def ours():
        return np.array(fit(data)[0])

    optimum = ours()
    jax.clear_caches()
    for steps in 10 * 2 ** np.arange(7):
        errors = [np.abs(sample_based(data, int(steps), s) - optimum).max() for s in range(3)]
        if np.median(errors) <= ACCURACY:
            break
    else:
        raise RuntimeError(f"regmmd's error is still {np.median(errors):.3f}")
    peer = partial(sample_based, data, int(steps), 0)
    work = f"Gaussian fit to ±{ACCURACY}, n = {n}"
    row(*race(work, ours, f"regmmd, {steps} steps", peer, 12, atol=3 * ACCURACY)[0])
    whole = partial(jax.jit(fit), data)
    row(
        *race(
            "the same inside `jax.jit`", lambda: whole()[0], "regmmd", peer, 20, atol=3 * ACCURACY
        )[0]
    )


def thinning_race():
    x = np.random.default_rng(0).normal(size=(100_000, 4))
    ours, peer = partial(kd.select.stein_thin, x, -x, 100), partial(thin, x, -x, 100)
    row(*race("`stein_thin`, 100 of 100,000 x 4", ours, "stein-thinning", peer, 20, rtol=0)[0])


def growth():
    header("n", "fit with standard errors", "steps", "first call")
    for n in (100_000, 300_000, 1_000_000):
        fit = partial(kd.estimate.minimum_mmd, START, np.random.default_rng(0).normal(size=n))
        first, result = seconds(fit)
        row(f"{n:,}", show(warm(fit)), result.steps, show(first))


if __name__ == "__main__":
    machine()
    robustness()
    header(*RACE_COLUMNS)
    fit_race()
    thinning_race()
    growth()

"""Ordinary calls, each timed in turns with a yardstick after a check of its result."""

from functools import partial

import jax
import numpy as np
import scipy.linalg
import statsmodels.api as sm
from timing import header, in_turns, machine, row, seconds, show, warm

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

RNG = np.random.default_rng(0)


def compare(work, ours, name, yardstick, check, target):
    first, result = seconds(ours)
    check(result)
    our_time, its_time = in_turns([ours, yardstick], 3)
    ratio = our_time / its_time
    verdict = f"at most {target}" + ", missed" * int(ratio > target)
    row(work, show(our_time), name, show(its_time), f"{ratio:.1f}", verdict, show(first))


def coefficients(fit):
    return np.array(list(fit.coefficients.values()))


def agrees_with(peer, fit):
    """Two estimators of the same coefficients differ by less than a few standard errors."""
    assert fit.converged
    np.testing.assert_array_less(np.abs(coefficients(fit) - peer.params), 4 * peer.bse)


def table(family, n):
    x = RNG.normal(size=(n, 5))
    mean = np.exp(2 + x.mean(1))
    responses = {
        "gaussian": lambda: x.sum(1) + RNG.standard_t(3, n),
        "poisson": lambda: RNG.poisson(mean),
        "gamma": lambda: RNG.gamma(3, mean / 3),
        "logistic": lambda: RNG.binomial(1, mean / (mean + 7)),
    }
    return x, responses[family]()


def linear_models():
    families = sm.families
    peers = {
        "gaussian": (1000, "RLM", partial(sm.RLM, M=sm.robust.norms.TukeyBiweight())),
        "poisson": (10_000, "GLM", partial(sm.GLM, family=families.Poisson())),
        "gamma": (10_000, "GLM", partial(sm.GLM, family=families.Gamma(families.links.Log()))),
        "logistic": (10_000, "GLM", partial(sm.GLM, family=families.Binomial())),
    }
    for family, (n, name, model) in peers.items():
        x, y = table(family, n)

        def peer(model=model, x=x, y=y):
            return model(y, sm.add_constant(x)).fit()

        work, ours = f"`glm`, {family}, {n:,} x 5", partial(kd.estimate.glm, x, y, family)
        check, target = partial(agrees_with, peer()), 8 if name == "RLM" else 40
        compare(work, ours, f"statsmodels' {name}", peer, check, target)


def integrals():
    P = M.Gaussian(np.zeros(3), std=1.0)
    factor = partial(scipy.linalg.cholesky, np.eye(2000) + 1, check_finite=False)

    def f(x):
        return np.cos(x.sum(1) / 3**0.5)

    def check(post):
        assert abs(post.mean - np.exp(-0.5)) < min(4 * post.std, 0.01)

    for n, target in ((64, 3), (1000, 30)):
        ours = partial(kd.bq.integrate, f, P, n=n, vectorized=True)
        work = f"`bq.integrate`, n = {n:,}, d = 3"
        compare(work, ours, "Cholesky, order 2,000", factor, check, target)


def ten_points():
    k, P = K.ExpQuad(0.5), M.Gaussian(np.zeros(4), std=1.0)
    x = jax.numpy.asarray(RNG.normal(size=(10, 4)))

    @jax.jit
    def formula(length, mean, std, x):
        variance = length**2 + std**2
        return (length / variance**0.5 * jax.numpy.exp(-((x - mean) ** 2) / (2 * variance))).prod(1)

    bare = partial(formula, k.lengthscale, P.mean, P.std, x)
    check = partial(np.testing.assert_allclose, desired=bare(), rtol=1e-12)
    ours = partial(kd.kernel_mean, k, P, x)
    compare("`kernel_mean` at ten points", ours, "its formula under `jit`", bare, check, 8)


def growth():
    header("Poisson `glm`: rows", "time", "for each row")
    for n in (10_000, 100_000, 1_000_000):
        fit = partial(kd.estimate.glm, *table("poisson", n), "poisson")
        np.testing.assert_allclose(coefficients(fit())[1:], 0.2, atol=0.02)
        time = warm(fit)
        row(f"{n:,}", show(time), show(time / n))


def compiling():
    P, x = M.Uniform(np.zeros(2), 1.0), RNG.random((64, 2))
    integral = jax.jit(lambda y: kd.bq.from_data(P, x, y).mean)
    first, mean = seconds(partial(integral, np.exp(x.sum(1))))
    np.testing.assert_allclose(mean, (np.e - 1) ** 2, rtol=1e-4)
    print(f"\nThe first call of `jit(bq.from_data)` with no kernel takes {show(first)}.")


if __name__ == "__main__":
    machine()
    header("work", "ours", "yardstick", "its time", "ours over it", "target", "first call")
    linear_models()
    integrals()
    ten_points()
    growth()
    compiling()

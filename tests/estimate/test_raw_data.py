"""Fits with no good start, in any units, and under contamination."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import pdist

from kedict_jax import estimate
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.runtime.releases import enable_x64

RNG = np.random.default_rng(5)
NOISE, T = RNG.normal(size=120), np.arange(120.0)
NORMAL = M.Gaussian(0.0, std=1.0)
START = {"a": 0.0, "b": 0.0, "log_std": 0.0}


def line(p, x):
    return M.Gaussian(p["a"] + p["b"] * x, std=jnp.exp(p["log_std"]))


@pytest.mark.parametrize("x64", [True, False])
def test_a_regression_ignores_units_and_origins(x64):
    y = 0.1 * T + NOISE + 30 * (T % 10 == 0)
    units = [(0, 1, 0, 1), (1871, 1, 900, 150), (1.7e9, 86400, 0, 1e6), (0, 1e-6, 1e-3, 1e-6)]
    found = []
    with enable_x64(x64):
        for x0, dx, y0, dy in [*units, (-60e5, 1e5, -6e8, 1e8), (0, 1, 1e7, 1)]:
            fit = estimate.regression(line, START, x0 + dx * T, y0 + dy * y)
            assert fit.converged and fit.model["b"].dtype == ("f8" if x64 else "f4")
            slopes = np.array([fit.model["b"], fit.stderr["b"]], float) * dx / dy
            found.append([*slopes, np.exp(float(fit.model["log_std"])) / dy])
    assert found[0][0] == pytest.approx(np.polyfit(T, 0.1 * T + NOISE, 1)[0], abs=0.004)
    assert_allclose(found, [found[0]] * len(found), rtol=1e-2)


@pytest.mark.parametrize("share", [0.1, 0.3])
def test_remote_covariates_do_not_tilt_a_line(share):
    x = RNG.normal(size=120)
    y, bad = 2 * x + 0.3 * NOISE, 120 * share > T
    x, y = np.where(bad, 12 + x / 3, x), np.where(bad, -5 + NOISE, y)
    fit = estimate.regression(line, START, x, y, contaminated=True)
    assert fit.model["b"] == pytest.approx(2, abs=0.15)
    assert fit.inlier_share == pytest.approx(1 - share, abs=0.06)


def test_a_cluster_among_ordinary_covariates_does_not_tilt_a_line():
    fit = estimate.regression(line, START, T, T / 12 + 0.3 * NOISE - 12 * (T > 84))
    assert fit.model["b"] == pytest.approx(1 / 12, abs=0.005)


def test_a_fitted_share_matches_scipy_and_its_intervals_cover():
    samples = np.random.default_rng(1).normal(size=(100, 120)) + 30 * (T < 24)

    def loss(t):
        std = np.exp(t[1])
        pull = np.sqrt(2 * np.pi) * stats.norm.pdf(samples[0], t[0], np.hypot(1, std)).mean()
        return t[2] ** 2 / np.sqrt(1 + 2 * std**2) - 2 * t[2] * pull

    fits = [estimate.minimum_mmd(NORMAL, y, K.ExpQuad(1.0), contaminated=True) for y in samples]
    found = fits[0].model.mean, np.log(fits[0].model.std), fits[0].inlier_share
    assert_allclose(found, optimize.minimize(loss, [0, 0, 1], tol=1e-9).x, atol=1e-4)
    ends = np.array([jax.tree.leaves(fit.interval()) for fit in fits]).reshape(-1, 2, 2)
    assert np.all(np.mean((ends[:, 0] < [0, 1]) & (ends[:, 1] > [0, 1]), axis=0) >= 0.9)


def test_equal_components_part_and_keep_their_order():
    data = 5e3 + 100 * (NOISE + np.repeat([0, 6, 14], 40))
    for means in ([0.0, 0.0, 0.0], [2.0, 0.0, 1.0]):
        start = M.Mixture([M.Gaussian(mean, std=1.0) for mean in means])
        fit = estimate.minimum_mmd(start, data, stderr=False)
        found = np.array([P.mean for P in fit.model.components])
        assert_allclose(np.sort(found), data.reshape(3, 40).mean(axis=1), atol=40)


@pytest.mark.parametrize(("mean", "std"), [(170, 8), (-3e6, 1e5), (1e-2, 1e-4)])
def test_simulators_and_built_models_reach_the_data(mean, std):
    data = mean + std * NOISE
    exact = estimate.minimum_mmd(NORMAL, data, stderr=False).model
    built = estimate.minimum_mmd(np.zeros(2), data, build=gaussian, stderr=False)
    model = M.Simulator(simulate, np.zeros(2))
    simulated = estimate.minimum_mmd(model, data, simulations=32, max_steps=300, stderr=False)
    for found, error in ((built.model, 1e-4), (simulated.model.params, 0.08)):
        assert_allclose([found[0], np.exp(found[1])], [exact.mean, exact.std], 0, error * std)


def gaussian(p):
    return M.Gaussian(p[0], std=jnp.exp(p[1]))


def simulate(p, key):
    return p[0] + jnp.exp(p[1]) * jax.random.normal(key)


def test_the_median_heuristic_survives_ties_codes_and_constant_columns():
    rounded = np.repeat([-1, 0, 1, 99], [10, 60, 10, 20])
    assert estimate.median_lengthscale(rounded) == 1
    assert estimate.minimum_mmd(NORMAL, rounded).model.mean == pytest.approx(0, abs=1e-3)
    sparse = np.exp(NOISE[:80]) * (T[:80] < 16)
    assert 0.1 < estimate.median_lengthscale(sparse) < 2
    lengths = estimate.median_lengthscale(np.c_[np.full(80, 7.0), NOISE[:80]])
    assert lengths[1] == pytest.approx(np.median(pdist(NOISE[:80, None])))


def test_rows_outside_the_support_are_outliers():
    model, data = M.LogNormal(0.0, std=1.0), np.exp(3 + NOISE)
    fits = [estimate.minimum_mmd(model, np.r_[bad, data[2:]]) for bad in ([0, -1], [1e-30, 1e-31])]
    assert_allclose(jax.tree.leaves(fits[0].model), jax.tree.leaves(fits[1].model), rtol=1e-5)
    with pytest.raises(ValueError, match="needs positive data"):
        estimate.minimum_mmd(model, -data)


def test_a_doubtful_fit_says_why():
    def check(cause, *args, **options):
        with pytest.warns(RuntimeWarning, match=cause) as said:
            assert not estimate.minimum_mmd(*args, **options).converged
        assert said[0].filename == __file__

    k = K.ExpQuad(1.0)
    check("still moving", NORMAL, NOISE + 1, k, max_steps=1)
    check("far from the data", NORMAL, NOISE + 1e3, k, fixed=["mean", "std"])
    check("explains only 3", NORMAL, NOISE + 1e3 * (T % 3), k, contaminated=True)
    check("do not determine", np.zeros(3), NOISE, k, build=gaussian)
    with pytest.raises(ValueError, match="fades with distance"):
        estimate.minimum_mmd(NORMAL, NOISE, K.Linear(), contaminated=True)

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from kedict_jax import bq
from kedict_jax import measures as M
from kedict_jax.runtime.releases import enable_x64

NORMAL = M.Gaussian(0.0, std=1.0)


def check(found, exact, error):
    low, high = map(float, found.interval())
    assert found.converged and low <= exact <= high and high - low < 2 * error


@pytest.mark.parametrize(("dim", "n", "x64"), [(2, 128, True), (2, 128, False), (7, 256, True)])
def test_a_narrow_regression(dim, n, x64):
    rng = np.random.default_rng(dim)
    X = rng.normal(size=(400, dim))
    y = X @ rng.normal(size=dim) + rng.normal(size=400)
    exact = stats.multivariate_normal(np.zeros(400), np.eye(400) + X @ X.T).logpdf(y)
    covariance = np.linalg.inv(np.eye(dim) + X.T @ X)
    mean = covariance @ X.T @ y
    with enable_x64(x64):
        log_likelihood = jax.jit(lambda b: jax.scipy.stats.norm.logpdf(y, jnp.dot(X, b)).sum())
        found = bq.log_evidence(log_likelihood, M.Gaussian(np.zeros(dim), std=1.0), n)
        check(found, exact, 0.05)
        assert len(found.nodes) == n and found.mean.dtype == ("f8" if x64 else "f4")
        assert_allclose(found.expect(lambda b: b, vectorized=True).mean, mean, atol=0.003)
        assert_allclose(
            found.expect(lambda b: np.outer(b - mean, b - mean)).mean, covariance, atol=6e-4
        )


@pytest.mark.portable
def test_a_skewed_posterior_on_the_half_line():
    found = bq.log_evidence(lambda rate: math.log(rate) - 30 * rate, M.Exponential(1.0), 64)
    check(found, -2 * math.log(31), 1e-2)
    moment = pickle.loads(pickle.dumps(found)).expect(math.log)
    low, high = moment.interval()
    assert low <= special.digamma(2) - math.log(31) <= high < low + 0.05


def test_intervals_cover_skewed_rates_in_three_dimensions():
    counts, prior = np.array([0, 3, 40]), M.Exponential(np.ones(3))
    exact = np.sum(special.gammaln(counts + 1) - (counts + 1) * np.log(21))
    for seed in range(6):
        found = bq.log_evidence(lambda r: counts @ np.log(r) - 20 * r.sum(), prior, 256, seed)
        check(found, exact, 0.03)


def test_two_modes_under_a_box_and_under_a_mixture():
    def log_likelihood(x):
        return np.logaddexp(stats.norm.logpdf(x, -2, 0.05), stats.norm.logpdf(x, 3, 0.1) - 1)

    check(bq.log_evidence(log_likelihood, M.Lebesgue(-5, 5), 128), np.log1p(math.exp(-1)), 1e-2)
    prior = M.Mixture([M.Gaussian(-1.0, std=1.0), M.Gaussian(2.0, std=2.0)])
    density = stats.norm([-1, 2], [1, 2]).pdf
    exact = integrate.quad(
        lambda x: np.exp(log_likelihood(x)) * density(x).mean(), -4, 5, points=[-2, 3]
    )
    check(bq.log_evidence(log_likelihood, prior, 128), math.log(exact[0]), 1e-2)


def test_a_likelihood_that_is_zero_on_one_side():
    found = bq.log_evidence(lambda x: -2 * x if x > 0.2 else -math.inf, NORMAL, 128)
    check(found, 2 + special.log_ndtr(-2.2), 0.3)


def test_bad_input_and_lost_values():
    calls = []

    def failing(x):
        calls.append(x)
        return math.nan if len(calls) == 30 else -x * x

    with pytest.raises(ValueError, match="log_likelihood is nan") as failure:
        bq.log_evidence(failing, NORMAL)
    assert len(calls) == 30 and len(failure.value.values) == 29
    with pytest.raises(ValueError, match="−inf at all"):
        bq.log_evidence(lambda x: -math.inf, NORMAL)
    with pytest.raises(ValueError, match="one number"):
        bq.log_evidence(lambda x: [x, x], NORMAL)
    with pytest.raises(ValueError, match="at least 260"):
        bq.log_evidence(np.sum, M.Gaussian(np.zeros(10), std=1.0), 64)
    with pytest.raises(ValueError, match="with a density"):
        bq.log_evidence(np.sum, M.Poisson(1.0))

"""The robust linear fits that start a regression."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from kedict_jax import estimate
from kedict_jax.estimate.resistant import Working, least_squares, reweighted, trimmed_fit

pytestmark = pytest.mark.portable

RNG = np.random.default_rng(0)
X = np.c_[np.ones(60), RNG.normal(size=60)]
NOISE = RNG.normal(size=60)


def test_an_undetermined_coefficient_is_zero():
    weights = RNG.uniform(size=60)
    expected = np.polyfit(X[:, 1], NOISE, 1, w=weights**0.5)[::-1]
    assert_allclose(least_squares(np.c_[X, np.zeros(60)], NOISE, weights), [*expected, 0])


def test_reweighting_reaches_a_penalised_likelihood():
    counts, start = np.random.default_rng(1).poisson(np.exp(X @ [1, 0.5])), np.array([-3.0, 0])

    def working(link):
        return Working(counts / np.exp(link) - 1, np.exp(link))

    fit = reweighted(X, start, working, 40, ridge=2, longest=1)
    root = optimize.root(lambda b: X.T @ (counts - np.exp(X @ b)) - 2 * (b - start), [1, 0.5])
    assert_allclose(fit, root.x, rtol=1e-7)


def test_a_trimmed_fit_of_two_columns_on_the_host_and_traced():
    lines = np.array([[1.0, -2], [3, 0.5]])
    y = X @ lines + 50 * (np.arange(60) < 20)[:, None]
    for fit in (trimmed_fit, jax.jit(trimmed_fit)):
        assert_allclose(fit(X, y), lines, atol=1e-9)


def test_glm_is_near_least_squares_on_the_inliers():
    y = X @ [1, 2] + NOISE + 50 * (np.arange(60) < 10)
    found, expected = estimate.glm(X[:, 1], y), np.linalg.lstsq(X[10:], y[10:])[0]
    assert found.converged
    assert_allclose(list(found.coefficients.values()), expected, atol=0.15)

import math
import pickle

import audit_evidence
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from kedict_jax import bq
from kedict_jax import measures as M
from kedict_jax.bq.evidence import Part
from kedict_jax.core.pytree import rebuilt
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
    for seed in range(3):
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


@pytest.mark.parametrize(
    ("kind", "seed", "error"),
    [
        ("skewed", 4, 0.2),
        ("heavy-tailed", 2, 0.03),
        ("constrained by a penalty", 1, 0.2),
        ("curved", 2, 0.05),
    ],
)
def test_a_part_of_the_audit(kind, seed, error):
    outcome = audit_evidence.trial(kind, seed)
    assert outcome.converged and abs(outcome.error) <= outcome.half_width < error


@pytest.mark.parametrize(("penalty", "std"), [(-1e10, 0.2), (-1e10, 1e-6), (-1e300, 0.2)])
def test_a_penalty_stands_for_minus_infinity(penalty, std):
    """With the smaller std, true values far from the mode lie below −1e10."""

    def log_likelihood(t):
        return np.where(t[:, 0] > t[:, 1], -np.sum(t * t, axis=1) / (2 * std**2), penalty)

    found = bq.log_evidence(log_likelihood, M.Gaussian(np.zeros(2), std=1.0), vectorized=True)
    check(found, math.log(std**2 / (1 + std**2) / 2), 0.15)


def test_a_low_plateau_is_not_a_penalty():
    found = bq.log_evidence(lambda x: -1e6 + (x > 1), NORMAL, 128)
    check(found, -1e6 + math.log1p((math.e - 1) * special.ndtr(-1)), 0.15)


def test_the_first_look_goes_on_until_it_finds_mass():
    found = bq.log_evidence(lambda x: 0.0 if x > 2.2 else -math.inf, NORMAL, 256, key=1)
    assert np.isinf(found.values[:38]).all()
    check(found, special.log_ndtr(-2.2), 0.2)


@pytest.mark.parametrize("centre", [-150.0, 30.0])
def test_a_posterior_beyond_the_quantiles_of_float32(centre):
    with enable_x64(False):
        found = bq.log_evidence(lambda x: -2 * (x - centre) ** 2, M.Laplace(0.0, 1.0), 128)
        check(found, 1 / 8 - abs(centre) + math.log(math.pi / 8) / 2, 1e-2)


def test_a_prior_whose_map_has_no_inverse():
    with enable_x64(False):
        prior = M.Pushforward(M.Exponential(1.0), lambda x: 2 * x)
        check(bq.log_evidence(lambda x: 0.1 * x, prior, 128), -math.log(0.8), 1e-2)


def test_a_climb_that_runs_out_of_nodes_warns():
    def rosenbrock(x):
        return -1e8 * (x[1] - x[0] ** 2) ** 2 - 1e3 * (x[0] - 2) ** 2

    with pytest.warns(RuntimeWarning, match="raise n"):
        assert not bq.log_evidence(rosenbrock, M.Gaussian(np.zeros(2), std=1.0), 32).converged


def test_a_result_of_an_earlier_release_gives_expectations():
    scores = special.ndtri((np.arange(16) + 0.5) / 16)[:, None]
    parts = (Part(scores, 3 + 2 * scores[:, 0], np.ones(16), None),)
    stored = rebuilt(bq.log_evidence(lambda x: -x * x, NORMAL, 32), _parts=parts)
    assert_allclose(stored.expect(lambda x: x * x).mean, 13, atol=0.1)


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
    with pytest.raises(ValueError, match=r"the constant -1e\+300"):
        bq.log_evidence(lambda x: -1e300, NORMAL)
    with pytest.raises(ValueError, match="one number"):
        bq.log_evidence(lambda x: [x, x], NORMAL)
    with pytest.raises(ValueError, match="at least 260"):
        bq.log_evidence(np.sum, M.Gaussian(np.zeros(10), std=1.0), 64)
    with pytest.raises(ValueError, match="with a density"):
        bq.log_evidence(np.sum, M.Poisson(1.0))

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from pairs import BOX, CORRELATED, DIAGONAL, INTERVAL, NORMAL
from scipy import stats

from kedict_jax import measures as M

KEY = jax.random.key(0)
DENSITIES = [
    (INTERVAL, stats.uniform(0.2, 1.7).logpdf),
    (BOX, lambda x: stats.uniform([0, -1], [1, 1.5]).logpdf(x).sum(-1)),
    (M.Lebesgue(0, 2), lambda x: stats.uniform(0, 2).logpdf(x) + np.log(2)),
    (NORMAL, stats.norm(0.3, 0.8).logpdf),
    (M.Gaussian(1.0, cov=4.0), stats.norm(1, 2).logpdf),
    (M.Gaussian([0, 1], std=2), stats.multivariate_normal([0, 1], 4).logpdf),
    (DIAGONAL, stats.multivariate_normal([0.3, -0.2], [0.25, 0.81]).logpdf),
    (CORRELATED, stats.multivariate_normal(CORRELATED.mean, CORRELATED.cov).logpdf),
]


@pytest.mark.parametrize(("P", "expected"), DENSITIES, ids=lambda value: type(value).__name__)
def test_log_prob_matches_scipy(P, expected):
    x = np.random.default_rng(0).normal(0.5, 1, (20, *P.event_shape))
    x = np.concatenate([x, np.round(x)])
    assert_allclose(P.log_prob(x), expected(x), rtol=1e-12)


@pytest.mark.parametrize(
    "P",
    [P for P, _ in DENSITIES] + [M.Empirical([0, 1, 3]), M.Empirical([[0, 1], [2, 0]], [1, 3])],
    ids=lambda P: type(P).__name__,
)
def test_samples_follow_the_measure(P):
    sample = np.asarray(P.sample(KEY, 40_000))
    assert sample.shape == (40_000, *P.event_shape)
    nodes, weights = oracle.rule(P, np.zeros((0, P.event_size)))
    frequencies = np.random.default_rng(0).normal(size=(P.event_size, 6))
    expected = weights @ np.exp(1j * nodes @ frequencies) / weights.sum()
    observed = np.exp(1j * np.reshape(sample, (-1, P.event_size)) @ frequencies).mean(0)
    assert_allclose(observed, expected, atol=0.02)


def test_sample_shapes_and_reparameterised_gradient():
    one, many = jax.jit(lambda key: (BOX.sample(key), BOX.sample(key, (3, 4))))(KEY)
    assert (one.shape, many.shape) == ((2,), (3, 4, 2))
    assert_allclose(jax.jit(jax.grad(lambda P: P.sample(KEY, 5).sum()))(NORMAL).mean, 5)


def test_what_a_point_set_cannot_do():
    with pytest.raises(ValueError, match="negative"):
        M.Empirical([0, 1], [2, -1]).sample(KEY)
    with pytest.raises(NotImplementedError, match="no density"):
        M.Empirical([0, 1]).log_prob(0.0)

"""Error bars on the integrals that people bring, at any scale, with no value lost."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from kedict_jax import bq
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.runtime.releases import enable_x64

UNIT, NORMAL = M.Uniform(0.0, 1.0), M.Gaussian(0.0, std=1.0)
PLANE = M.Gaussian([1.0, 0.0], cov=[[1.0, 0.5], [0.5, 2.0]])
LOADINGS = np.linspace(0.5, 0.1, 8)


def covers(post, exact):
    low, high = post.interval()
    return float(low) <= exact <= float(high)


# The integrand, its measure, the integral, and a bound on the typical half-width.
CASES = {
    "square": (np.square, NORMAL, 1.0, 1e-5),
    "exp": (np.exp, NORMAL, math.exp(0.5), 1e-4),
    "call": (
        lambda z: np.maximum(z - 2, 0),
        NORMAL,
        stats.norm.pdf(2) - 2 * special.ndtr(-2),
        1e-3,
    ),
    "log": (np.log, UNIT, -1.0, 1e-4),
    "both ends": (lambda x: (x * (1 - x)) ** -0.5, UNIT, math.pi, 1e-2),
    "step": (lambda x: 1.0 * (x > 0.3), UNIT, 0.7, 5e-2),
    "heavy tail": (np.square, M.LogNormal(0.0, std=0.8), math.exp(1.28), 1e-2),
    "gamma": (np.sqrt, M.Gamma(2.0, 1.0), special.gamma(2.5), 1e-3),
    "mixture": (np.square, M.Mixture([NORMAL, M.Gaussian(3.0, std=0.5)]), 5.125, 0.2),
    "correlated": (lambda x: x[:, 0] * x[:, 1] ** 2, PLANE, 2.0, 1e-2),
    "eight": (
        lambda z: np.exp(z @ LOADINGS),
        M.Gaussian(np.zeros(8), std=1),
        math.exp(LOADINGS @ LOADINGS / 2),
        0.3,
    ),
}


@pytest.mark.parametrize("x64", [True, False])
def test_intervals_cover_and_are_not_idle(x64):
    """Of 66 intervals, 59 cover with probability 0.98 at a level of 95%, and 2e-4 at 70%."""
    covered = {}
    for name, (f, P, exact, width) in CASES.items():
        with enable_x64(x64):
            P = jax.tree.map(lambda leaf: np.asarray(leaf, float if x64 else np.float32), P)
            posts = [bq.integrate(f, P, 64, key=seed, vectorized=True) for seed in range(6)]
            covered[name] = sum(covers(post, exact) for post in posts)
            assert np.median([post.interval()[1] - post.mean for post in posts]) < width, name
    assert min(covered.values()) >= 5 and sum(covered.values()) >= 59, covered


def test_twenty_dimensions_beat_sobols_average():
    def f(x):
        return np.prod(1 + (abs(4 * x - 2) - 1) / np.arange(1, 21), axis=1)

    sobol = [f(stats.qmc.Sobol(20, seed=seed).random(64)).mean() - 1 for seed in range(50)]
    ours = [
        bq.integrate(f, M.Uniform(np.zeros(20), 1), 64, key=s, vectorized=True) for s in range(4)
    ]
    assert np.mean([(post.mean - 1) ** 2 for post in ours]) < np.mean(np.square(sobol))


@pytest.mark.parametrize(
    ("scale", "x64"), [(1e-300, True), (1e300, True), (2.0**-100, False), (2.0**122, False)]
)
def test_results_are_linear_in_the_integrand(scale, x64):
    def results(c):
        P = M.Gaussian(0.0, std=1.0)
        x = np.linspace(-3, 3, 21)
        y = c * np.exp(-abs(x - 0.1))
        posts = bq.from_data(P, x, y), bq.from_data(P, x, y, K.ExpQuad()), bq.expectation(P, x, y)
        found = [[p.mean, p.std, *p.interval(), *p.predict(0.5, True)] for p in posts]
        root = bq.wsabi(P, x, y)
        return np.array([*np.ravel(found), root.mean, root.std, root.predict(0.5)], float) / c

    with enable_x64(x64):
        assert_allclose(results(scale), results(1.0), rtol=1e-4)


@pytest.mark.parametrize("scale", [1.0, 1.1, 1.3, 1e-30, 1e37])
def test_wsabi_finds_the_higher_peak_of_its_likelihood_in_float32(scale):
    x = np.linspace(-3, 3, 21)
    exact = sum(np.exp(0.5 + s) * special.ndtr(-1 - s) for s in (-0.1, 0.1))
    with enable_x64(False):
        post = bq.wsabi(M.Gaussian(0.0, std=1.0), x, scale * np.exp(-abs(x - 0.1)))
        assert covers(post, scale * exact) and post.std < 0.02 * scale


def test_no_interval_is_narrower_than_the_rounding_of_its_mean():
    assert covers(bq.integrate(lambda x: 1e12 + math.exp(x), UNIT, 64), 1e12 + (math.e - 1))
    low, high = bq.posterior(K.ExpQuad(), UNIT, [0.2, 0.7], [1e30, 1e30]).interval()
    assert low < high


def test_a_value_that_float32_rounds_to_zero_gets_a_warning():
    with enable_x64(False), pytest.warns(RuntimeWarning) as said:
        bq.integrate(lambda z: math.exp(-150 - float(z) ** 2), M.Gaussian(0.0, std=1.0), 16)
    assert "float32 cannot resolve f(x)" in str(said[0].message)


def test_equal_values_are_no_proof_of_a_constant():
    with pytest.warns(RuntimeWarning, match="same value at all 128"):
        assert not bq.integrate(lambda x: 1.0 * (0.37 < x < 0.370001), UNIT, 128, 1e-6).converged
    post = bq.integrate(lambda x: [2.0, x], UNIT, tol=[np.inf, 1e-4])
    assert post.converged and len(post.nodes) == 32
    rare = bq.integrate(lambda z: 1.0 * (z > 3.5), NORMAL, tol=1e-4)
    assert rare.converged and abs(rare.mean - special.ndtr(-3.5)) < 1e-4


@pytest.mark.portable
def test_relative_tolerances_and_one_for_each_output():
    post = bq.integrate(lambda x: [1e-9 * math.exp(x), abs(x - 0.3)], UNIT, rtol=[1e-2, 1e-3])
    assert post.converged
    assert_allclose(post.mean, [1e-9 * (math.e - 1), 0.29], rtol=1e-3)
    with pytest.raises(ValueError, match="2 outputs") as failure:
        bq.integrate(lambda x: [x, x], UNIT, tol=[1, 1, 1])
    assert failure.value.values.shape == (32, 2)
    with pytest.raises(ValueError, match="rtol must be a positive"):
        bq.integrate(math.exp, UNIT, rtol=0)


@pytest.mark.parametrize("P", [UNIT, M.Uniform(np.zeros(5), 1.0)], ids=["line", "five"])
@pytest.mark.parametrize("fault", [KeyboardInterrupt, RuntimeError, None])
def test_a_run_that_fails_goes_on_from_its_values(P, fault):
    calls = []

    def f(x):
        calls.append(x)
        if len(calls) == 20 and fault:
            raise fault
        return math.nan if len(calls) == 20 else math.exp(np.sum(x))

    with pytest.raises(fault or ValueError) as failure:
        bq.integrate(f, P, 32)
    assert len(calls) == 20 and len(failure.value.nodes) == len(failure.value.values) == 19
    resumed = bq.integrate(f, P, 32, known=(failure.value.nodes, failure.value.values))
    assert len(calls) == 33
    assert_allclose(resumed.mean, bq.integrate(f, P, 32).mean, rtol=1e-12)


def test_a_batch_keeps_its_finite_values_and_any_nodes_may_be_known():
    with pytest.raises(ValueError, match="nan at the node") as failure:
        bq.integrate(lambda x: np.where(x > 0.5, np.nan, x), UNIT, 16, vectorized=True)
    assert_allclose(failure.value.values, failure.value.nodes)
    assert len(failure.value.values) == 8
    x = np.linspace(0.1, 0.4, 10)
    post = bq.integrate(math.exp, UNIT, 24, known=(x, np.exp(x)))
    assert len(post.nodes) == 24 and post.mean == pytest.approx(math.e - 1, rel=1e-7)


@pytest.mark.parametrize("P", [NORMAL, M.Uniform(np.zeros(4), 1.0)], ids=["line", "four"])
def test_next_nodes_continue_the_sequence(P):
    x = bq.next_nodes(P, 20)
    post = pickle.loads(pickle.dumps(bq.from_data(P, x, np.cos(x).reshape(20, -1).sum(axis=1))))
    assert_allclose(np.concatenate([x, bq.next_nodes(post, 12)]), bq.next_nodes(P, 32))
    with pytest.raises(ValueError, match="only 2 new nodes"):
        bq.next_nodes(M.Bernoulli(0.5), 5)


def test_transforms_give_the_direct_answer():
    def mean(rate):
        return bq.integrate(lambda z: jnp.exp(rate * z), NORMAL, 24).mean

    assert_allclose(jax.value_and_grad(mean)(0.5), np.exp(0.125) * np.array([1, 0.5]), rtol=1e-5)
    x = np.array(bq.next_nodes(UNIT, 24))
    y = np.stack([np.log(x), abs(x - 0.3)])
    traced = jax.vmap(lambda y: bq.from_data(UNIT, x, y))(y)
    direct = [bq.from_data(UNIT, x, row) for row in y]
    assert all(abs(traced.mean[i] - post.mean) < post.std / 2 for i, post in enumerate(direct))
    assert_allclose(traced.std[1], direct[1].std, rtol=1e-3)
    slope = jax.grad(
        lambda m: bq.from_data(M.Gaussian(m, std=1.0), 8 * x - 4, np.cos(8 * x - 4)).mean
    )
    assert_allclose(slope(0.3), -np.sin(0.3) * np.exp(-0.5), rtol=1e-3)

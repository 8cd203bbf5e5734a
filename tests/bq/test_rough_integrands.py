"""Rare events, jumps and noise, and a small part of the audit on random problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_integrals
from numpy.testing import assert_allclose
from scipy import special, stats

from kedict_jax import bq
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.runtime.inspection import is_continuous

UNIT, NORMAL = M.Uniform(0.0, 1.0), M.Gaussian(0.0, std=1.0)


def errors_and_widths(posts, exact):
    means, widths = np.array([post.half_width(0.95) for post in posts]).T
    return abs(means - exact), widths


@pytest.mark.xdist_group("audit")
@pytest.mark.parametrize("kind", random_integrals.KINDS)
def test_random_problems_of_each_kind(kind):
    """Of 16 intervals, 14 cover with probability 0.96 at a level of 95%, and 0.1 at 70%."""
    problems = (random_integrals.draw(kind, seed, largest=32) for seed in range(500, 1000))
    # Few shapes and laws, so that the time goes to the fits and not to compiling.
    chosen = (p for p in problems if p.dim in (1, 5) and p.law in ("box", "Gaussian"))
    runs = [random_integrals.run(next(chosen), "n", seed) for seed in range(16)]
    found = random_integrals.score(runs)
    assert found.covered >= 14 / 16 and found.far_misses == 0, found
    assert found.gain > 1 and found.width_ratio < 8, found


def test_a_small_probability_is_no_worse_than_plain_sampling():
    P, exact = M.Gaussian(np.zeros(5), std=1.0), special.ndtr(-2.2)

    def event(z):
        return 1.0 * (z.sum(axis=1) > 2.2 * np.sqrt(5))

    posts = [bq.integrate(event, P, 128, key=key, vectorized=True) for key in range(4)]
    errors, widths = errors_and_widths(posts, exact)
    assert np.sqrt(np.mean(errors**2)) < 1.25 * np.sqrt(exact / 128) and np.all(errors < widths)
    assert all(np.abs(post.weights).sum() < 3 for post in posts)


@pytest.mark.parametrize("noise", [None, "fit", 0.25])
def test_noise_earns_no_credit_for_even_nodes(noise):
    """Of 30 intervals, 26 cover with probability 0.98 at a level of 95%, and 0.03 at 70%."""
    rng = np.random.default_rng(0)

    def f(z):
        return np.sin(z) + rng.normal(0, 0.5, len(z))

    posts = [bq.integrate(f, NORMAL, 32, key=k, noise=noise, vectorized=True) for k in range(30)]
    errors, widths = errors_and_widths(posts, 0)
    assert np.sum(errors < widths) >= 26 and np.median(widths) < 4 * 0.5 / np.sqrt(32)
    assert_allclose(np.median([post.noise for post in posts]), 0.25, rtol=0.3)


def test_noise_is_detected_only_where_there_is_some():
    rng = np.random.default_rng(1)
    for kernel in (None, K.ExpQuad()):
        noisy = bq.integrate(lambda z: np.sin(z) + rng.normal(0, 0.1), NORMAL, 64, kernel=kernel)
        assert_allclose(noisy.noise, 0.01, rtol=0.5)
        assert bq.integrate(np.sin, NORMAL, 64, kernel=kernel).noise == 0
    assert bq.from_data(NORMAL, noisy.nodes, noisy.values, noise=0.0).noise == 0


def test_repeated_outcomes_at_a_node_all_count():
    x, y = np.repeat(np.linspace(0.05, 0.95, 10), 4), np.tile([0.0, 0, 0, 1], 10)
    assert_allclose(bq.from_data(UNIT, x, y).mean, 0.25, rtol=1e-3)


@pytest.mark.parametrize(
    ("noise", "message"), [(-1.0, "noise"), ("auto", "or 'fit'"), ([1.0, 2.0], "one variance")]
)
def test_bad_noise_is_refused_before_any_evaluation(noise, message):
    with pytest.raises(ValueError, match=message):
        bq.integrate(pytest.fail, UNIT, noise=noise)


@pytest.mark.parametrize(
    ("f", "exact", "rtol"),
    [
        (lambda x: 1.0 * (x > 1), stats.norm.pdf(0.5), 0.05),
        (lambda x: jnp.where(x > 1, x, 0), stats.norm.pdf(0.5) + stats.norm.sf(0.5), 0.05),
        (np.exp, np.e, 1e-6),
        (jnp.exp, np.e, 1e-8),
    ],
    ids=["probability", "payoff", "numpy", "smooth"],
)
@pytest.mark.xdist_group("slopes")
def test_derivatives_in_the_measure(f, exact, rtol):
    slope = jax.grad(lambda mean: bq.integrate(f, M.Gaussian(mean, std=1.0), 64).mean)
    assert_allclose(slope(0.5), exact, rtol=rtol)


@pytest.mark.xdist_group("slopes")
def test_the_derivative_of_a_probability_in_four_dimensions():
    def probability(mean):
        P = M.Gaussian(jnp.full(4, mean), std=1.0)
        return bq.integrate(lambda z: 1.0 * (z.sum() > 0), P, 64).mean

    assert_allclose(jax.jvp(probability, (0.0,), (1.0,))[1], 2 * stats.norm.pdf(0), rtol=0.2)


def test_which_functions_may_jump():
    like = jax.ShapeDtypeStruct((), float)
    for f in (jnp.abs, jax.nn.relu, lambda x: jnp.maximum(x, 0), jax.nn.softplus):
        assert is_continuous(f, like)
    for f in (jnp.floor, jnp.sign, np.exp, jax.jit(lambda x: x > 0), lambda x: x.astype(int)):
        assert not is_continuous(f, like)


def test_equal_values_claim_no_certainty():
    x = np.linspace(0.05, 0.95, 10)
    with pytest.warns(RuntimeWarning, match="from_data saw the same value at all 10"):
        post = bq.from_data(UNIT, x, 1.0 * (x > 0.97))
    assert not post.converged and post.mean == 0 and 0.03 < post.interval()[1] < 1
    beside = bq.from_data(UNIT, x, np.c_[x, x > 0.97])
    assert beside.converged and beside.interval()[1][1] > 0.03


@pytest.mark.parametrize("options", [{"tol": np.full((2, 2), 1e-3)}, {"n": 2**14}])
def test_a_matrix_valued_integrand(options):
    P = M.Uniform(np.zeros(2), 1.0)
    post = bq.integrate(lambda x: x[:, :, None] * x[:, None], P, vectorized=True, **options)
    assert_allclose(post.mean, [[1 / 3, 1 / 4], [1 / 4, 1 / 3]], atol=1e-3)
    assert post.converged and post.std.shape == post.noise.shape == (2, 2)
    assert_allclose(post.predict([0.5, 0.4]), [[0.25, 0.2], [0.2, 0.16]], atol=1e-2)


def test_scores_show_a_density_that_does_not_vanish_at_its_edge():
    rng = np.random.default_rng(0)
    x = rng.exponential(size=60)
    with pytest.warns(RuntimeWarning, match="not to vanish at an edge"):
        assert not bq.expectation(-np.ones(60), x, x).converged
    z = rng.normal(1.0, 1.0, 60)  # no sample of the target, but no sign of an edge either
    assert bq.expectation(-z, z, z**2).converged

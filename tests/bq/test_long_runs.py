"""Quadrature past the dense limit."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import kedict_jax as kd
from kedict_jax import bq
from kedict_jax import measures as M
from kedict_jax.bq.sequences import spectral
from kedict_jax.bq.sequences.groups import sequence_for

N = 2**14
UNIT, NORMAL = M.Uniform(0.0, 1.0), M.Gaussian(0.0, std=1.0)
PLANE, FIVE = M.Uniform(np.zeros(2), 1.0), M.Uniform(np.zeros(5), 1.0)


def run(f, P, n=N, **options):
    return bq.integrate(f, P, n, vectorized=True, **options)


def covers(post, exact):
    low, high = np.array(post.interval(), float)
    return bool(np.all((low <= exact) & (exact <= high)))


def kink(x):
    return abs(x - 0.3).sum(axis=1)  # 0.29 for each coordinate


def counted(f):
    def call(x):
        call.count += len(x)
        return f(x)

    call.count = 0
    return call


@pytest.mark.parametrize(("dim", "order"), [(2, 1), (2, 2), (4, 2), (4, 3)])
def test_the_fast_solve_is_that_of_the_gram_matrix(dim, order):
    sequence, n = sequence_for(dim, N, jax.random.key(1)), 64
    rng, weights = np.random.default_rng(0), np.linspace(0.2, 0.7, dim)
    offsets, y = sequence.offsets(n), rng.normal(size=(1, n))
    y -= y.mean()
    new = rng.integers(2**32, size=(dim, 3), dtype=np.uint32)
    x = np.hstack([sequence.shifted(offsets), new]).T / 2**32
    matrix = np.asarray(kd.gram(sequence.kernel(order, weights), x))
    gram, cross = matrix[:n, :n], matrix[:n, n:]
    spectrum = spectral.spectrum_of(sequence, order, weights, offsets)
    assert_allclose(np.sort(spectrum.eigenvalues), np.linalg.eigvalsh(gram - 1), atol=1e-10)

    bordered = np.block([[gram, np.ones((n, 1))], [np.ones(n), 0]])
    sides = np.vstack([cross, np.ones(3)])
    kriging = np.linalg.solve(bordered, sides)
    means, variances = spectral.interpolate(sequence, order, weights, y, new)
    assert_allclose(means, kriging[:n].T @ y.T, atol=1e-8)
    assert_allclose(variances, matrix[0, 0] - (kriging * sides).sum(axis=0), atol=1e-8)

    arguments = sequence, sequence.eta(order, offsets), sequence.transform(y)[:, 1:] ** 2
    slopes = optimize.approx_fprime(
        np.log(weights), lambda w: spectral.restricted_loss(w, *arguments)[0], 1e-6
    )
    assert_allclose(spectral.restricted_loss(np.log(weights), *arguments)[1], slopes, atol=1e-5)


# The integrand, its measure, the integral, and a bound on the typical half-width.
CASES = {
    "singular end": (lambda x: (1 - x) ** -0.5, UNIT, 2.0, 2e-3),
    "growth": (np.exp, NORMAL, math.exp(0.5), 1e-4),
    "far box": (lambda x: x - 1000, M.Uniform(1000.0, 1001.0), 0.5, 1e-5),
    "mass": (lambda x: np.stack([x, 1e-9 * x * x], 1), M.Lebesgue(0.0, 3.0), [4.5, 9e-9], 1e-5),
    "disc": (lambda x: 1.0 * ((x * x).sum(axis=1) < 1), PLANE, math.pi / 4, 3e-3),
    "five": (lambda x: np.exp(x.sum(axis=1)), FIVE, (math.e - 1) ** 5, 2e-3),
    "mixture": (np.square, M.Mixture([NORMAL, M.Gaussian(3.0, std=0.5)]), 5.125, 5e-3),
    "discrete": (lambda x: x, M.Bernoulli(0.3), 0.3, 3e-4),
}


@pytest.mark.parametrize(("x64", "n"), [(True, 13_001), (False, N)])
@pytest.mark.parametrize("name", CASES)
def test_intervals_cover_and_are_not_idle(name, x64, n):
    f, P, exact, width = CASES[name]
    with jax.enable_x64(x64):
        P = jax.tree.map(lambda leaf: np.asarray(leaf, float if x64 else np.float32), P)
        posts = [run(f, P, n, key=seed) for seed in range(6)]
        assert sum(covers(post, exact) for post in posts) >= 5
        assert np.median([np.max(post.interval()[1] - post.mean) for post in posts]) < width
        post = posts[0]
        assert type(post) is bq.Posterior and post.mean.dtype == ("f8" if x64 else "f4")
        assert len(np.unique(post.nodes, axis=0)) == len(post.nodes) <= n
        assert_allclose(np.dot(np.asarray(post.weights, float), post.values), post.mean, rtol=1e-5)


def test_keister_meets_its_error():
    P = M.Gaussian(np.zeros(3), std=math.sqrt(0.5))
    post = run(lambda x: np.pi**1.5 * np.cos(np.linalg.norm(x, axis=1)), P, 2**17)
    exact = np.pi**1.5 * math.exp(-0.25) / 2
    assert covers(post, exact) and post.std < 5e-7 and len(post.nodes) == 2**17


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_results_are_linear_in_the_integrand(scale):
    def results(c):
        post = run(lambda x: c * kink(x), PLANE)
        return np.array([post.mean, post.std, *post.predict([0.5, 0.6], True)]) / c

    assert_allclose(results(scale), results(1.0), rtol=1e-4)


def test_doubling_pays_for_each_value_once(monkeypatch):
    monkeypatch.setattr(bq.integration, "_DENSE_STAGE", 64)  # larger fits are slow
    post = run(f := counted(kink), PLANE, 2**22, rtol=1e-7)
    assert post.converged and abs(post.mean - 0.58) < 5.8e-8
    assert 1024 < f.count == len(post.nodes) < 2**18 and np.all(post.weights > 0)
    with pytest.warns(RuntimeWarning, match="with 9000 nodes, short of"):
        assert not run(kink, PLANE, 9000, tol=1e-13).converged
    with pytest.warns(RuntimeWarning, match="same value at all"):
        assert not run(lambda x: 0 * x + 0.1, UNIT).converged


@pytest.mark.parametrize("P", [PLANE, M.Gaussian(np.ones(4), cov=np.eye(4) + 0.3)])
def test_values_of_a_dense_run_are_kept(P):
    first = run(kink, P, 64, tol=np.inf) if P is PLANE else None
    x = np.asarray(bq.next_nodes(P, 64) if first is None else first.nodes)
    post = run(f := counted(kink), P, known=(x, kink(x)))
    assert f.count == N - 64 and np.all(post.weights[:64] != 0)
    assert_array_equal(post.nodes[:64], x)
    assert_allclose(post.weights @ post.values, post.mean, rtol=1e-12)
    assert covers(post, 0.58) if P is PLANE else np.ptp(post.weights) == 0


def test_misleading_known_nodes_do_no_harm():
    x = np.linspace(0.4, 0.9, 24)
    post = run(lambda x: abs(x - 0.3), UNIT, known=(x, x - 0.3))
    assert covers(post, 0.29) and post.std < 1e-7


@pytest.mark.parametrize("P", [PLANE, FIVE])
def test_a_run_that_fails_goes_on_from_its_values(P):
    with pytest.raises(ValueError, match="nan at the node") as failure:
        run(lambda x: np.where(x[:, 0] > 0.9, np.nan, kink(x)), P)
    known = failure.value.nodes, failure.value.values
    post, whole = run(f := counted(kink), P, known=known), run(kink, P)
    assert 0 < f.count == N - len(known[0]) < N / 4
    assert_allclose([post.mean, post.std], [whole.mean, whole.std], rtol=1e-12)
    with pytest.raises(ValueError, match="not of this run's sequence"):
        run(kink, P, known=known, key=1)


def test_one_point_at_a_time_keeps_its_values_at_an_interrupt():
    calls = iter(range(2500, -1, -1))

    def f(x):
        if not next(calls):
            raise KeyboardInterrupt
        return 2 * x

    with pytest.raises(KeyboardInterrupt) as failure:
        bq.integrate(f, UNIT, N)
    assert len(failure.value.nodes) == 2500
    assert_array_equal(failure.value.values, 2 * failure.value.nodes)


@pytest.mark.parametrize("P", [PLANE, FIVE])
def test_next_nodes_continue_the_sequence(P):
    x = np.asarray(bq.next_nodes(P, 9000))
    post = pickle.loads(pickle.dumps(run(None, P, None, known=(x, kink(x)))))
    assert_array_equal(np.concatenate([x, bq.next_nodes(post, N - 9000)]), run(kink, P).nodes)


def test_predictions_hold_up_to_the_ends():
    post, x = run(np.exp, UNIT), np.linspace(0, 1, 9)
    mean, std = post.predict(x, return_std=True)
    assert_allclose(mean, np.exp(x), rtol=1e-6)
    assert np.all(abs(mean - np.exp(x)) < 2 * std) and np.all(std[1:-1] < 1e-6)
    assert post.kernel(0.1, 0.1) > 0
    with pytest.raises(NotImplementedError, match="distribution function"):
        run(*CASES["mixture"][:2]).predict(0.0)


def test_the_mean_has_derivatives_in_the_integrand_and_the_std_has_nan():
    def post(rate):
        return run(lambda z: jnp.exp(rate * z), NORMAL)

    found = jax.jit(jax.value_and_grad(lambda rate: post(rate).mean))(0.5)
    assert_allclose(found, math.exp(0.125) * np.array([1, 0.5]), rtol=1e-8)
    with jax.debug_nans(False):
        assert np.isnan(jax.grad(lambda rate: post(rate).std)(0.5))


def test_what_cannot_be_done_is_refused_before_any_evaluation():
    with pytest.raises(ValueError, match="Leave the kernel out"):
        run(None, UNIT, kernel=kd.kernels.ExpQuad())
    with pytest.raises(ValueError, match="at most 2²⁴"):
        run(None, UNIT, 2**25)
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.grad(lambda mean: run(None, M.Gaussian(mean, std=1.0)).mean)(0.0)

"""Laws on the integers at every width, against sums over SciPy's probabilities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.runtime.releases import enable_x64

LAWS = {
    "poisson": (M.Poisson, stats.poisson, [1e-3, 3.5, 41.0, 2e3, 1e5]),
    "binomial": (
        lambda p: M.Binomial(10**6, p),
        lambda p: stats.binom(10**6, p),
        [1e-6, 1e-3, 0.25, 1 - 2.0**-16],
    ),
    "geometric": (M.Geometric, stats.geom, [0.9, 0.05, 1e-3]),
}
PROFILES = {
    "expquad": (K.ExpQuad, lambda r: np.exp(-(r**2) / 2)),
    "matern": (lambda length: K.Matern(0.5, length), lambda r: np.exp(-abs(r))),
}
DOUBLE_SLOPES = jax.jit(jax.grad(kd.double_mean, (0, 1)))


def atoms(law):
    k = np.arange(max(law.mean() - 45 * law.std() - 45, 0) // 1, law.mean() + 45 * law.std() + 45)
    if law.dist.name != "poisson":
        return k, law.pmf(k)
    # SciPy's own probabilities lose five digits at a rate of 10⁵, and their ratios none.
    logs = np.r_[0, np.cumsum(np.log(np.longdouble(law.mean()) / k[1:]))]
    return k, special.softmax((logs - logs.max()).astype(float))


def double_sum(profile, first, second):
    (j, p), (k, q) = atoms(first), atoms(second)
    return signal.fftconvolve(p, q[::-1]) @ profile(j[0] - k[-1] + np.arange(len(j) + len(k) - 1))


@pytest.mark.parametrize(
    "name, kernel, dtype",
    [
        *((name, "expquad", dtype) for name in LAWS for dtype in (np.float64, np.float32)),
        ("poisson", "matern", np.float64),
        ("geometric", "matern", np.float32),
    ],
)
def test_traced_parameters_of_every_size(name, kernel, dtype):
    tolerance = 1e-12 if dtype is np.float64 else 3e-6
    (build, scipy_law, values), (make, profile) = LAWS[name], PROFILES[kernel]

    @jax.jit
    def means(value, length, x):
        return kd.kernel_mean(make(length), build(value), x), kd.double_mean(
            make(length), build(value)
        )

    for value in np.array(values, dtype):
        law = scipy_law(float(value))
        k, p = atoms(law)
        x = (law.mean() + law.std() * np.array([-0.9, 0, 0.4, 3])).astype(dtype)
        for length in (law.std() * np.array([0.02, 0.4, 1, 30])).astype(dtype):
            single, double = means(value, length, x)
            assert single.dtype == double.dtype == dtype
            expected = profile((x[:, None] - k) / length) @ p
            assert_allclose(single, expected, rtol=tolerance, atol=tolerance / 100)
            expected = double_sum(lambda gap, length=length: profile(gap / length), law, law)
            assert_allclose(double, expected, rtol=tolerance)


@pytest.mark.parametrize("length", [0.3, 2.0, 400.0])
def test_slopes_of_the_double_mean(length):
    slopes = DOUBLE_SLOPES(K.ExpQuad(length), M.Poisson(2e3))
    k, p = atoms(stats.poisson(2e3))
    squares = ((np.arange(2 * len(k) - 1) - len(k) + 1) / length) ** 2
    by_rate = 2 * signal.fftconvolve(p * (k / 2e3 - 1), p[::-1])
    by_length = signal.fftconvolve(p, p[::-1]) * squares / length
    expected = np.array([by_length, by_rate]) @ np.exp(-squares / 2)
    assert_allclose(jax.tree.leaves(slopes), expected, rtol=1e-9)


def test_derivatives_of_both_orders_in_reverse_mode_for_each_row():
    rates = np.array([0.2, 30.0, 2e3, 1e5])
    lengths, x = np.sqrt(rates), rates + np.sqrt(rates)

    def mean(v):
        return kd.kernel_mean(K.ExpQuad(v[1]), M.Poisson(v[0]), v[2])

    def slopes(v):
        return jnp.append(jax.grad(mean)(v), jax.grad(lambda v: jax.grad(mean)(v)[0])(v)[0])

    found = jax.jit(jax.vmap(slopes))(np.c_[rates, lengths, x])
    for row, rate, length, point in zip(found, rates, lengths, x, strict=True):
        k, p = atoms(stats.poisson(rate))
        r, score = (point - k) / length, k / rate - 1
        factors = np.array([score, r**2 / length, -r / length, score**2 - k / rate**2])
        assert_allclose(row, factors @ (p * np.exp(-(r**2) / 2)), rtol=1e-7)


@pytest.mark.parametrize(
    "P, Q, first, second",
    [
        (M.Poisson(2e3), M.Binomial(5000, 0.41), stats.poisson(2e3), stats.binom(5000, 0.41)),
        (M.Geometric(1e-3), M.Geometric(0.02), stats.geom(1e-3), stats.geom(0.02)),
        (M.Geometric(0.01), M.Poisson(90.0), stats.geom(0.01), stats.poisson(90)),
        (M.Poisson(9.0), M.Binomial(20, 0.5), stats.poisson(9), stats.binom(20, 0.5)),
    ],
)
def test_two_different_laws(P, Q, first, second):
    make, profile = PROFILES["expquad" if isinstance(P, M.Geometric) else "matern"]
    expected = double_sum(lambda gap: profile(gap / 30), first, second)
    assert_allclose(kd.double_mean(make(30.0), P, Q), expected, rtol=1e-11)


def test_a_continuous_partner_and_a_growing_kernel():
    k, p = atoms(stats.poisson(1e5))
    expected = 300 * np.sqrt(2 * np.pi) * stats.norm(100_200, 500).pdf(k) @ p
    found = kd.double_mean(K.ExpQuad(300.0), M.Poisson(1e5), M.Gaussian(100_200, std=400))
    assert_allclose(found, expected, rtol=1e-10)
    assert_allclose(kd.double_mean(K.Linear(), M.Poisson(2e3)), 4e6, rtol=1e-13)
    assert_allclose(kd.kernel_mean(K.Linear(), M.Geometric(1e-3), 1.0), 1e3, rtol=1e-13)


@pytest.mark.parametrize("name", LAWS)
def test_quantiles_and_gauss_rules_of_traced_parameters(name):
    build, scipy_law, values = LAWS[name]
    u = np.array([1e-9, 0.013, 0.49, 0.51, 0.97, 1 - 1.3e-9])

    @jax.jit
    def found(value):
        rule = kd.discretize(build(value), 8, "gauss")
        return jax.vmap(build(value).from_cube)(u[:, None])[0][:, 0], rule.points @ rule.weights

    for value in values:
        quantiles, mean = found(value)
        assert quantiles.tolist() == scipy_law(value).ppf(u).tolist()
        assert_allclose(mean, scipy_law(value).mean(), rtol=1e-12)


def test_log_probabilities_of_large_counts_in_float32():
    x = np.float32([999_000, 1_000_500])
    assert_allclose(M.Poisson(np.float32(1e6)).log_prob(x), stats.poisson(1e6).logpmf(x), 1e-6)


def test_a_sum_out_of_reach_is_an_error_or_nan():
    def mean(p):
        return kd.kernel_mean(K.Matern(0.5), M.Geometric(p), 1.0)

    assert np.isnan(jax.jit(jax.value_and_grad(mean))(1e-9)).all()
    with pytest.raises(ValueError, match="float32"):
        kd.kernel_mean(K.ExpQuad(np.float32(4)), M.Poisson(np.float32(1e8)), np.float32(1e8))


@pytest.mark.parametrize(
    "P, law",
    [
        (M.Poisson(np.float32(3e7)), stats.poisson(3e7)),
        (M.Binomial(2**24 + 1001, np.float32(1 - 2**-14)), stats.binom(2**24 + 1001, 1 - 2**-14)),
    ],
)
def test_counts_that_float32_cannot_all_hold(P, law):
    x, u = np.float32(law.mean() + law.std() * np.array([-1, 0.5])), np.float32([[0.01], [0.7]])
    length, (k, p) = np.float32(law.std()), atoms(law)

    @jax.jit
    def found(P):
        rule = kd.discretize(P, 8, "gauss")
        variance = (rule.points - x[0]) ** 2 @ rule.weights
        means = kd.kernel_mean(K.ExpQuad(length), P, x)
        return P.log_prob(x), means, variance, jax.vmap(P.from_cube)(u)[0]

    log_probs, means, variance, quantiles = found(P)
    assert_allclose(log_probs, law.logpmf(np.float64(x)), rtol=1e-6)
    assert_allclose(means, np.exp(-(((x[:, None] - k) / length) ** 2) / 2) @ p, rtol=3e-6)
    assert_allclose(variance, (k - x[0]) ** 2 @ p, rtol=3e-6)
    assert_allclose(quantiles, law.ppf(np.float64(u)), rtol=0, atol=2)


@pytest.mark.parametrize("n, dtype", [(5, np.float32), (300, np.float64)])
def test_curvature_of_a_binomial_at_its_ends(n, dtype):
    def mean(p, x):
        return kd.kernel_mean(K.ExpQuad(1.0), M.Binomial(n, p), x)

    found = jax.jit(jax.vmap(jax.hessian(mean)))(dtype([0, 1]), dtype([0.25, n - 0.25]))
    second_difference = np.exp(-((np.arange(3) - 0.25) ** 2) / 2) @ [1, -2, 1]
    assert_allclose(found, n * (n - 1) * second_difference, rtol=300 * np.finfo(dtype).eps)


def test_a_law_far_wider_than_the_kernel():
    slope = jax.jit(jax.value_and_grad(lambda p: kd.kernel_mean(K.ExpQuad(9.0), M.Geometric(p), 1)))
    k = np.arange(200)
    terms = np.exp(k * np.log1p(-1e-9) - k**2 / 162)
    assert_allclose(slope(1e-9), [1e-9 * terms.sum(), terms @ (1 - k / (1e9 - 1))], rtol=1e-12)


def test_explicit_terms():
    k, p = atoms(stats.poisson(2e3))
    found = kd.kernel_mean(K.ExpQuad(20.0), M.Poisson(2e3, terms=1024), 2010.0)
    assert_allclose(found, np.exp(-((k - 2010) ** 2) / 800) @ p, rtol=1e-11)


def test_a_fit_to_a_small_probability_in_float32():
    data = np.random.default_rng(0).geometric(1e-3, 400)
    with enable_x64(False):
        fit = kd.estimate.minimum_mmd(M.Geometric(0.5), data, stderr=False)
    assert fit.converged and fit.model.p == pytest.approx(1 / data.mean(), rel=0.15)

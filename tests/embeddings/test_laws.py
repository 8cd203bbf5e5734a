"""The rules that need one fact about a law: its moments, or its characteristic function."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import panels
from scipy import special, stats

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

X = np.array([0.0, 0.3, -7.45])


def student_spectrum(df, t):
    z = np.sqrt(df) * np.abs(t)
    return 2 * (z / 2) ** (df / 2) * special.kv(df / 2, z) / special.gamma(df / 2)


def test_polynomials_under_a_product_of_laws():
    laws = {
        M.Gamma(0.4, 2.0): stats.gamma(0.4, scale=0.5),
        M.Beta(0.3, 2.0): stats.beta(0.3, 2),
        M.StudentT(4.5, 1.0, 0.5): stats.t(4.5, 1, 0.5),
        M.Laplace(-1.0, 0.5): stats.laplace(-1, 0.5),
        M.LogNormal(0.0, std=0.5): stats.lognorm(0.5),
    }
    x = np.array([0.5, -1.0, 0.7, 0.2, 0.4])
    table = np.array([[law.moment(j) for j in range(4)] for law in laws.values()])
    mean = double = 0
    for picks in itertools.product(range(6), repeat=3):  # the sixth term is the offset 1
        counts = np.bincount(picks, minlength=6)[:5]
        moment = table[np.arange(5), counts].prod()
        mean, double = mean + moment * np.prod(x**counts), double + moment**2
    P = M.Product(list(laws))
    assert_allclose(kd.kernel_mean(K.Polynomial(3), P, x), mean, rtol=1e-12)
    assert_allclose(kd.double_mean(K.Polynomial(3), P), double, rtol=1e-12)


def test_polynomials_under_a_correlated_lognormal():
    P = M.LogNormal([0.1, -0.2], cov=[[0.3, 0.1], [0.1, 0.2]])
    rule, x = kd.discretize(P, 30, "gauss"), np.array([0.5, -0.3])
    for k, degree, offset in (K.Polynomial(2), 2, 1), (K.Linear(), 1, 0):
        expected = rule.weights @ (rule.points @ x + offset) ** degree
        assert_allclose(kd.kernel_mean(k, P, x), expected, rtol=1e-12)


def test_a_moment_that_does_not_exist():
    for k, P in (K.Linear(), M.Cauchy()), (K.Polynomial(2), M.StudentT(2.0)):
        with pytest.raises(kd.NoClosedForm, match="does not exist"):
            kd.kernel_mean(k, P, 1.0)
    both = jax.vmap(lambda df: kd.double_mean(K.Polynomial(2), M.StudentT(df)))(np.array([2.0, 3]))
    assert_allclose(both, [np.nan, 10])
    k, P = K.PowerSeries([1.0], [[1, 4]]), M.Product([M.StudentT(1.5, 2.0), M.Gaussian(0, std=1)])
    assert_allclose(kd.kernel_mean(k, P, [1.0, 1.0]), 6)


def spectral_rule(length, frequency):
    """The Gaussian spectrum of a component, on panels that are graded towards the frequency 0."""
    near = np.geomspace(1e-20, 1, 50)
    edges = np.r_[np.linspace(-9, 9, 1000), np.r_[near, -near] - frequency * length]
    u, weights = panels(np.unique(edges.clip(-9, 9)), 20)
    return frequency + u / length, weights * stats.norm.pdf(u)


@pytest.mark.parametrize(
    ("P", "spectrum"),
    [
        (M.Uniform(0.0, 1e-6), lambda t: np.exp(5e-7j * t) * np.sinc(5e-7 * t / np.pi)),
        (M.Uniform(0.0, 20.0), lambda t: np.exp(10j * t) * np.sinc(10 * t / np.pi)),
        (M.Gamma(0.4, 0.05), lambda t: (1 - 20j * t) ** -0.4),
    ],
    ids=["short", "long", "gamma"],
)
def test_spectral_mixtures_at_any_frequency(P, spectrum):
    for length, frequency in itertools.product([0.1, 30.0], [0.0, 2.0, 300.0]):
        k, (t, weights) = (
            K.SpectralMixture([1.0], [length], [frequency]),
            spectral_rule(length, frequency),
        )
        expected = np.exp(-1j * X[:, None] * t) @ (weights * spectrum(t))
        assert_allclose(kd.kernel_mean(k, P, X), expected.real, atol=1e-11)
        if isinstance(P, M.Uniform):
            assert_allclose(kd.double_mean(k, P), weights @ abs(spectrum(t)) ** 2, atol=1e-11)


def test_a_fourier_series_under_heavy_tails_of_any_width():
    k, t = K.FourierSeries([0.6, 0.1]), 2 * np.pi * np.array([1, 2])
    for scale in 1e-3, 1.0, 1e3:
        terms = np.cos(X[:, None] * t) * student_spectrum(0.6, scale * t)
        found = kd.kernel_mean(k, M.StudentT(0.6, 0.0, scale), X)
        assert_allclose(found, 1 + 2 * terms @ k.coefficients, atol=1e-11)


def test_a_periodic_sobolev_kernel_under_a_singular_law_of_any_width():
    n = np.arange(1.0, 20_000)
    for scale in 1e-3, 1.0, 1e3:
        terms = np.exp(-2j * np.pi * X[:, None] * n) * (1 - 2j * np.pi * scale * n) ** -0.4
        found = kd.kernel_mean(K.PeriodicSobolev(2), M.Gamma(0.4, 1 / scale), X)
        assert_allclose(found, 1 + 2 * terms.real @ n**-4, atol=1e-11)


def test_a_short_periodic_lengthscale_is_right_or_refused():
    n, P = np.arange(1, 3000), M.Cauchy(0.0, 1e-3)
    expected = special.ive(0, 4e4) + 2 * special.ive(n, 4e4) @ np.exp(-2e-3 * n)
    assert_allclose(kd.double_mean(K.ExpSineSquared(0.005), P), expected, rtol=1e-11)
    with pytest.raises(kd.NoClosedForm, match="lengthscale below"):
        kd.double_mean(K.ExpSineSquared(0.001), P)


def test_the_locally_periodic_kernel():
    y, weights = panels(np.linspace(-27, 27, 1500), 16)
    values = np.exp(-(y**2) / 8 - 8 * np.sin(np.pi * y) ** 2) * stats.norm(1, 3).pdf(y)
    k = K.ExpQuad(2.0) * K.ExpSineSquared(0.5, 1.0)
    assert_allclose(kd.kernel_mean(k, M.Gaussian(1.0, std=3.0), 0.0), weights @ values, rtol=1e-11)


def test_walsh_under_a_beta_law():
    k, law, levels = K.Walsh(2.5), stats.beta(0.7, 2), np.arange(1, 20)
    masses = [np.diff(law.cdf(np.linspace(0, 1, 2**j + 1))) for j in levels]
    shared = np.array([[m[int(0.3 * len(m))], m @ m] for m in masses])
    expected = (2 - 2**-1.5) * 2 ** (-1.5 * (levels - 1)) @ shared
    found = kd.kernel_mean(k, M.Beta(0.7, 2.0), 0.3), kd.double_mean(k, M.Beta(0.7, 2.0))
    assert_allclose(found, expected, rtol=1e-10)


def test_a_law_outside_the_unit_interval_is_refused():
    with pytest.raises(kd.NoClosedForm, match=r"kernel on \[0, 1\]"):
        kd.kernel_mean(K.Walsh(), M.Exponential(1.0), 0.5)


def test_a_law_without_corners_has_a_periodic_sobolev_mean():
    n = np.arange(1.0, 50)
    expected = 1 + 2 * np.exp(-((0.2 * np.pi * n) ** 2) / 2) @ n**-2
    found = kd.kernel_mean(K.PeriodicSobolev(1), M.Gaussian(0.0, std=0.1), 0.0)
    assert_allclose(found, expected, rtol=1e-11)

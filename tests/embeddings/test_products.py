"""`product_mean`, `mean_gram`, and the laws that came with them."""

import jax
import numpy as np
import process_oracle as oracle
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

X, Y = np.array([[0.2, 0.9], [1.4, -0.3]]), np.array([[0.7, 0.1], [-0.5, 0.6], [0.3, 0.4]])
COV = np.array([[0.5, 0.2], [0.2, 0.3]])
GAMMA = stats.gamma(3, scale=0.25)


def squares(x, z, length):
    return np.sum(((x - z) / length) ** 2, axis=-1)


def bell(x, z, length=0.8):
    return np.exp(-squares(x, z, length) / 2)


def matern(x, z):
    r = np.sqrt(3 * squares(x, z, 0.7))
    return (1 + r) * np.exp(-r)


def imq(x, z):
    return (1 + squares(x, z, np.array([2.0, 1.5]))) ** -1.5


def dot(x, z):
    return np.sum(x * z, axis=-1)


CASES = {
    "correlated": (
        K.IMQ([2.0, 1.5], 1.5) + K.Linear(),
        K.OnColumns(K.ExpQuad(0.8), 1) * K.Linear() + 0.5,
        M.Gaussian([0.3, 0.1], cov=COV),
        lambda x, z: imq(x, z) + dot(x, z),
        lambda y, z: bell(y[..., 1:], z[..., 1:]) * dot(y, z) + 0.5,
        lambda: oracle.normal(np.array([0.3, 0.1]), COV, 80),
    ),
    "columns": (
        K.TensorProduct([K.Matern(1.5, 0.7), K.ExpQuad(0.8)]),
        2 * K.ExpQuad(0.5),
        M.Product([M.Gamma(3, 4), M.Lebesgue(-1, 1)]),
        lambda x, z: matern(x[..., :1], z[..., :1]) * bell(x[..., 1:], z[..., 1:]),
        lambda y, z: 4 * bell(y, z, 0.5),
        lambda: oracle.tensor([oracle.of_law(GAMMA, 20, X[:, 0]), oracle.panels([-1, 0, 1])]),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_mean_of_a_product(case):
    k, other, P, first, second, rule = CASES[case]
    z, w = rule()
    right = first(X[:, None], z) * w @ second(Y[:, None], z).T
    assert_allclose(kd.product_mean(k, P, X, Y, other=other), right, rtol=1e-9)


def test_the_mean_of_a_kernel_that_is_a_product():
    z, w = oracle.tensor([oracle.panels([0, 1], 20)] * 2)
    k = K.ExpQuad(0.8) * K.OnColumns(K.Linear(), 0)
    right = (bell(X[:, None], z) * X[:, :1] * z[:, 0]) @ w
    assert_allclose(kd.kernel_mean(k, M.Uniform([0, 0], 1), X), right, rtol=1e-12)


def test_the_matrix_of_means():
    means, stds = np.linspace(-2, 2, 300), np.linspace(0.1, 1, 300)
    laws = [M.Gaussian(m, std=s) for m, s in zip(means[:3], stds[:3], strict=True)]
    found = kd.mean_gram(
        K.ExpQuad(),
        [laws[0], [0.0], *laws[1:]],
        jax.vmap(lambda m, s: M.Gaussian(m, std=s))(means, stds),
    )
    rows = np.insert(means[:3], 1, 0)[:, None], np.insert(stds[:3], 1, 0)[:, None]
    variances = 1 + rows[1] ** 2 + stds**2
    assert_allclose(
        found, np.exp(-((rows[0] - means) ** 2) / variances / 2) / variances**0.5, 1e-12
    )
    with pytest.raises(ValueError, match="dimensions differ"):
        kd.mean_gram(K.ExpQuad(), [laws[0], M.Uniform([0, 0], 1)])


def test_a_student_law_in_several_dimensions():
    def given(g, x):
        return 2 * np.pi * 0.64 * stats.multivariate_normal(cov=COV / g + 0.64 * np.eye(2)).pdf(x)

    def expected(df):
        law = stats.gamma(df / 2, scale=2 / df)
        return integrate.quad_vec(lambda g: given(g, X) * law.pdf(g), 0, np.inf, epsrel=1e-11)[0]

    for df in (1, 30):
        law = stats.multivariate_t([0, 0], COV, df)
        assert_allclose(kd.kernel_mean(K.ExpQuad(0.8), law, X), expected(df), rtol=1e-9)
    assert_allclose(M.MultivariateStudentT(30, 0, COV).log_prob(X), law.logpdf(X), rtol=1e-12)
    on_line = M.MultivariateStudentT(1, 0, 0.25)  # two of these differ by a standard Cauchy
    voigt = np.sqrt(2 * np.pi) * 0.8 * special.voigt_profile(0, 0.8, 1.0)
    assert_allclose(kd.double_mean(K.ExpQuad(0.8), on_line), voigt, rtol=1e-12)


def test_independent_lognormals_and_a_kernel_on_one_of_them():
    P, k = M.LogNormal([0, -1], std=[0.2, 0.3]), K.ExpQuad(0.8)
    rules = [oracle.of_law(stats.lognorm(s, scale=np.exp(m)), 30) for m, s in [(0, 0.2), (-1, 0.3)]]
    means = [bell(X[:, None, j : j + 1], z[:, None]) @ w for j, (z, w) in enumerate(rules)]
    found = kd.kernel_mean(k + K.OnColumns(k, 1), P, X)
    assert_allclose(found, means[0] * means[1] + means[1], rtol=1e-11)


def test_the_energy_kernel_under_a_product_law():
    def norm(x):
        return np.linalg.norm(x, axis=-1)

    # The panels are graded towards the corners of the three norms.
    steps = np.outer([-1, 0, 1], np.geomspace(1e-4, 20, 22)).ravel()
    edges = [np.add.outer([0, *column], steps).ravel() for column in X.T]
    laws = stats.laplace(0, 0.25), stats.laplace(0, 0.5)
    z, w = oracle.tensor([oracle.panels(e, 8, law.pdf) for e, law in zip(edges, laws, strict=True)])
    right = norm(X) + (norm(z) - norm(X[:, None] - z)) @ w
    assert_allclose(kd.kernel_mean(K.Energy(), M.Laplace(0, [0.25, 0.5]), X), right, rtol=1e-9)
    # Two points of the unit square lie this far apart, and one lies this far from a corner.
    apart, out = (2 + 2**0.5 + 5 * np.arcsinh(1)) / 15, (2**0.5 + np.arcsinh(1)) / 3
    square = M.Product([M.Uniform(0, 1)] * 2)
    assert_allclose(kd.double_mean(K.Energy(), square), 2 * out - apart, rtol=1e-10)

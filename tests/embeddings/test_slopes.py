"""Slopes in the directions in which a formula ceases to hold, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from definitions import definition
from numpy.testing import assert_allclose
from pairs import BOX, CORRELATED, INTERVAL, NORMAL, OTHER_NORMAL
from scipy import integrate, stats

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax import transforms as T

X, MEAN, STD = np.array([1.0, 0.7]), np.array([0.3, -0.2]), np.array([0.5, 0.9])
SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])


def correlated(c):
    return np.diag(STD**2) + c * SWAP


def difference(function, h=1e-5):
    return (function(h) - function(-h)) / (2 * h)


def test_slope_in_a_correlation_under_a_product_kernel():
    """The score in the covariance is z₁z₂ / σ₁σ₂, so the slope is a product of two integrals."""
    factor = K.Matern(0.5, 0.8)

    def scored(x, m, s):
        def integrand(z):
            return z / s * stats.norm.pdf(z) * np.exp(-abs(m + s * z - x) / 0.8)

        return integrate.quad(integrand, -12, 12, points=[(x - m) / s], epsabs=1e-13)[0]

    def embedding(c):
        P = M.Product([NORMAL, M.Gaussian(MEAN, cov=correlated(c))])
        return kd.kernel_mean(K.Separable(factor), P, np.append(0.1, X))

    expected = oracle.kernel_mean(factor, NORMAL, 0.1) * np.prod([*map(scored, X, MEAN, STD)])
    assert_allclose(jax.jit(jax.grad(embedding))(0.0), expected, rtol=1e-9)


def test_double_means_in_a_correlation_and_its_curvature():
    """Polynomials, for which a Gauss rule is exact at any correlation."""
    k = K.Separable(K.Polynomial(2))

    def distance(c, rule=lambda P: P):
        P, Q = M.Gaussian(MEAN, cov=correlated(c)), M.Gaussian(X, cov=correlated(-2 * c))
        return kd.mmd2(k, rule(P), rule(Q))

    slope, curvature = jax.jit(lambda c: jax.jvp(jax.grad(distance), (c,), (1.0,)))(0.0)
    expected = difference(lambda c: distance(c, lambda P: kd.discretize(P, 3, "gauss")))
    assert_allclose(slope, expected, rtol=1e-7)
    assert np.isnan(curvature)


def test_slope_off_the_diagonal_of_expquad_under_a_box():
    nodes, weights = map(np.asarray, BOX.gauss_rule(30))

    def exact(c):
        k, Q = K.ExpQuad(matrix=correlated(c)), M.Gaussian(MEAN, cov=correlated(2 * c))
        return weights @ kd.kernel_mean(k, Q, nodes)

    def embedding(c):
        k, Q = K.ExpQuad(matrix=correlated(c)), M.Gaussian(MEAN, cov=correlated(2 * c))
        return kd.double_mean(k, BOX, Q)

    assert_allclose(jax.jit(jax.grad(embedding))(0.0), difference(exact), rtol=1e-7)


def test_a_product_of_expquads_takes_any_covariance():
    expected = oracle.kernel_mean(K.ExpQuad([0.7, 1.2]), CORRELATED, X)
    parts = [K.ExpQuad(0.7), K.ExpQuad(1.2)]
    for k in (K.Separable(K.ExpQuad([0.7, 1.2])), K.TensorProduct(parts)):
        assert_allclose(kd.kernel_mean(k, CORRELATED, X), expected, rtol=1e-9)


def test_a_stein_kernel_of_a_product_has_a_slope_in_each_copy():
    def embedding(a, b, rule=lambda P: P):
        k = K.Stein(K.ExpQuad() * K.Linear(), M.Gaussian(a, std=STD))
        return kd.kernel_mean(k, rule(M.Gaussian(b, std=STD)), X)

    slopes = jax.jit(jax.grad(embedding, (0, 1)), static_argnums=2)
    expected = slopes(MEAN, MEAN, lambda P: kd.discretize(P, 40, "gauss"))
    assert_allclose(slopes(MEAN, MEAN), expected, rtol=1e-8)


@pytest.mark.parametrize(
    "make",
    [
        lambda P: K.Stein(K.Warped(K.ExpQuad(), jnp.cumprod), P),
        lambda P: K.Warped(K.Linear(), T.Cdf(P)),
    ],
    ids=["stein", "cdf"],
)
def test_without_a_rule_one_copy_alone_has_no_slope_and_both_have(make):
    def embedding(a, b):
        return kd.kernel_mean(make(M.Gaussian(a, std=STD)), M.Gaussian(b, std=STD), X)

    assert np.isnan(jax.jit(jax.grad(embedding, (0, 1)))(MEAN, MEAN)).all()
    expected = difference(lambda h: embedding(MEAN + h * X, MEAN + h * X))
    assert_allclose(jax.jit(jax.grad(lambda m: embedding(m, m)))(MEAN) @ X, expected, atol=1e-9)
    forward = jax.jit(lambda m, v: jax.jvp(embedding, (m, m + 0), (v, v))[1])
    assert_allclose(forward(MEAN, X), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("law", "score"),
    [
        (
            lambda t: M.Gaussian(t[0] * X, cov=correlated(0.2) * t[1]),
            lambda P, y: (np.asarray(P.mean) - y) @ np.linalg.inv(P.cov),
        ),
        (
            lambda t: M.Cauchy(t[0] * X, t[1] * STD),
            lambda P, y: 2 * (P.loc - y) / (P.scale**2 + (P.loc - y) ** 2),
        ),
    ],
    ids=["Gaussian", "product"],
)
def test_a_stein_kernel_has_its_slopes_when_the_measure_is_built_twice(law, score):
    """Two copies that move together leave the mean at 0, so their slopes are opposite."""
    t, step, base = np.array([0.3, 1.1]), np.array([0.6, -0.8]), K.ExpQuad([0.9, 1.3])

    def embedding(a, b):
        return kd.kernel_mean(K.Stein(base, law(a)), law(b), X)

    def quadrature(h):
        nodes, weights = oracle.rule(law(t + h * step), X + np.arange(-6, 7, 2)[:, None])
        own, other = (score(jax.device_get(law(t)), y) for y in (X, nodes))
        precision = np.asarray(base.lengthscale) ** -2
        drift = precision * (X - nodes)
        terms = own * other + drift * (own - other) + precision - drift**2
        return weights @ (definition(base, X, nodes) * terms.sum(axis=1))

    by_target, by_measure = jax.jit(jax.grad(embedding, (0, 1)))(t, t)
    assert_allclose(by_measure @ step, difference(quadrature), rtol=1e-6)
    assert_allclose(by_target, -by_measure, rtol=1e-9)


def test_double_means_of_a_stein_kernel_whose_target_is_built_twice():
    def slope(law, Q):
        def embedding(a, b):
            return kd.double_mean(K.Stein(K.ExpQuad(), law(a * MEAN)), law(b * MEAN), Q)

        return np.array(jax.jit(jax.grad(embedding, (0, 1)))(1.0, 1.0))

    def normal(mean):
        return M.Gaussian(mean, std=STD)

    rule = kd.discretize(CORRELATED, 20, "gauss")
    by_target, by_measure = slope(normal, CORRELATED)
    assert by_target == pytest.approx(-by_measure) and abs(by_measure) > 1e-3
    assert_allclose(slope(normal, rule), [by_target, by_measure], rtol=1e-7)
    assert_allclose(slope(lambda m: M.Mixture([normal(m), normal(-m)]), None), 0)


def test_a_warped_product_has_the_slope_in_its_measure_alone():
    k, P = K.ExpQuad([0.7, 1.2]), M.Gaussian(MEAN, std=STD)
    nodes, weights = oracle.rule(P, X[None])
    law = stats.norm(MEAN, STD)
    expected = (weights * definition(k, law.cdf(X), law.cdf(nodes))) @ ((nodes - MEAN) / STD**2)
    slope = jax.jit(jax.grad(kd.kernel_mean, 1))(K.Warped(k, T.Cdf(P)), P, X)
    assert_allclose(slope.mean, expected, rtol=1e-9)


def test_a_warp_keeps_the_corners_of_its_kernel_and_its_law():
    k = K.Warped(K.Wendland(0, 0.5), T.Cdf(M.Uniform(0.0, 2.0)))
    assert {0, 0.5, 1.5, 2} <= set(k.corners(jnp.array([0.5])).tolist())
    k = K.Separable(K.Stein(K.ExpQuad(), M.Mixture([NORMAL, M.Laplace(2.0)])))
    assert set(K.TensorProduct([k]).corners(jnp.array([0.5])).tolist()) == {0.5, 2}


def test_an_affine_map_moves_into_the_kernel():
    k, t = K.ExpQuad([0.7, 1.2]), T.Affine([0.3, -1.0], [2.0, 0.5])
    P = M.Pushforward(M.Mixture([M.Exponential([1.0, 2.0]), BOX]), t)
    nodes, weights = oracle.rule(M.Exponential([1.0, 2.0]), np.zeros((0, 2)))
    skewed = weights @ definition(k, np.array(t.shift) + np.array(t.scale) * nodes, X)
    flat = oracle.kernel_mean(k, M.Uniform(t(BOX.lower), t(BOX.upper)), X)
    assert_allclose(kd.kernel_mean(k, P, X), (skewed + flat) / 2, rtol=1e-9)


@pytest.mark.parametrize(
    ("method", "n", "rtol"),
    [("gauss", 30, 1e-8), ("sobol", 1000, 0.02), ("monte-carlo", 20_000, 0.06)],
)
def test_a_weight_of_zero_has_its_slope_through_a_rule(method, n, rtol):
    def mean(outer, inner):
        P = M.Mixture([M.Empirical([1.0, 3.0], inner), INTERVAL, OTHER_NORMAL], outer)
        rule = kd.discretize(M.Pushforward(P, T.Affine()), n, method)
        return rule.weights @ rule.points, rule.mass

    weights = np.array([0.6, 0.4, 0.0]), np.array([1.0, 0.0])
    slopes, mass = jax.jit(jax.grad(mean, (0, 1), has_aux=True))(*weights)
    assert_allclose(np.concatenate(slopes), [1, 1.05, 1.1, 0.6, 1.8], rtol=rtol)
    assert_allclose(mass, 1)


def test_a_weight_of_zero_has_its_slope_in_the_density():
    P = M.Mixture([M.Gaussian(0.0, std=1.0), M.Gaussian(20.0, std=1.0)], [1.0, 0.0])
    assert_allclose(jax.grad(lambda P: P.log_prob(20.0))(P).weights, [1, np.exp(200)])


def test_slope_in_a_pushforward_alone_under_the_warp_that_cancels_it():
    k = K.Warped(K.ExpQuad(), T.Affine(0.5, 2.0).inverse)

    def embedding(scale):
        return kd.kernel_mean(k, M.Pushforward(NORMAL, T.Affine(0.5, scale)), 1.0)

    def exact(h):
        return oracle.kernel_mean(K.ExpQuad(2.0), M.Gaussian(1.1 + 0.3 * h, std=1.6 + 0.8 * h), 1.0)

    assert_allclose(jax.jit(jax.grad(embedding))(2.0), difference(exact), rtol=1e-7)


def test_a_fit_of_a_cov_that_must_stay_diagonal_is_refused():
    k, data = K.Separable(K.Polynomial(2)), CORRELATED.sample(jax.random.key(0), 50)
    with pytest.raises(kd.NoClosedForm, match="correlated"):
        kd.fit(lambda P: kd.mmd2(k, P, data), M.Gaussian(MEAN, cov=correlated(0)))

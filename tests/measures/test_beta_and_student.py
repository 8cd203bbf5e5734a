import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

LEVELS = [1e-3, 0.2, 0.5, 0.7]
A, B, U = (v.ravel() for v in np.meshgrid([0.2, 1, 40, 1e5], [0.05, 3, 1e5], LEVELS))
DF, V = (v.ravel() for v in np.meshgrid([0.3, 1, 30, 1e6], LEVELS))


@jax.jit
@jax.vmap
def functions(P, u, x):
    quantile, slopes = jax.value_and_grad(lambda P: P.quantile_at(u[None])[0])(P)
    return quantile, jax.tree.leaves(slopes)[0], P.cdf_at(x[None])[0], P.log_prob_at(x[None])


@pytest.mark.parametrize(
    ("P", "family", "shapes", "u"),
    [(M.Beta(A, B), stats.beta, (A, B), U), (M.StudentT(DF), stats.t, (DF,), V)],
    ids=["beta", "student"],
)
def test_the_distribution_matches_scipy(P, family, shapes, u):
    law, (first, *rest) = family(*shapes), shapes
    x = law.ppf(u)
    quantile, slope, cdf, log_prob = functions(P, u, x)
    assert_allclose(quantile, x, rtol=1e-9, atol=1e-15)
    assert_allclose(cdf, law.cdf(x), rtol=1e-10)
    assert_allclose(log_prob, law.logpdf(x), atol=1e-9)
    ahead, behind = (family(first * (1 + h), *rest).ppf(u) for h in (1e-5, -1e-5))
    assert_allclose(slope * first, (ahead - behind) / 2e-5, rtol=1e-5, atol=1e-9)


def test_densities_of_large_shapes_in_float32():
    f32 = np.float32
    x = f32([0.249, 0.25, 0.252])
    expected = stats.beta(1e5, 3e5).logpdf(x.astype(float))
    assert_allclose(M.Beta(f32(1e5), f32(3e5)).log_prob(x), expected, atol=2e-4)
    found = M.StudentT(f32(1e6), f32(0), f32(1)).log_prob(f32([0, 3, 1e30]))
    assert_allclose(found, stats.t(1e6).logpdf([0, 3, 1e30]), rtol=1e-6)


def test_the_ends_of_a_beta_law():
    x = [-0.1, 0.0, 1.0, 1.1]
    for a, b in (1.0, 3.0), (0.5, 1.0):
        assert_allclose(M.Beta(a, b).log_prob(x), stats.beta(a, b).logpdf(x))


def test_draws_follow_the_law_and_its_shapes():
    def draws(a):
        return M.Beta(a, 3.0).sample(jax.random.key(0), 2000)

    x, slope = jax.jvp(draws, (0.5,), (1.0,))
    assert stats.kstest(x, stats.beta(0.5, 3).cdf).pvalue > 0.01
    ahead, behind = (stats.beta(0.5 + h, 3).ppf(stats.beta(0.5, 3).cdf(x)) for h in (1e-6, -1e-6))
    assert_allclose(slope, (ahead - behind) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize(("a", "b"), [(0.5, 0.5), (0.05, 1.95), (1e5, 30.0)])
def test_the_gauss_jacobi_rule_is_exact_for_polynomials(a, b):
    rule = kd.discretize(M.Beta(a, b), 4, "gauss")
    expected = [float(mp.rf(a, j) / mp.rf(mp.mpf(a) + b, j)) for j in range(8)]
    assert_allclose(rule.weights @ np.vander(rule.points, 8, True), expected, rtol=1e-11)


def test_student_is_a_stein_target():
    P, x = M.StudentT(3.0, 1.0, 2.0), 2.5
    score = -4 * (x - 1) / (12 + (x - 1) ** 2)
    assert_allclose(K.Stein(K.ExpQuad(1.0), P)(x, x), 1 + score**2, rtol=1e-12)


def test_the_beta_family_embeds_its_angle():
    from kedict_jax.estimate.generalized import laws

    for precision, logit in (2.0, -2.0), (30.0, 0.5), (1e5, 4.0):
        model = laws.Model(jnp.zeros(()), np.log(precision))
        P, mean = jax.jit(laws.beta)(model, jnp.array([logit])), special.expit(logit)
        law = stats.beta(mean * precision, (1 - mean) * precision)
        u, weights = special.roots_legendre(400)
        angles = 2 * (np.arcsin(law.ppf((u + 1) / 2) ** 0.5) - np.arcsin(mean**0.5))
        found = P.weights @ np.exp(-precision * np.square(P.points) / 4.5)
        assert_allclose(found, weights @ np.exp(-precision * angles**2 / 4.5) / 2, rtol=1e-6)

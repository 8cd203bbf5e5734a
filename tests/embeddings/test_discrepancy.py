import jax
import jax.numpy as jnp
import numpy as np
import pytest
from definitions import definition
from numpy.testing import assert_allclose
from pytest import approx

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

RNG = np.random.default_rng(0)
KERNEL = K.ExpQuad([0.8, 1.3])


def matrix(x, y):
    return definition(KERNEL, x[:, None], y[None])


@pytest.mark.parametrize(("n", "m"), [(5, 7), (1031, 700), (1600, 3)])
def test_mmd2_of_weighted_samples_matches_the_dense_sum(n, m):
    x, y, w = RNG.normal(size=(n, 2)), RNG.normal(1, 1, (m, 2)), RNG.dirichlet(np.ones(n))
    xx, xy, yy = matrix(x, x), matrix(x, y), matrix(y, y)
    cross = 2 * (w @ xy).mean()
    assert kd.mmd2(KERNEL, M.Empirical(x, w), y) == approx(w @ xx @ w - cross + yy.mean(), 1e-12)
    unbiased = (w @ xx @ w - w @ w) / (1 - w @ w) - cross + (yy.sum() - m) / (m * m - m)
    assert kd.mmd2(KERNEL, M.Empirical(x, w), y, unbiased=True) == approx(unbiased, 1e-12)
    assert_allclose(kd.kernel_mean(KERNEL, M.Empirical(x, w), y), w @ xy, rtol=1e-12)


def test_tiled_derivatives_match_the_dense_ones():
    P = M.Empirical(RNG.normal(size=(1100, 2)), RNG.uniform(size=1100))
    inputs = (KERNEL, P, jnp.asarray(RNG.normal(size=(600, 2))))

    def tiled(k, P, y):
        return kd.double_mean(k, P) + kd.double_mean(k, P, y) + kd.kernel_mean(k, P, y)[::2].sum()

    def dense(k, P, y):
        def means(x):
            z = (x[:, None] - P.points) / k.lengthscale
            return jnp.exp(-jnp.sum(z * z, -1) / 2) @ P.weights

        return P.weights @ means(P.points) + means(y).mean() + means(y)[::2].sum()

    def derivatives(f):
        first = jax.grad(lambda inputs: f(*inputs))
        return first(inputs), jax.grad(lambda inputs: first(inputs)[0].lengthscale[0])(inputs)

    got, expected = (jax.tree.leaves(jax.jit(lambda f=f: derivatives(f))()) for f in (tiled, dense))
    for a, b in zip(got, expected, strict=True):
        assert_allclose(a, b, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    "function", [kd.mmd2, lambda k, x, y: kd.kernel_mean(k, x, y).sum()], ids=["mmd2", "mean"]
)
def test_gradient_memory_is_linear(function):
    x = jax.ShapeDtypeStruct((100_000, 2), jnp.float64)
    step = jax.jit(jax.grad(function, (0, 1, 2))).lower(KERNEL, x, x).compile()
    assert step.memory_analysis().temp_size_in_bytes < 64 * 2**20


def test_the_unbiased_estimate_averages_to_the_truth():
    k, P, Q = K.ExpQuad(1.0), M.Gaussian(0.0, std=1.0), M.Uniform(0.0, 2.0)
    samples = Q.sample(jax.random.key(0), (20_000, 3))
    estimates = jax.vmap(lambda y: kd.mmd2(k, P, y, unbiased=True))(samples)
    assert abs(estimates.mean() - kd.mmd2(k, P, Q)) < 4 * estimates.std() / 20_000**0.5


@pytest.mark.parametrize("sample", [[1.0], M.Empirical([1.0, 2.0], [1.0, 0.0])])
def test_the_unbiased_estimate_needs_two_points(sample):
    with pytest.raises(ValueError, match="at least 2 points"):
        kd.mmd2(K.ExpQuad(1.0), sample, [1.0, 2.0], unbiased=True)


def test_derivatives_where_the_measures_agree():
    def distance(function, mean):
        return function(K.ExpQuad(1.0), M.Gaussian(mean, std=1.0), M.Gaussian(0.0, std=1.0))

    assert jax.value_and_grad(distance, 1)(kd.mmd, 0.0) == (0, 0)
    assert jax.hessian(distance, 1)(kd.mmd2, 0.0) == approx(2 / 27**0.5)


def test_worst_case_error():
    k, P = K.ExpQuad(1.0), M.Gaussian(0.0, std=1.0)
    assert kd.worst_case_error(k, P, [0.0], [0.5]) == approx((3**-0.5 - 2**-0.5 + 0.25) ** 0.5)
    nodes = [0.5, 1.5, 2.5]
    normalised = kd.worst_case_error(k, M.Uniform(0, 3), nodes)
    assert kd.worst_case_error(k, M.Lebesgue(0, 3), nodes) == approx(3 * normalised)

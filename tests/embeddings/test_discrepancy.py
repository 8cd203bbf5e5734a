import jax
import jax.numpy as jnp
import numpy as np
import pytest
from definitions import definition
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.embeddings import registry
from kedict_jax.runtime.releases import enable_x64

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


X, Y = np.round(RNG.normal(size=(2, 9)) * 64) / 64  # exact in float32, also near 10⁵
FAR = 101_325.0
GROWING = {
    "brownian": K.Brownian(),
    "fractional": K.FractionalBrownian(0.75, anchor=1),
    "sum": 2.0 * K.Linear() + K.Energy() + K.ExpQuad(1.0),
    "cubic": K.Polynomial(3),
}


def dense_mmd2(k, x, w, y, unbiased=False):
    """From the kernel's definition, in extended precision, for equal weights on y."""

    def own(z, v):
        total, diagonal = v @ block(z, z) @ v, v**2 @ block(z, z).diagonal()
        return (total - diagonal) / (1 - v @ v / v.sum() ** 2) if unbiased else total

    def block(a, b):
        return definition(k, np.longdouble(a)[:, None, None], np.longdouble(b)[None, :, None])

    w, v = np.longdouble(w), np.ones(len(y), np.longdouble) / len(y)
    return float(own(x, w) - 2 * w @ block(x, y) @ v + own(y, v))


@pytest.mark.parametrize("name", GROWING)
def test_distant_samples_keep_their_digits_in_float32(name):
    k, w, shift = GROWING[name], np.full(8, 1 / 8), 2020.0 if name == "cubic" else FAR
    x, y = X[:8] + shift, Y + shift
    single = jax.tree.map(np.float32, (k, x, y))
    value, slopes = jax.jit(jax.value_and_grad(kd.mmd2, 1))(*single)
    assert value.dtype == np.float32 and value == approx(dense_mmd2(k, x, w, y), rel=2e-5)
    ahead, behind = ([dense_mmd2(k, x + h * e, w, y) for e in np.eye(8)] for h in (2**-9, -(2**-9)))
    expected = np.subtract(ahead, behind) * 2**8
    assert_allclose(slopes, expected, atol=1e-4 * abs(expected).max())


def test_unequal_masses_and_weights_still_depend_on_the_origin():
    k, x, y = GROWING["sum"], X + 30, Y + 30
    found = jax.jit(jax.value_and_grad(lambda w: kd.mmd2(k, M.Empirical(x, w), y, True)))
    for w in (RNG.normal(0.3, 0.2, 9), RNG.dirichlet(np.ones(9))):
        (value, slopes), step = found(w), 1e-6 * np.eye(9)[0]
        assert value == approx(dense_mmd2(k, x, w, y, True), rel=1e-10)
        difference = dense_mmd2(k, x, w + step, y, True) - dense_mmd2(k, x, w - step, y, True)
        assert slopes[0] == approx(difference / 2e-6, rel=1e-7)


def test_distant_laws_keep_their_digits_in_float32():
    with enable_x64(False):
        P, Q = M.Gaussian(FAR, std=1.0), M.Mixture([M.Uniform(FAR, FAR + 2), M.Poisson(FAR)])
        assert kd.mmd2(K.Linear(), P, Q) == approx(0.25, rel=2e-2)  # the Poisson's std is 318
        first, second = -1.0, 1 - (2 * FAR + 1)  # the gaps between the moments
        found = kd.mmd2(K.Polynomial(2), P, [FAR + 1])
        assert found == approx(2 * first**2 + second**2, rel=1e-5)
        assert kd.mmd2(K.Linear(), M.Gamma(1e4, 0.125), [80_100.0]) == approx(1e4, rel=1e-3)
        # The narrow law is moved to where float32 cannot tell its ends apart.
        assert kd.mmd2(K.Energy(), [FAR], M.Uniform(0, 1e-3)) == approx(2 * FAR, rel=1e-6)


def test_a_law_that_cannot_be_moved_keeps_its_formula():
    class Triangle(M.Measure):
        pass

    kd.register_mean(K.Linear, Triangle)(lambda k, P, x: x[0] * 2 / 3)
    kd.register_double_mean(K.Linear, Triangle)(lambda k, P, Q: 4 / 9)
    try:
        assert kd.mmd2(K.Linear(), Triangle(), Y) == approx((2 / 3 - Y.mean()) ** 2)
    finally:
        del registry.MEANS[K.Linear, Triangle], registry.DOUBLE_MEANS[K.Linear, Triangle, Triangle]


def test_tests_selections_and_fits_do_not_notice_a_shift():
    def results(shift):
        k, P, x = K.Energy(), M.Gaussian(shift + 0.25, std=1.0), X + shift
        fit = kd.estimate.minimum_mmd(P, x, k, stderr=False)
        assert fit.converged and type(fit.kernel) is K.Energy
        loss = kd.double_mean(k, fit.model) - 2 * kd.kernel_mean(k, fit.model, x).mean()
        assert fit.loss == approx(float(loss), rel=1e-5)
        return np.hstack(
            [
                fit.model.std,
                kd.gof.two_sample_test(x, Y + shift, k, replicates=9).statistic,
                kd.select.greedy(k, P, x, 4),
                kd.select.optimal_weights(k, P, x, sum_to_one=True),
            ]
        )

    with enable_x64(False):
        assert_allclose(results(FAR), results(0.0), rtol=1e-3)
        nodes = FAR + np.array([0.25, 0.75])
        weights = kd.select.optimal_weights(K.Brownian(), M.Uniform(FAR, FAR + 1), nodes)
    assert weights.dtype == np.float32
    assert_allclose(weights, 0.5, rtol=1e-4)  # the midpoint rule, less a share of 10⁻⁷


def test_the_unbiased_estimate_keeps_the_diagonal_of_a_rule():
    k, P = K.ExpQuad(1.0), M.Gaussian(0.0, std=1.0)
    rule, sample = kd.discretize(P, 60, "gauss"), kd.discretize(P, 9, "monte-carlo")
    assert kd.mmd2(k, rule, Y, True) == approx(float(kd.mmd2(k, P, Y, True)), rel=1e-9)
    assert kd.ksd2(k, -rule.points, rule, unbiased=True) == approx(0, abs=1e-9)
    expected = dense_mmd2(k, sample.points, sample.weights, Y, True)
    assert kd.mmd2(k, sample, Y, unbiased=True) == approx(expected)


def test_the_unbiased_estimate_sees_nested_samples():
    k, doubled = K.ExpQuad(1.0), M.Pushforward(M.Empirical(X / 2), kd.transforms.Affine(0.0, 2.0))
    P = M.Mixture([doubled, M.Empirical([0.5])], [0.75, 0.25])
    gram = definition(k, X[:, None, None], X[None, :, None])
    flat, w, v = np.append(X, 0.5), np.append(np.full(9, 0.75 / 9), 0.25), np.full(9, 1 / 9)
    of_y = dense_mmd2(k, Y, v, Y, True) / 2
    expected = dense_mmd2(k, flat, w, Y) + of_y + 0.75**2 * ((gram.sum() - 9) / 72 - gram.mean())
    assert kd.mmd2(k, P, Y, unbiased=True) == approx(expected)
    with pytest.raises(ValueError, match="sample inside a Product"):
        kd.mmd2(k, M.Product([M.Empirical(X), M.Uniform(0, 1)]), np.c_[X, Y], unbiased=True)


def test_products_and_moments_of_any_kernel_under_atoms():
    k, counts = K.Matern(0.5, 2.0), np.arange(60.0)
    mixed = M.Mixture([M.Empirical(X), M.Poisson(3.0)])
    weights = np.r_[np.full(9, 1 / 9), stats.poisson(3).pmf(counts)] / 2
    for P, z, w in ((X, X, 1 / 9), (mixed, np.r_[X, counts], weights)):
        cross = np.exp(-abs(Y[:, None] - z) / 2)
        assert_allclose(kd.product_mean(k, P, Y, Y[:2]), cross * w @ cross[:2].T, rtol=1e-12)
        assert_allclose(kd.moment_mean(k, P, Y), cross * w @ z, rtol=1e-12)

"""New embeddings from known ones: nesting, scale, and what must be refused."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pairs import BOX, CORRELATED, DIAGONAL, INTERVAL, NORMAL, OTHER_NORMAL
from scipy import stats

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax import transforms as T

scales = st.floats(0.5, 2)


def nested(leaves, combine):
    return st.recursive(
        leaves, lambda parts: st.builds(combine, parts, parts, scales), max_leaves=3
    )


line_kernels = nested(
    st.builds(K.ExpQuad, scales) | st.builds(K.Matern, st.just(1.5), scales) | st.just(K.Linear()),
    lambda a, b, c: c * a + (b + c) * K.Constant(c),
)
line_measures = nested(
    st.builds(lambda m, s: M.Gaussian(m, std=s), scales, scales)
    | st.builds(lambda a, w: M.Lebesgue(-a, w), scales, scales)
    | st.builds(lambda a, b: M.Empirical([-a, b]), scales, scales),
    lambda a, b, c: M.Mixture([a, M.Mixture([b])], [c / 3, 1 - c / 3]),
)


@settings(max_examples=8)
@given(line_kernels, line_kernels, line_measures, line_measures, st.booleans())
def test_random_nestings_match_quadrature(first, second, P, Q, separable):
    """The integral of a product over a product is the product of two quadratures on the line."""
    second = first if separable else second
    k = K.Separable(first) if separable else K.TensorProduct([first, second])
    x = np.array([0.3, -0.8])
    expected = oracle.kernel_mean(first, P, x[0]) * oracle.kernel_mean(second, Q, x[1])
    assert_allclose(kd.kernel_mean(k, M.Product([P, Q]), x), expected, rtol=1e-9, atol=1e-12)


def test_nested_double_mean_matches_quadrature():
    k = K.TensorProduct([K.ExpQuad(0.8) + 0.3, K.Separable(K.Polynomial(2))], [1, 1])
    P = M.Mixture([M.Product([M.Mixture([NORMAL, OTHER_NORMAL]), NORMAL]), DIAGONAL], [0.3, 0.7])
    rule = kd.discretize(P, 30, "gauss")
    assert_allclose(kd.double_mean(k, P), kd.double_mean(k, rule), rtol=1e-9)


def test_blocks_that_do_not_line_up():
    a, b, x = (
        K.ExpQuad([0.7, 1.1]),
        K.Separable(K.Polynomial(2)),
        np.array([0.1, 0.5, -0.3, 0.9, 0.2]),
    )
    P = M.Product([CORRELATED, M.Product([NORMAL]), M.Mixture([DIAGONAL, BOX])])
    expected = (
        oracle.kernel_mean(a, CORRELATED, x[:2])
        * oracle.kernel_mean(K.Polynomial(2), NORMAL, x[2])
        * oracle.kernel_mean(b, M.Mixture([DIAGONAL, BOX]), x[3:])
    )
    assert_allclose(kd.kernel_mean(K.TensorProduct([a, b], [2, 3]), P, x), expected, rtol=1e-9)
    cov = np.diag([1.0, 1, 0.64])
    cov[:2, :2] = CORRELATED.cov
    k, joint = K.TensorProduct([a, K.Linear()], [2, 1]), M.Gaussian([0.1, 0.4, 0.3], cov=cov)
    expected = oracle.kernel_mean(a, CORRELATED, x[:2]) * 0.3 * x[2]
    assert_allclose(kd.kernel_mean(k, joint, x[:3]), expected, rtol=1e-9)


def test_a_correlated_gaussian_is_not_a_product():
    k = K.Separable(K.Matern(1.5))
    with pytest.raises(kd.NoClosedForm, match="correlated"):
        kd.kernel_mean(k, CORRELATED, [0.0, 0.0])
    assert np.isnan(jax.jit(kd.kernel_mean)(k, CORRELATED, np.zeros(2)))


def program_size(function, *arguments):
    return len(jax.jit(function).lower(*arguments).as_text().splitlines())


def test_programs_do_not_grow_with_dimensions_or_components():
    def sizes(n):
        means = np.linspace(0, 1, n)
        parts = [M.Gaussian(m, std=1.0) for m in means]
        unlike = M.Product([M.Empirical([0.0, 1.0]), *parts[1:]])
        cases = [
            (K.Separable(K.Matern(0.5, means + 1)), M.Gaussian(means, std=1.0)),
            (K.TensorProduct([K.ExpQuad(1 + m) for m in means]), unlike),
            (K.ExpQuad(), M.Mixture(parts)),
        ]
        return np.array([program_size(kd.double_mean, k, P) for k, P in cases])

    assert (sizes(1000) < 2 * sizes(40)).all()


def test_a_long_mixture_reads_like_a_tuple():
    means, weights = np.linspace(-1, 1, 300), np.arange(300) / np.arange(300).sum()
    P = M.Mixture([M.Gaussian(m, std=0.5) for m in means], weights)
    pairs = np.exp(-((means[:, None] - means) ** 2) / 3) / 1.5**0.5
    value, gradient = jax.value_and_grad(kd.double_mean, 1)(K.ExpQuad(), P)
    assert_allclose(value, weights @ pairs @ weights)
    assert_allclose(gradient.weights, 2 * pairs @ weights)
    slope = 2 * weights[7] * (pairs[7] * (means - means[7]) / 1.5) @ weights
    assert_allclose(gradient.components[7].mean, slope)
    stacked = M.Mixture(jax.vmap(lambda m: M.Gaussian(m, std=0.5))(means), weights)
    x = np.linspace(-2, 2, 200)
    expected = np.exp(-((x[:, None] - means) ** 2) / 2.5) / 1.25**0.5 @ weights
    assert_allclose(kd.kernel_mean(K.ExpQuad(), stacked, x), expected)


@pytest.mark.parametrize("P", [M.Uniform(np.zeros(3), 1.0), M.Gaussian(np.zeros(3), std=0.01)])
def test_a_zero_factor_has_a_finite_gradient(P):
    k, x = K.Separable(K.Wendland(0, 0.5)), np.array([0.2, 9.0, 0.3])
    value, gradient = jax.value_and_grad(kd.kernel_mean, (0, 1, 2))(k, P, x)
    assert value == 0 and not any(leaf.any() for leaf in jax.tree.leaves(gradient))


def test_a_warp_cancels_only_its_own_pushforward():
    def make(power):
        return T.Bijection(lambda p, z: z**p, lambda p, y: y ** (1 / p), power)

    cube, k = make(jnp.array(3.0)), K.ExpQuad(0.6)
    P, warped = M.Pushforward(INTERVAL, cube), K.Warped(k, cube.inverse)
    assert_allclose(kd.kernel_mean(warped, P, 8.0), oracle.kernel_mean(k, INTERVAL, 2.0))
    other = M.Pushforward(INTERVAL, cube.replace(params=jnp.array(2.0)))
    wrong = T.Bijection(jnp.exp, jnp.sqrt)
    for kernel, measure in [
        (warped, other),
        (K.Warped(k, wrong.inverse), M.Pushforward(INTERVAL, wrong)),
        (K.Warped(k, jnp.exp), M.Pushforward(DIAGONAL, jnp.exp)),
    ]:
        with pytest.raises(kd.NoClosedForm, match="discretize"):
            kd.kernel_mean(kernel, measure, np.ones(measure.event_shape))
    assert np.isnan(jax.jit(kd.kernel_mean)(warped, other, 1.0))


def test_matrix_valued_kernels_under_a_sample():
    B, x = np.array([[1.0, 1.0], [1.0, 1.0]]), np.linspace(0.1, 2, 600)
    k = K.Warped(K.Coregional(K.ExpQuad(), B), jnp.log) * K.IMQ()
    gaps = np.log(x[:, None] / x), x[:, None] - x
    expected = np.mean(np.exp(-(gaps[0] ** 2) / 2) / np.sqrt(1 + gaps[1] ** 2))
    assert_allclose(kd.double_mean(k, x), expected * B)


def test_fit_keeps_weights_and_matrices_valid():
    model = M.Mixture([NORMAL, OTHER_NORMAL]), K.Coregional(K.Linear(), np.eye(2))

    def loss(model):
        return jnp.sum((model[0].weights - jnp.array([0.9, 0.5])) ** 2) + jnp.sum(
            (model[1].B - jnp.array([[1.0, 2.0], [2.0, 1.0]])) ** 2
        )

    P, k = kd.fit(loss, model, fixed="0.components").model
    assert_allclose(P.weights, [0.7, 0.3], rtol=1e-5)
    assert_allclose(k.B, np.full((2, 2), 1.5), rtol=1e-5)


COMPOSITES = {
    "mixture": (M.Mixture([NORMAL, INTERVAL, OTHER_NORMAL], [0.2, 0.5, 0.3]), [0.7]),
    "product": (M.Product([NORMAL, BOX, OTHER_NORMAL]), [0.7, 0.5, 0.1, 1.0]),
    "lognormal": (M.LogNormal(0.2, std=0.5), [0.7]),
    "pushforward": (M.Pushforward(M.Gaussian(0.2, std=0.5), jnp.exp), [0.7]),
}


@pytest.mark.parametrize("name", COMPOSITES)
def test_densities_samples_and_rules(name):
    P, x = COMPOSITES[name]
    first, second, log = (
        stats.norm(0.3, 0.8),
        stats.norm(1.1, 0.45),
        stats.lognorm(0.5, 0, np.exp(0.2)),
    )
    density, mean = {
        "mixture": (0.2 * first.pdf(0.7) + 0.5 / 1.7 + 0.3 * second.pdf(0.7), 0.915),
        "product": (first.pdf(0.7) / 1.5 * second.pdf(1.0), [0.3, 0.5, -0.25, 1.1]),
    }.get(name, (log.pdf(0.7), log.mean()))
    assert_allclose(np.exp(P.log_prob(x)), density)
    assert_allclose(P.sample(jax.random.key(0), 40_000).mean(0), mean, atol=0.015)
    for method, n, error in [
        ("gauss", 8, 1e-9),
        ("sobol", 4096, 2e-3),
        ("monte-carlo", 4096, 0.04),
    ]:
        rule = kd.discretize(P, n, method)
        assert_allclose(rule.weights @ rule.points, mean, atol=error)


@pytest.mark.parametrize(("method", "n", "rtol"), [("gauss", 40, 1e-7), ("sobol", 8192, 0.02)])
def test_rules_are_differentiable(method, n, rtol):
    k, P = K.ExpQuad(), M.Mixture([NORMAL, OTHER_NORMAL], [0.4, 0.6])
    exact = jax.grad(kd.kernel_mean, 1)(k, P, -0.5)
    rough = jax.grad(lambda P: kd.kernel_mean(k, kd.discretize(P, n, method), -0.5))(P)
    assert_allclose(jax.tree.leaves(rough.components), jax.tree.leaves(exact.components), rtol=rtol)
    assert_allclose(np.diff(rough.weights), np.diff(exact.weights), rtol=rtol)


def test_sobol_points_fill_every_binary_cell():
    cube = M.Uniform(np.zeros(2), 1.0)
    points = np.array(kd.discretize(cube, 256, key=jax.random.key(5)).points)
    for cells in ([256, 1], [16, 16], [2, 128]):
        assert len(np.unique(np.floor(points * cells), axis=0)) == 256
    assert_allclose(kd.discretize(cube, 100, key=jax.random.key(5)).points, points[:100])
    sphere = kd.discretize(M.UniformSphere(2), 16, "gauss")
    assert_allclose(sphere.weights @ sphere.points**2, 1 / 3)


def test_change_of_measure():
    g = kd.reweight(jnp.sqrt, M.LogNormal(0.0, std=0.3), M.Gaussian(1.0, std=1.0))
    rule = kd.discretize(M.Gaussian(1.0, std=1.0), 4096)
    assert_allclose(rule.weights @ g(rule.points), np.exp(0.09 / 8), rtol=1e-3)
    tilted = kd.reweight(lambda x: x**2 / 2, M.Gaussian(0, std=1), M.Gaussian(50, std=1), True)
    assert_allclose(tilted(50.0), 1.0)
    for P in (NORMAL, M.Uniform(0.0, 1.0)):
        with pytest.raises(ValueError, match="mass where"):
            kd.reweight(jnp.sin, P, INTERVAL)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: M.Mixture([NORMAL, NORMAL], [0.5, 0.6]), "sum to one"),
        (lambda: M.Mixture([NORMAL, BOX]), "shape"),
        (lambda: M.Product([]), "empty"),
        (lambda: -1.0 * K.Linear(), "amplitude"),
        (lambda: K.Linear() + K.Coregional(K.Linear(), np.eye(2)), "one shape"),
        (lambda: K.Coregional(K.Linear(), [[1, 2], [2, 1]]), "semi-definite"),
        (lambda: K.TensorProduct([K.Linear()], [1, 2]), "dims"),
        (lambda: kd.double_mean(K.Separable(K.Matern(0.5, [1, 2, 3])), BOX), r"\(3,\)"),
        (lambda: kd.discretize(M.Gaussian(np.zeros(20), std=1), 5, "gauss"), "sobol"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_product_without_a_closed_form_is_refused():
    with pytest.raises(kd.NoClosedForm, match="discretize"):
        kd.double_mean(K.Matern(0.5) * K.Linear(), CORRELATED)

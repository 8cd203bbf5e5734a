import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from definitions import definition
from numpy.testing import assert_allclose
from pairs import INTERVAL, NORMAL
from scipy import optimize, spatial, stats

import kedict_jax as kd
from kedict_jax import bq
from kedict_jax import kernels as K
from kedict_jax import measures as M

X = np.array([-1.2, -0.3, 0.1, 0.6, 0.9, 1.7])
Y = np.sin(2 * X) + X
UNIT = M.Uniform(0.0, 1.0)


def matrix(k, x, z):
    return definition(k, x[:, None, None], z[None, :, None])


def embeddings(k, P, x):
    nodes, weights = oracle.rule(P, np.zeros((0, 1)))
    return (
        np.tensordot(weights, matrix(k, nodes[:, 0], x), 1),
        np.tensordot(weights, np.tensordot(weights, matrix(k, nodes[:, 0], nodes[:, 0]), 1), 1),
    )


@pytest.mark.portable
def test_posterior_is_the_gaussian_conditional():
    k, values, probe = 2.0 * K.ExpQuad(0.6), np.stack([Y, Y**2], axis=1), np.array([0.3, 2.0])
    means, double = embeddings(k, NORMAL, X)
    inverse = np.linalg.inv(matrix(k, X, X) + 0.01 * np.eye(6))
    post = bq.posterior(k, NORMAL, X, values, noise=0.01)
    assert_allclose(post.weights, inverse @ means)
    assert_allclose(post.mean, means @ inverse @ values)
    assert_allclose(post.variance, [double - means @ inverse @ means] * 2)
    assert_allclose(post.interval(0.9), stats.norm(post.mean, post.std).interval(0.9))
    cross = matrix(k, probe, X)
    mean, std = post.predict(probe, return_std=True)
    assert_allclose(mean, cross @ inverse @ values)
    assert_allclose(std[:, 0] ** 2, 2 - np.diag(cross @ inverse @ cross.T))
    assert post.jitter == 0


def test_outputs_on_shared_and_on_their_own_nodes():
    B = np.array([[1.0, 0.6], [0.6, 0.5]])
    k = K.Coregional(K.ExpQuad(0.6), B) + K.Coregional(K.ExpQuad(0.3), np.diag([0.1, 0.2]))
    outputs, rows = np.array([0, 1, 1, 0, 1, 0]), np.arange(6)
    means, double = embeddings(k, NORMAL, X)
    cross = means[rows, outputs]
    gram = matrix(k, X, X)[rows[:, None], rows, outputs[:, None], outputs]
    post = bq.posterior(k, NORMAL, X, Y, outputs=outputs)
    assert_allclose(post.mean, cross.T @ np.linalg.solve(gram, Y))
    assert_allclose(post.covariance, double - cross.T @ np.linalg.solve(gram, cross))
    assert_allclose(post.predict(X)[rows, outputs], Y)
    values = np.stack([Y, np.cos(X)], axis=1)
    shared = bq.posterior(k, NORMAL, X, values)
    listed = bq.posterior(k, NORMAL, np.repeat(X, 2), values.ravel(), outputs=[0, 1] * 6)
    assert_allclose([shared.mean, shared.variance], [listed.mean, listed.variance])


@pytest.mark.parametrize("quantity", ["posterior", "likelihood"])
def test_first_and_second_derivatives(quantity):
    def function(t):
        k, x, y = K.ExpQuad(t[0]), X * t[1], Y + t[2] * X**2
        if quantity == "likelihood":
            return bq.log_marginal_likelihood(k, x, y, t[3] / 10)
        post = bq.posterior(k, M.Gaussian(t[3], std=1.0), x, y)
        return post.mean + post.std

    theta, steps = np.array([0.5, 1.1, 0.3, 0.2]), 1e-5 * np.eye(4)
    both = jax.jit(jax.vmap(jax.value_and_grad(function)))
    ahead, behind = both(theta + steps), both(theta - steps)
    assert_allclose(
        ahead[1] + behind[1], np.tile((ahead[0] - behind[0]) / 1e-5, (4, 1)), 1e-5, 1e-7
    )
    assert_allclose(
        jax.jit(jax.hessian(function))(theta), (ahead[1] - behind[1]) / 2e-5, 1e-5, 1e-7
    )


@pytest.mark.optimised
def test_likelihood_and_its_gradient_match_scipy():
    x = np.linspace(0, 20, 300)

    def exact(lengthscale):
        covariance = matrix(K.ExpQuad(lengthscale), x, x) + 0.1 * np.eye(300)
        return stats.multivariate_normal(cov=covariance).logpdf(np.sin(x))

    value, slope = jax.value_and_grad(bq.log_marginal_likelihood)(K.ExpQuad(1.0), x, np.sin(x), 0.1)
    assert_allclose(value, exact(1.0))
    assert_allclose(slope.lengthscale, (exact(1 + 1e-5) - exact(1 - 1e-5)) / 2e-5, rtol=1e-6)


@pytest.mark.optimised
def test_a_jitted_posterior_predicts_many_points():
    rng = np.random.default_rng(0)
    x, probes, shape = rng.normal(size=(300, 3)), rng.normal(size=(20_000, 3)), np.eye(3) + 1
    y, root = np.sin(x.sum(axis=1)), np.linalg.cholesky(np.linalg.inv(shape))

    def gram(a, b):
        return np.exp(-spatial.distance.cdist(a @ root, b @ root, "sqeuclidean") / 2)

    @jax.jit
    def solve(k, x, probes):
        post = bq.posterior(k, M.Gaussian(np.zeros(3), std=1.0), x, y, 0.01)
        return post.mean, *post.predict(probes, return_std=True)

    inverse, cross = np.linalg.inv(gram(x, x) + 0.01 * np.eye(300)), gram(probes, x)
    height = (2 * np.pi) ** 1.5 * np.linalg.det(shape) ** 0.5
    means = height * stats.multivariate_normal(cov=shape + np.eye(3)).pdf(x)
    integral, mean, std = solve(K.ExpQuad(matrix=shape), x, probes)
    assert_allclose(integral, means @ inverse @ y, atol=1e-10)
    assert_allclose(mean, cross @ inverse @ y, atol=1e-9)
    assert_allclose(std**2, 1 - np.sum(cross @ inverse * cross, axis=1), atol=1e-9)


NOISY_X = np.linspace(0, 5, 30)
NOISY_Y = 40 * np.sin(2 * NOISY_X) + np.random.default_rng(0).normal(0, 4, 30)


@pytest.mark.parametrize(("objective", "noise"), [("likelihood", "fit"), ("loo", 16.0)])
def test_fit_finds_scipys_optimum(objective, noise):
    def loss(t):
        variance = np.exp(t[2]) if noise == "fit" else noise
        k = np.exp(t[1]) * K.ExpQuad(np.exp(t[0]))
        covariance = matrix(k, NOISY_X, NOISY_X) + variance * np.eye(30)
        if objective == "likelihood":
            return -stats.multivariate_normal(cov=covariance).logpdf(NOISY_Y)
        total = 0
        for i in range(30):
            rest = np.arange(30) != i
            w = np.linalg.solve(covariance[rest][:, rest], covariance[rest, i])
            std = np.sqrt(covariance[i, i] - w @ covariance[rest, i])
            total += ((NOISY_Y[i] - w @ NOISY_Y[rest]) / std) ** 2 / 2 + np.log(
                std * np.sqrt(2 * np.pi)
            )
        return total

    result = bq.fit(K.ExpQuad(1.0), NOISY_X, NOISY_Y, noise, objective=objective)
    found = np.log([result.model.kernel.lengthscale, result.model.amplitude, result.noise])
    assert result.converged
    assert_allclose(result.loss, loss(found), rtol=1e-7)
    assert optimize.minimize(loss, found).fun > result.loss - 1e-5


def test_fit_with_fixed_parameters_bounds_and_restarts():
    k = 3.0 * (K.ExpQuad(0.3) + 1.0)
    result = bq.fit(k, X, Y, fixed="amplitude", bounds={"*.lengthscale": (0.1, 0.4)}, restarts=2)
    assert result.model.amplitude == 3
    assert_allclose(result.model.kernel.terms[0].lengthscale, 0.4, rtol=1e-4)
    with pytest.raises(ValueError, match="start of"):
        bq.fit(k, X, Y, bounds={"*.lengthscale": (1, 2)})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ill_conditioned_and_repeated_nodes_stay_honest(dtype):
    x = np.concatenate([np.linspace(0, 1, 60), [0.5, 0.5, 0.5 + 1e-7]]).astype(dtype)
    stack = jax.vmap(K.ExpQuad)(dtype([0.3, 1.0, 30.0]))
    post = jax.vmap(lambda k: bq.posterior(k, UNIT, x, kd.gram(k, x, [0.2])[:, 0]))(stack)
    exact = [oracle.kernel_mean(K.ExpQuad(s), UNIT, 0.2) for s in (0.3, 1.0, 30.0)]
    assert post.mean.dtype == dtype and (post.jitter > 0).all()
    assert (abs(post.mean - np.array(exact)) < post.std).all()  # the integrands have norm 1
    assert (post.std < 100 * np.finfo(dtype).eps ** 0.5).all()


@pytest.mark.xdist_group("automatic")
class TestAutomatic:
    def test_units_do_not_matter(self):
        x = np.array(bq.sobol_nodes(UNIT, 20))
        plain = bq.from_data(UNIT, x, np.abs(x - 0.3))
        moved = bq.from_data(M.Uniform(5e3, 6e3), 5e3 + 1e3 * x, 7 + 1e-4 * np.abs(x - 0.3))
        assert_allclose([1e4 * (moved.mean - 7), 1e4 * moved.std], [plain.mean, plain.std], 1e-4)
        assert abs(plain.mean - 0.29) < 3 * plain.std and isinstance(
            plain.kernel.kernel, K.Separable
        )

    def test_degenerate_data(self):
        assert bq.from_data(UNIT, [0.4], [3.0]).std > 0.1
        once = bq.from_data(UNIT, [0.1, 0.5, 0.9], [1.0, 3.0, 2.0])
        twice = bq.from_data(UNIT, [0.1, 0.5, 0.9] * 2, [1.0, 3.0, 2.0] * 2)
        assert_allclose([twice.mean, twice.std], [once.mean, once.std], rtol=1e-3)
        assert bq.from_data(UNIT, [0.1, 0.5, 0.5], [1.0, 3.0, 2.0]).std > 0.1

    def test_integrate_to_a_tolerance_and_never_twice(self, capsys):
        seen = []

        def f(x):
            seen.append(float(x))
            return np.exp(np.sin(3 * x))

        post = bq.integrate(f, NORMAL, tol=1e-2, progress=True)
        nodes, weights = oracle.rule(NORMAL, np.zeros((0, 1)))
        assert abs(post.mean - weights @ np.exp(np.sin(3 * nodes[:, 0]))) < 1e-2
        assert post.converged and seen == post.nodes.tolist() and len(set(seen)) == len(seen)
        assert "integrate" in capsys.readouterr().err

    def test_a_missed_tolerance_returns_what_it_has(self):
        with pytest.warns(RuntimeWarning, match="short of tol"):
            post = bq.integrate(lambda x: 1.0 * (x > 0.37), UNIT, n=64, tol=1e-9, vectorized=True)
        assert not post.converged and post.values.shape == (64,)

    def test_change_of_measure_and_of_variable(self):
        post = bq.integrate(jnp.cos, M.Gaussian(0, std=0.5), n=64, proposal=M.Gaussian(0, std=1))
        assert abs(post.mean - np.exp(-1 / 8)) < 3 * post.std < 3e-3
        post = bq.integrate(np.sqrt, M.LogNormal(0, std=0.5), n=32)
        assert_allclose(post.mean, np.exp(1 / 32), rtol=1e-4)

    def test_intervals_cover(self):
        """The kinks lie among the nodes: nothing can reveal one beyond the last."""
        covered = 0
        for seed, (a, u) in enumerate(
            np.random.default_rng(0).uniform([2, 0.1], [9, 0.9], (40, 2))
        ):
            post = bq.integrate(lambda x, a=a, u=u: np.exp(-a * abs(x - u)), UNIT, 24, key=seed)
            low, high = post.interval()
            covered += low <= (2 - np.exp(-a * u) - np.exp(a * u - a)) / a <= high
        assert covered >= 35


@pytest.mark.portable
def test_a_given_kernel_with_noise_in_float32():
    x, y = np.float32(NOISY_X), np.float32(NOISY_Y)
    post = bq.from_data(M.Lebesgue(0, 5), x, np.stack([y, -y / 1000], 1), K.ExpQuad(1e6), "fit")
    assert post.mean.dtype == np.float32
    assert abs(post.mean[0] - 20 * (1 - np.cos(10))) < 2 * post.std[0] < 12
    assert_allclose(post.std[1], post.std[0] / 1000, rtol=1e-3)
    assert 8 < post.noise[0] < 32


def test_expectation_under_an_unnormalised_target():
    x = np.random.default_rng(0).normal(1, 1.5, 40)  # not a sample of the target
    target = M.Unnormalized(lambda x: -jnp.sum((x - 1) ** 2) / 2, 1)
    post = bq.expectation(target, x, lambda x: x**2)
    assert abs(post.mean - 2) < max(3 * post.std, 1e-5) < 1e-2
    assert_allclose(bq.expectation(1 - x, x, x**2).mean, post.mean, rtol=1e-6)
    assert_allclose(bq.from_data(target, x, x**2).mean, post.mean)
    assert_allclose(post.predict(0.5), 0.25, atol=1e-3)


def test_greedy_nodes_match_an_exhaustive_search():
    k, candidates, chosen = K.ExpQuad(0.4), np.linspace(-2, 2.3, 25), []
    means, _ = embeddings(k, NORMAL, candidates)

    def explained(rows):
        return means[rows] @ np.linalg.solve(
            matrix(k, candidates[rows], candidates[rows]), means[rows]
        )

    for _ in range(5):
        chosen.append(max(set(range(25)) - set(chosen), key=lambda i: explained([*chosen, i])))
    assert_allclose(bq.greedy_nodes(k, NORMAL, 5, candidates), candidates[chosen])


def test_optimised_nodes_of_brownian_motion_are_equally_spaced():
    nodes = bq.optimize_nodes(K.Brownian(), UNIT, 4).model
    assert_allclose(np.sort(nodes), np.arange(1, 5) * 2 / 9, atol=2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bq.posterior(K.ExpQuad(), NORMAL, X, np.where(X > 0.5, np.nan, Y)), "row 3"),
        (lambda: bq.posterior(K.ExpQuad(), NORMAL, X, Y[:4]), r"\(6,\).*\(4,\)"),
        (lambda: bq.posterior(K.ExpQuad(), NORMAL, X, Y, noise=-1), "noise"),
        (lambda: bq.from_data(NORMAL, np.ones((6, 2)), Y), r"\(6, 2\)"),
        (lambda: bq.from_data(NORMAL, np.zeros(9000), np.zeros(9000)), "8,192"),
        (lambda: bq.integrate(lambda x: np.inf, INTERVAL, 8), "at the node"),
        (lambda: bq.integrate(np.sum, INTERVAL, 8, vectorized=True), "each of 8"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()

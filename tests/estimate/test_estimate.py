import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import kedict_jax as kd
from kedict_jax import estimate
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.core import Pytree, positive, real
from kedict_jax.estimate.geometry import gaussian_metric

RNG = np.random.default_rng(0)
DATA = RNG.normal(3, 2, 500)
DIRTY = np.where(np.arange(500) % 5 == 0, 1e4, DATA)
START = M.Gaussian(2.0, std=1.5)


def gaussian_optimum(data, lengthscale):
    """From the textbook formula, with SciPy's optimiser."""

    def loss(t):
        v = lengthscale**2 + t[1] ** 2
        return (v + t[1] ** 2) ** -0.5 - 2 * np.mean(
            np.exp(-((data - t[0]) ** 2) / (2 * v))
        ) / v**0.5

    return optimize.minimize(loss, [3, 2], method="Nelder-Mead", tol=1e-12).x


@pytest.mark.portable
@pytest.mark.xdist_group("gaussian")
class TestGaussian:
    @pytest.mark.parametrize(
        "start", [(2.0, 1.5), (1e4, 1.0), (-1e7, 1e-3), (3.0, 1e-9), (0.0, 1e8), (40.0, 1.0)]
    )
    def test_any_start_finds_the_bulk(self, start):
        fit = estimate.minimum_mmd(M.Gaussian(start[0], std=start[1]), DIRTY, K.ExpQuad(2.0))
        assert fit.converged
        assert_allclose([fit.model.mean, fit.model.std], gaussian_optimum(DIRTY, 2.0), rtol=1e-4)

    def test_units_do_not_matter(self):
        plain = estimate.minimum_mmd(START, pd.Series(DATA))
        scaled = estimate.minimum_mmd(START, (DATA * 1e-8).tolist())
        assert_allclose(
            jax.tree.leaves(scaled.model), 1e-8 * np.array(jax.tree.leaves(plain.model)), 1e-4
        )
        assert_allclose(scaled.stderr.std, 1e-8 * plain.stderr.std, rtol=1e-3)


def test_intervals_cover_in_simulation():
    samples = np.random.default_rng(1).normal(3, 2, (1000, 200))
    fits = jax.vmap(lambda data: estimate.minimum_mmd(START, data))(samples)
    low, high = fits.interval(0.95)
    assert fits.converged.all()
    assert 0.93 <= np.mean((low.mean < 3) & (high.mean > 3)) <= 0.97
    assert 0.93 <= np.mean((low.std < 2) & (high.std > 2)) <= 0.97


def test_a_function_of_parameters_with_weights_from_afar():
    def build(p):
        return M.Gaussian(p["centre"], std=jnp.exp(p["log_std"]))

    counts = np.arange(500) % 3
    start = {"centre": 5000, "log_std": 0}
    fit = estimate.minimum_mmd(start, DATA, K.ExpQuad(2.0), build=build, weights=counts)
    found = [fit.model["centre"], np.exp(fit.model["log_std"])]
    assert_allclose(found, gaussian_optimum(np.repeat(DATA, counts), 2.0), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_a_model_that_cannot_reach_the_data_reports_failure():
    fit = estimate.minimum_mmd(
        M.Gaussian(1e3, std=1.0), DATA, bounds={"std": (0.5, 2)}, fixed="mean"
    )
    assert not fit.converged and fit.stderr.mean == 0


def test_mixture_errors_are_in_the_natural_parameters():
    truth = M.Mixture([M.Gaussian(-20.0, std=1.0), M.Gaussian(10.0, std=2.0)], [0.3, 0.7])
    data = truth.sample(jax.random.key(0), 2000)
    fit = estimate.minimum_mmd(
        M.Mixture([M.Gaussian(-1, std=1), M.Gaussian(1, std=1)]), data, K.ExpQuad(2)
    )
    assert_allclose(fit.stderr.weights, np.sqrt(0.21 / 2000), rtol=0.25)
    for found, true, error in zip(
        *map(jax.tree.leaves, (fit.model, truth, fit.stderr)), strict=True
    ):
        assert (abs(found - true) < 3.5 * error).all() and (error < 0.2).all()


def test_a_linear_change_of_the_columns_carries_a_full_covariance_along():
    change, cov = np.array([[1e-3, 1e4], [1e-6, -10]]), np.array([[1, 0.6], [0.6, 1]])
    data = np.random.default_rng(2).multivariate_normal([5, -5], cov, 2000)
    start = M.Gaussian([0, 0], cov=np.eye(2))
    plain, moved = (estimate.minimum_mmd(start, pd.DataFrame(x)) for x in (data, data @ change))
    assert plain.converged and moved.converged
    assert_allclose(plain.model.mean, [5, -5], atol=0.1)
    assert (abs(plain.model.cov - cov) < 3.5 * plain.stderr.cov).all()
    assert (plain.stderr.cov < 0.1).all()
    back = np.linalg.inv(change)
    assert_allclose(back.T @ moved.model.cov @ back, plain.model.cov, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_an_undetermined_parameter_has_an_infinite_error():
    fit = estimate.minimum_mmd(
        [1.0, 1.0, 2.0], DATA, build=lambda p: M.Gaussian(p[0] + p[1], std=p[2])
    )
    assert np.isinf(fit.stderr[:2]).all() and np.isfinite(fit.stderr[2])


def test_minibatches_and_simulation_approach_the_exact_fit():
    exact = gaussian_optimum(DATA, 2.0)
    batched = estimate.minimum_mmd(START, DATA, K.ExpQuad(2.0), batch_size=100)
    assert batched.converged
    assert_allclose([batched.model.mean, batched.model.std], exact, atol=0.03)
    model = M.Simulator(lambda p, key: p[0] + p[1] * jax.random.normal(key), jnp.array([2.0, 1.5]))
    simulated = estimate.minimum_mmd(model, DATA, K.ExpQuad(2.0), simulations=64, max_steps=600)
    assert simulated.converged
    assert_allclose(simulated.model.params, exact, atol=0.06)
    assert_allclose(simulated.stderr.params, jax.tree.leaves(batched.stderr), rtol=0.15)


@pytest.mark.portable
def test_minimum_ksd_solves_its_linear_equation():
    """The score of an exponential family is linear in its parameter, so the loss is a parabola."""
    data = DATA[:200] - 3

    def model(precision):
        return M.Unnormalized(lambda p, x: -p * x[0] ** 2 / 2, 1, precision)

    fit = estimate.minimum_ksd(model(1.0), data, K.IMQ(2.0))
    a, b, _ = np.polyfit([0, 1, 2], [kd.ksd2(K.IMQ(2.0), -p * data, data) for p in (0, 1, 2)], 2)
    assert_allclose(fit.model.params, -b / (2 * a), rtol=1e-6)
    efficient = 0.25 * np.sqrt(2 / 200)
    assert 0.8 * efficient < fit.stderr.params < 1.6 * efficient


class Line(Pytree):
    slope: float = real()
    intercept: float = real()
    std: float = positive()


@pytest.mark.portable
def test_regression_ignores_outliers():
    x = np.linspace(0, 100, 500)
    y = 50 - 7 * x + DATA - 3 + 300 * (np.arange(500) % 7 == 0)
    fit = estimate.regression(
        lambda m, x: M.Gaussian(m.intercept + m.slope * x, std=m.std), Line(0, 0, 1), x, y
    )
    assert fit.converged and fit.kernel.lengthscale < 5
    assert abs(fit.model.slope + 7) < 3 * fit.stderr.slope < 0.02
    assert abs(fit.model.intercept - 50) < 3 * fit.stderr.intercept < 1


@pytest.mark.optimised
def test_a_large_regression_and_its_errors():
    """With a known std, the loss is Welsch's. The errors are summed over several chunks."""
    rng, count = np.random.default_rng(3), 24_001
    x = rng.uniform(-1, 1, (count, 3))
    y = x @ [2, -1, 0.5] + rng.normal(size=count)

    def scores(b):
        return x * ((y - x @ b) * np.exp(-((y - x @ b) ** 2) / 10))[:, None]

    best = optimize.root(lambda b: scores(b).mean(axis=0), [2, -1, 0.5], tol=1e-12).x
    squares = (y - x @ best) ** 2
    bread = np.linalg.inv((x.T * (1 - squares / 5) * np.exp(-squares / 10)) @ x)
    covariance = bread @ scores(best).T @ scores(best) @ bread
    # Each row's leverage hides that share of its variance, which is made up from the pooled one.
    inverse = np.linalg.inv(x.T @ x)
    leverage = ((x @ inverse) * x).sum(axis=1)
    covariance += np.trace(covariance @ x.T @ x) / 3 * inverse @ (x.T * leverage) @ x @ inverse
    fit = estimate.regression(
        lambda b, x: M.Gaussian(b @ x, std=1.0), np.zeros(3), x, y, K.ExpQuad(2.0)
    )
    assert fit.converged
    assert_allclose(fit.model, best, atol=1e-6)
    assert_allclose(fit.covariance, covariance, atol=1e-5 * covariance.max())


def test_the_metric_of_a_gaussian_is_the_mixed_derivative_of_the_dictionary():
    def product(p, q):
        laws = (M.Gaussian(mean, std=jnp.exp(log_std)) for mean, log_std in (p, q))
        return kd.double_mean(K.ExpQuad(0.7), *laws)

    at, (size, *entries) = np.array([0.3, np.log(2)]), gaussian_metric(0.7, 2.0)
    mixed = jax.jit(jax.jacfwd(jax.grad(product), 1))(at, at)
    assert_allclose(mixed, np.diag(entries), atol=1e-14)
    assert_allclose(product(at, at), size)


def test_the_median_heuristic_survives_ties():
    assert estimate.median_lengthscale([0.0] * 9999 + [5.0]) == 5
    assert_allclose(estimate.median_lengthscale(DATA), 2 * 0.954, rtol=0.1)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1.0, 2.0, np.inf], "data.*row 2"),
        (pd.Series([1, None, 3], dtype="Int64"), "row 1"),
        ([], "empty"),
        ([4, 4, 4], "constant"),
        (np.arange(6).reshape(3, 2), r"\(3, 2\)"),
    ],
)
@pytest.mark.portable
def test_bad_data(data, message):
    with pytest.raises(ValueError, match=message):
        estimate.minimum_mmd(START, data)


def test_a_step_does_not_cross_the_valley_of_the_loss():
    for seed in range(8):
        fit = estimate.minimum_mmd(M.Poisson(1.0), np.random.default_rng(seed).poisson(5, 113))
        assert fit.converged and abs(fit.model.rate - 5) < 3 * fit.stderr.rate < 1


def test_fixed_leaves_keep_their_type():
    start = {"mean": 0, "std": np.float32(2), "key": jax.random.PRNGKey(0)}
    fit = estimate.minimum_mmd(
        start, DATA, fixed="std", build=lambda p: M.Gaussian(p["mean"], std=p["std"])
    )
    assert fit.model["std"] is start["std"] and fit.model["key"] is start["key"]
    assert abs(fit.model["mean"] - 3) < 0.3 and fit.stderr["std"] == 0


BEND = np.cos(np.arange(60))


def bent_sample(t):
    fit = estimate.minimum_mmd(START, DATA[:60] + t * BEND)
    return jnp.stack([fit.model.mean, fit.model.std, fit.loss, fit.stderr.mean])


def bent_closure(t):
    fit = estimate.minimum_ksd(
        1.0, DATA[:60], build=lambda m: M.Gaussian(m * t, std=2 + t), stderr=False
    )
    return fit.model


def bent_responses(t):
    x = np.linspace(0, 5, 60)
    fit = estimate.regression(
        lambda m, x: M.Gaussian(m.intercept + m.slope * x, std=m.std),
        Line(0, 0, 1),
        x,
        2 * x + DATA[:60] + t * BEND,
        stderr=False,
    )
    return jnp.stack([fit.model.slope, fit.model.std, fit.kernel.lengthscale[0]])


@pytest.mark.parametrize(
    ("function", "differentiate", "rtol"),
    [
        (bent_sample, jax.jacrev, 1e-4),
        (bent_closure, jax.jacfwd, 1e-4),
        (bent_responses, jax.jacrev, 1e-2),
    ],
)
def test_estimates_have_true_derivatives(function, differentiate, rtol):
    """The default lengthscale moves with the data too. A regression's settles to 1e-3 only."""
    difference = (function(0.5 + 1e-4) - function(0.5 - 1e-4)) / 2e-4
    assert_allclose(differentiate(function)(0.5), difference, rtol=rtol)

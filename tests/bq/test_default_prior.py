"""The closed forms that let the default prior be chosen without compiling."""

import jax
import numpy as np
import oracle
import pytest
from definitions import definition
from numpy.testing import assert_allclose

import kedict_jax as kd
from kedict_jax import bq
from kedict_jax import measures as M
from kedict_jax.bq.automatic import posterior_from
from kedict_jax.bq.priors.default import DefaultPrior
from kedict_jax.bq.priors.models import Choice
from kedict_jax.bq.priors.product_kernels import (
    FACTORS,
    cube_means,
    lengthscale_slopes,
    normal_means,
    product_gram,
)
from kedict_jax.bq.priors.views import View
from kedict_jax.gp.observations import observe, read_noise
from kedict_jax.gp.standardising import standardise
from kedict_jax.runtime.staging import to_host

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 2))
Y = np.c_[np.sin(2 * X[:, 0]) + RNG.normal(0, 0.1, 30), X[:, 1] ** 2]
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 2), axis=-1).reshape(-1, 2)


def chosen_on(rows, P, x, y, noise=0.0):
    return posterior_from(P, observe(None, x, y), None, noise, choice=Choice(most_rows=rows))


@pytest.mark.parametrize("factor", FACTORS, ids=range(len(FACTORS)))
@pytest.mark.parametrize("length", [0.1, 0.7, 40.0])
def test_embeddings_match_quadrature(factor, length):
    k, x, lengths = (
        factor.kernel(np.array(length)),
        np.array([-0.3, 0.0, 0.41, 2.5]),
        np.array([length]),
    )
    for P, (single, double) in (
        (M.Uniform(0.0, 1.0), cube_means(factor.shape, x[:, None], lengths)),
        (M.Gaussian(0.0, std=1.3), normal_means(factor.shape, x[:, None], lengths, np.array(1.3))),
    ):
        assert_allclose(
            single, [oracle.kernel_mean(k, P, point) for point in x], rtol=1e-9, atol=1e-13
        )
        assert_allclose(single, kd.kernel_mean(k, P, x), rtol=1e-12, atol=1e-15)
        assert_allclose(double, kd.double_mean(k, P), rtol=1e-12)


@pytest.mark.parametrize("noise", [0.0, 0.05, "fit"])
@pytest.mark.parametrize("index", range(len(FACTORS)))
def test_the_search_has_the_gradient_of_the_restricted_likelihood(index, noise):
    data = to_host(observe(None, X, Y))
    problem = standardise(data, *to_host(read_noise(noise, data)), 1e-16)
    start = np.array([-0.9, -0.5, 0.3] + [-1.0] * (noise != 0))
    view = View(X, np.ones(30, bool), np.full(2, 0.8), np.True_)
    prior = DefaultPrior(FACTORS, np.int32(index), view, problem, start)

    def loss(t):
        heights = np.exp(0.85 / (1 + np.exp(-t[2])) * (np.sum(X**2, axis=1) - 2) / 2)
        C = definition(FACTORS[index].kernel(0.8 * np.exp(t[:2])), X[:, None], X[None])
        C = C * np.outer(heights, heights)
        if noise == "fit":
            C = C + np.exp(t[3]) * np.eye(30)
        elif noise:
            C = np.exp(t[3]) * C + problem.known_noise * np.eye(30)
        inverse, y = np.linalg.inv(C), problem.data.values
        misfit = np.sum(y * (inverse @ y), 0) - (inverse @ y).sum(0) ** 2 / inverse.sum()
        fit = misfit.sum() if noise == 0.05 else 29 * np.log(misfit).sum()
        lengths = (t[:2].mean() - np.log(2)) ** 2 / 1.5**2 + 3 * np.log(0.5 + 2 * t[:2].var())
        hyperprior = lengths + (t[2] + 1) ** 2 / 1.5**2
        return np.linalg.slogdet(C)[1] + np.log(inverse.sum()) + (fit + hyperprior) / 2

    expected = [(loss(start + h) - loss(start - h)) / 2e-5 for h in 1e-5 * np.eye(len(start))]
    assert_allclose(prior.evaluate(start).gradient, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("P", "f"),
    [
        (M.Gaussian(1.0, std=2.0), lambda x: abs(x)),
        (M.Lebesgue(0.0, 3.0), lambda x: np.log(x) + abs(x - 1)),
    ],
    ids=["normal", "box"],
)
def test_the_chosen_kernel_serves_the_rest_of_the_library(P, f):
    post = bq.integrate(f, P, 40)
    assert_allclose(post.weights @ post.values, post.mean)
    assert_allclose(post.predict(post.nodes), post.values, rtol=1e-4, atol=1e-4)
    again = bq.posterior(post.kernel, P, post.nodes, post.values)
    assert abs(again.mean - post.mean) < 2 * post.std


def test_a_gram_matrix_in_strips_matches_the_definition():
    rng, factor = np.random.default_rng(1), FACTORS[2]
    x, logs, weights = rng.normal(size=(300, 2)), np.array([-0.2, 0.5]), rng.normal(size=(300, 300))
    weights += weights.T

    def gram(logs):
        return definition(factor.kernel(np.exp(logs)), x[:, None], x[None])

    assert_allclose(product_gram(factor.shape, x, np.exp(logs)), gram(logs), rtol=1e-12)
    ratios = (gram(logs + h) / gram(logs - h) for h in 1e-5 * np.eye(2))
    expected = [np.sum(weights * np.log(ratio)) / 2e-5 for ratio in ratios]
    assert_allclose(lengthscale_slopes(factor.shape, x, np.exp(logs), weights), expected, rtol=1e-6)


@pytest.mark.parametrize("noise", [0.0, np.linspace(1e-4, 4e-4, 120), "fit"], ids=range(3))
def test_a_prior_chosen_on_some_rows_is_conditioned_on_all(noise):
    P = M.Uniform(0.0, 1.0)
    x = bq.next_nodes(P, 120)
    y = np.sin(3 * x) + np.any(noise != 0) * np.random.default_rng(2).normal(0, 0.015, 120)
    whole = bq.from_data(P, x, y, noise=noise)
    post = chosen_on(40, P, x, y, noise)
    assert np.count_nonzero(post.weights) == 120
    assert abs(post.mean - (1 - np.cos(3)) / 3) < 3 * post.std
    assert post.std < max(2 * whole.std, 1e-9)


def test_repeats_do_not_crowd_out_the_rows_that_choose_the_prior():
    P = M.Uniform(0.0, 1.0)
    x = np.repeat(bq.next_nodes(P, 20), 10)
    whole = bq.from_data(P, x, np.abs(x - 0.3))
    post = chosen_on(20, P, x, np.abs(x - 0.3))
    assert_allclose([post.mean, post.std], [whole.mean, whole.std], rtol=1e-3)


def test_the_error_bar_of_many_nodes_covers_the_tail_beyond_them():
    x = np.asarray(bq.next_nodes(P := M.Uniform(0.0, 1.0), 1500))
    post = chosen_on(256, P, x, x**-0.5)
    low, high = post.interval()
    assert low < 2 < high < low + 1e-7


@pytest.mark.parametrize(
    ("P", "x", "f", "exact"),
    [
        (M.Uniform(0.0, 1.0), np.linspace(0, 0.5, 100), lambda x: abs(x - 0.3), 0.29),
        (M.Gaussian(0.0, std=1.0), np.linspace(-2, 2, 100), abs, np.sqrt(2 / np.pi)),
        (M.Uniform(np.zeros(2), 1.0), GRID, lambda x: abs(x - 0.3).sum(axis=1), 0.58),
    ],
    ids=["half of a box", "no tails", "grid"],
)
def test_the_error_bar_covers_where_the_nodes_leave_gaps(P, x, f, exact):
    post = bq.from_data(P, x, f(x))
    low, high = post.interval()
    assert low < exact < high and post.std < exact / 2


def test_subsets_and_groups_of_nodes_agree_under_jit():
    P, y = M.Gaussian(np.full(2, 0.5), std=0.3), abs(GRID - [0.4, 0.7]).prod(axis=1)
    direct, traced = (f(20, P, GRID, y) for f in (chosen_on, jax.jit(chosen_on, static_argnums=0)))
    assert_allclose([traced.mean, traced.std], [direct.mean, direct.std], rtol=1e-3)

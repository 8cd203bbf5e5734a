"""`tests/models/` has the slower cases, on the models of other libraries."""

import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import process_oracle as oracle
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.linalg.extended import Extended, exp_of_minus, inner_products

LOW, HIGH = np.array([0.0, 100.0]), np.array([2.0, 400.0])
BOX, AXES = (
    M.Uniform(LOW, HIGH),
    [oracle.panels([a, b], 24) for a, b in zip(LOW, HIGH, strict=True)],
)
X = LOW + (HIGH - LOW) * stats.qmc.Sobol(2, seed=1).random(32)
Y = 50 + 3 * np.sin(2 * X[:, 0]) + X[:, 0] * X[:, 1] / 100
LENGTHS, CENTRE = np.array([0.875, 250.0]), np.array([1.125, 230.0])


def bell(lengths, height=1.0):
    return lambda x, y: height * np.exp(-np.sum(((x - y) / lengths) ** 2, axis=-1) / 2)


def fitted(stretch=1, noise=2.0**-7):
    lengths, table = stretch * LENGTHS, pd.DataFrame(X, columns=["depth", "load"])
    process = kd.gp.condition(9 * K.ExpQuad(lengths), table, Y, noise, 50)
    return process, oracle.Dense(bell(lengths, 9), X, Y, noise, 50)


def test_extended_numbers_have_twice_the_digits():
    A = np.random.default_rng(0).random((3, 40)).astype(np.float32).astype(float) / 3
    A = np.asarray(Extended.of(A, is_fine=True).head)
    head, tail = jax.jit(lambda A: exp_of_minus((W := inner_products(A, A, True)).times(W)))(A)
    with mpmath.workdps(50):
        for i, j in np.ndindex(3, 3):
            exact = mpmath.exp(-(mpmath.fdot(A[i], A[j]) ** 2))
            assert abs((mpmath.mpf(head[i, j].item()) + tail[i, j].item()) / exact - 1) < 1e-27


def test_what_is_linear_in_the_process():
    (process, dense), (points, w) = fitted(), oracle.tensor(AXES)
    mean, std = process.predict(pd.DataFrame(points[:, ::-1], columns=["load", "depth"]), True)
    assert_allclose([mean, std**2], [dense.mean(points), dense.variance(points)], rtol=1e-9)
    found = process.integral([BOX, M.Lebesgue(LOW, HIGH)])
    assert_allclose(found.mean, w @ mean * np.array([1, 600]), rtol=1e-12)
    spread = w @ dense.covariance(points) @ w
    assert_allclose(found.covariance, spread * np.outer([1, 600], [1, 600]), rtol=1e-9)
    effect, line = process.main_effect(BOX, "load", 150.0), np.c_[AXES[0][0], np.full(24, 150.0)]
    assert_allclose(effect.mean, AXES[0][1] @ dense.mean(line), rtol=1e-12)
    assert_allclose(effect.variance, AXES[0][1] @ dense.covariance(line) @ AXES[0][1], rtol=1e-9)


@pytest.mark.parametrize(
    ("stretch", "noise"), [(1, 2.0**-7), (3, 2.0**-33)], ids=["noisy", "exact"]
)
def test_indices_and_moments_survive_cancellation(stretch, noise):
    process, dense = fitted(stretch, noise)
    assert (abs(dense.weights).max() > 1e6) == (stretch > 1)
    found = process.sobol(BOX)
    for ours, right in zip(
        (found.first, found.total, found.second), oracle.sobol(dense.mean, AXES), strict=True
    ):
        assert_allclose(ours, right, atol=1e-6 if stretch > 1 else 1e-11)
    assert "depth" in str(found.summary()) and "Interaction of depth and load" in str(
        found.summary()
    )
    cov = np.array([[0.04, 3.0], [3.0, 900.0]])
    points, w = oracle.normal(CENTRE, cov)
    found = process.predict_uncertain(M.Gaussian(CENTRE, cov=cov))
    right = oracle.moments(dense.mean(points), dense.variance(points), points, w)
    for ours, value in zip(
        (found.mean, found.variance, found.input_covariance), right, strict=True
    ):
        assert_allclose(ours, value, rtol=1e-5 if stretch > 1 else 1e-10)


def test_the_variance_after_one_more_point():
    (process, _), (points, w) = fitted(), oracle.tensor(AXES)
    candidates = np.array([[0.1, 390.0], X[3]])
    right = [
        w
        @ oracle.Dense(bell(LENGTHS, 9), np.vstack([X, c]), np.zeros(33), 2.0**-7).variance(points)
        for c in candidates
    ]
    assert_allclose(process.integrated_variance(BOX, candidates), right, rtol=1e-8)


def test_averages_over_bins():
    edges, averages = np.array([0.0, 1.0, 1.5, 3.0, 4.0]), np.array([1.0, 3.0, 2.0, -1.0])
    process = kd.gp.condition(K.Matern(1.5), jax.vmap(M.Lebesgue)(edges[:-1], edges[1:]), averages)
    z, w = oracle.panels(edges, 16)
    mean, std = process.predict(z, return_std=True)
    assert_allclose(
        (w * mean).reshape(4, -1).sum(1) / w.reshape(4, -1).sum(1), averages, rtol=1e-10
    )
    assert_allclose(process.integrated_variance(M.Uniform(0, 4)), w @ std**2, rtol=1e-10)


@pytest.mark.portable
def test_float32_keeps_the_digits_under_transforms():
    with jax.enable_x64(False):
        process, dense = fitted(2, 2.0**-30)
        process = pickle.loads(pickle.dumps(process))
        points = jnp.array([CENTRE, [0.5, 128]])
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(type(process).predict, 1), (None, 0)))(
            process, points
        )
        curvature = jax.hessian(process.predict)(points[0])
    assert values.dtype == slopes.dtype == np.float32 and abs(dense.weights).max() > 1e4
    at, step = np.asarray(points, float), np.array([1e-2, 0])
    ahead, here, behind = (dense.mean(at + s * step) for s in (1, 0, -1))
    assert_allclose(values, here, rtol=2e-7)
    assert_allclose(slopes[:, 0], (ahead - behind) / 2e-2, rtol=1e-3)
    assert_allclose(curvature[0, 0], (ahead - 2 * here + behind)[0] / 1e-4, rtol=1e-3)


def test_bad_input_is_named():
    process, k = fitted()[0], K.ExpQuad()
    correlated = M.Gaussian([1, 200], cov=[[1, 0.5], [0.5, 1]])
    for message, call in {
        "need independent inputs": lambda: process.sobol(correlated),
        "needs independent inputs": lambda: process.main_effect(X, 0, 1.0),
        "or one of .'depth', 'load'.": lambda: process.main_effect(BOX, 2, 1.0),
        "has 2 inputs": lambda: process.integral(M.Uniform(0, 1)),
        "is constant under P": lambda: kd.gp.condition(process.kernel, X, 0 * Y, 0.1).sobol(BOX),
        "x has 32 rows": lambda: kd.gp.condition(k, X, Y[1:]),
        "noise": lambda: kd.gp.condition(k, X, Y, -1.0),
        "one dimension": lambda: kd.gp.condition(k, [BOX, M.Uniform(0, 1)], [1, 2]),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="got dict"):
        kd.gp.from_model({})


def test_the_pictures_show_the_numbers():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    process = fitted()[0]
    ax = kd.plot.sobol(indices := process.sobol(BOX))
    assert_allclose(
        sorted(bar.get_width() for bar in ax.patches), sorted([*indices.first, *indices.total])
    )
    panel = kd.plot.main_effects(process, BOX)[1]
    load, effect = panel.lines[0].get_data()
    assert panel.get_xlabel() == "load" and (load[0], load[-1]) == (100, 400)
    assert_allclose(effect, process.main_effect(BOX, 1, load).mean)
    pyplot.close("all")

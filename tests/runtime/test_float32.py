"""With JAX left in float32, results are sound or a message says how to turn on x64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.runtime.releases import enable_x64

DATA = np.random.default_rng(0).normal(3, 2, 300)


@pytest.fixture(autouse=True)
def float32():
    with enable_x64(False):
        yield


def test_quadrature():
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        post = kd.bq.integrate(lambda x: np.exp(-x * x), M.Lebesgue(0, 2), 64, 1e-9, K.ExpQuad())
    assert abs(post.mean - 0.8820814) < 3 * post.std < 1e-2
    post = kd.bq.expectation(M.Gaussian(3, std=2), DATA[:50], jnp.sin, K.IMQ())
    assert abs(post.mean - np.sin(3) * np.exp(-2)) < 3 * post.std < 0.1


@pytest.mark.optimised
def test_estimation_tests_and_selection():
    def run():
        fit = kd.estimate.minimum_mmd(M.Gaussian(500, std=1), DATA, K.ExpQuad(2))
        test = kd.gof.ksd_test(K.IMQ(), fit.model, DATA, jax.random.key(0))
        chosen = kd.select.stein_thin(DATA, fit.model, 3)
        return [fit.converged, fit.model.mean, fit.stderr.std, test.statistic, *chosen]

    single = np.array(run(), float)
    with enable_x64(True):
        assert_allclose(single, np.array(run(), float), rtol=5e-3)


def test_data_that_float32_cannot_resolve():
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        kd.mmd2(K.ExpQuad(), 1.7e9 + DATA, DATA)

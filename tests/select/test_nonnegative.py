import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.runtime.releases import enable_x64
from kedict_jax.select import optimal_weights

X = np.random.default_rng(0).normal(size=60)


@pytest.mark.parametrize("sum_to_one", [False, True])
@pytest.mark.parametrize("x64, tolerance", [(True, 1e-10), (False, 1e-5)])
def test_the_conditions_of_an_optimum(sum_to_one, x64, tolerance):
    x = np.r_[X, X[:5]]
    with enable_x64(x64):
        P = M.Gaussian(0.0, std=1.0)
        w = optimal_weights(K.ExpQuad(1.0), P, x, sum_to_one=sum_to_one, nonnegative=True)
    w = np.asarray(w, float)
    slope = np.exp(-((x[:, None] - x) ** 2) / 2) @ w - np.exp(-(x**2) / 4) / np.sqrt(2)
    if sum_to_one:
        assert w.sum() == pytest.approx(1)
        slope -= slope @ w
    assert w.min() == 0 and slope.min() > -tolerance and abs(slope[w > 0]).max() < tolerance


@pytest.mark.parametrize("sum_to_one", [False, True])
def test_derivatives_match_differences(sum_to_one):
    def weights(t):
        P = M.Lebesgue(-1.0, t)
        return optimal_weights(K.ExpQuad(t), P, X[:9], sum_to_one=sum_to_one, nonnegative=True)

    expected = (weights(0.7 + 1e-6) - weights(0.7 - 1e-6)) / 2e-6
    assert_allclose(jax.jit(jax.jacrev(weights))(0.7), expected, atol=1e-6)

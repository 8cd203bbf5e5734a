import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from kedict_jax.special.elementary import hypot
from kedict_jax.special.exponential import exp2_neg, exp_neg, log
from kedict_jax.special.mills_ratio import half_line_moments


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-14), (np.float32, 2e-6)])
def test_mills_ratio_densely(dtype, rtol):
    u = np.concatenate([np.linspace(0, 60, 20_001), np.geomspace(60, 1e30, 500)]).astype(dtype)
    expected = np.sqrt(np.pi / 2) * special.erfcx(u.astype(float) / np.sqrt(2))
    assert_allclose(jax.jit(lambda u: half_line_moments(0, u))(u)[0], expected, rtol=rtol)


@pytest.mark.parametrize("top", [1, 2, 4, 9, 16])
def test_half_line_moments(top):
    u = np.concatenate([np.linspace(0, 12, 13), [26.6, 37.6, 1e3]])
    with mp.workdps(30):
        expected = [
            [3**j * mp.exp(mp.mpf(v) ** 2 / 4) * mp.pcfd(-j - 1, v) for v in u]
            for j in range(top + 1)
        ]
    values = jax.jit(lambda u: half_line_moments(top, u, 3.0))(u)
    assert_allclose(values, np.array(expected, float), rtol=1e-13)


def test_hypot_is_smooth_at_a_tie_and_does_not_overflow():
    hessian = jax.hessian(lambda v: hypot(v[0], v[1]))(jnp.ones(2))
    assert_allclose(hessian, np.array([[1, -1], [-1, 1]]) / 8**0.5)
    assert_allclose(hypot(jnp.array(3e200), jnp.array(4e200)), 5e200)


def at_ends(function, points):
    """In a small array and in a large one, which take different forms."""
    return [jax.jit(function)(np.resize(points, n))[: len(points)] for n in (8, 20_000)]


@pytest.mark.optimised
def test_exp_neg_is_exact_to_rounding():
    t = np.concatenate([np.linspace(-700, 708, 200_001), np.geomspace(1e-20, 1, 1000)])
    assert_allclose(jax.jit(exp_neg)(t), np.exp(-t), rtol=5e-16)
    np.testing.assert_array_equal(
        at_ends(exp_neg, [0, 800, np.inf, np.nan]), [[1, 0, 0, np.nan]] * 2
    )


@pytest.mark.optimised
def test_exp2_neg_is_exact_to_rounding():
    t = np.concatenate([np.linspace(-1000, 1021, 200_001), np.geomspace(1e-20, 1, 1000)])
    assert_allclose(jax.jit(exp2_neg)(t), np.exp2(-t), rtol=5e-16)
    np.testing.assert_array_equal(
        at_ends(exp2_neg, [0, 2e3, np.inf, np.nan]), [[1, 0, 0, np.nan]] * 2
    )


@pytest.mark.optimised
def test_log_is_exact_to_rounding():
    x = np.concatenate([np.geomspace(1e-307, 1e308, 50_001), np.linspace(0.5, 2, 50_001)])
    assert_allclose(jax.jit(log)(x), np.log(x), rtol=7e-16)
    np.testing.assert_array_equal(at_ends(log, [1, np.inf, np.nan]), [[0, np.inf, np.nan]] * 2)

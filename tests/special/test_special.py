import jax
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


def exact_moments(top, u):
    """exp(u² / 4) D(−j − 1, u), by the recurrence in j, with digits to spare for what it loses."""
    with mp.workdps(150):
        u = mp.mpf(u)
        found = [1, mp.sqrt(mp.pi / 2) * mp.exp(u * u / 2) * mp.erfc(u / mp.sqrt(2))]
        for j in range(1, top + 1):
            found.append((found[-2] - u * found[-1]) / j)
        return [float(3**j * value) for j, value in enumerate(found[1:])]


@pytest.mark.parametrize("top", [1, 2, 4, 9, 16])
def test_half_line_moments(top):
    u = np.concatenate([np.linspace(0, 12, 13), [26.6, 37.6, 1e3]])
    values = jax.jit(lambda u: half_line_moments(top, u, 3.0))(u)
    assert_allclose(values, np.transpose([exact_moments(top, v) for v in u]), rtol=1e-13)


def test_hypot_is_smooth_at_a_tie_and_does_not_overflow():
    hessian = jax.jit(jax.hessian(lambda v: hypot(v[0], v[1])))(np.ones(2))
    assert_allclose(hessian, np.array([[1, -1], [-1, 1]]) / 8**0.5)
    assert_allclose(jax.jit(hypot)(3e200, 4e200), 5e200)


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

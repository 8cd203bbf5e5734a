import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from kedict_jax import gof
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.runtime.releases import enable_x64

X, Y = np.random.default_rng(0).normal(size=(2, 40, 2))
BELL = K.ExpQuad(1.0)


def dense_mmd2(x, y):
    def mean(a, b):
        return np.exp(-((a[:, None] - b[None]) ** 2) / 2).mean()

    return mean(x, x) + mean(y, y) - 2 * mean(x, y)


@pytest.mark.portable
def test_the_null_is_that_of_all_splits():
    z = np.array([0.0, 0.0, 1.0, 0.3, 1.0, 2.5, 1.0])
    splits = map(list, itertools.combinations(range(7), 3))
    exact = np.array([dense_mmd2(z[s], np.delete(z, s)) for s in splits])
    result = gof.two_sample_test(z[:3], z[3:], BELL, replicates=9999)
    assert abs(np.asarray(result.null)[:, None] - exact).min(axis=1).max() < 1e-14
    assert result.p_value == pytest.approx(np.mean(exact >= exact[0] - 1e-12), abs=0.015)


def test_the_statistic_over_several_tiles():
    x, y = np.split(np.random.default_rng(1).normal(size=300), [70])
    result = gof.two_sample_test(x, y, BELL, replicates=19)
    assert result.statistic == pytest.approx(dense_mmd2(x, y), rel=1e-10)


@pytest.mark.optimised
def test_the_energy_distance_of_large_samples():
    x, y = np.split(np.random.default_rng(1).normal(size=30_000), [18_000])
    result = gof.two_sample_test(x, y + 0.1, K.Energy(), replicates=19)
    assert result.statistic == pytest.approx(stats.energy_distance(x, y + 0.1) ** 2, rel=1e-8)
    assert result.p_value == pytest.approx(0.05)


@pytest.mark.parametrize("law", ["standard_cauchy", "poisson"])
def test_level_in_float32(law):
    samples = getattr(np.random.default_rng(0), law)(size=(300, 40))
    with enable_x64(False):
        tests = [
            gof.two_sample_test(z[:12], z[12:], key=i, replicates=19) for i, z in enumerate(samples)
        ]
    assert 0.025 < np.mean([test.p_value < 0.051 for test in tests]) < 0.08


def test_units_origins_and_constant_columns_do_not_matter():
    plain = gof.two_sample_test(X, Y + 0.3)
    x, y = (np.c_[z * [1e-30, -5] + [0, 1.7e9], np.full(40, 0.1)] for z in (X, Y + 0.3))
    with enable_x64(False):
        moved = gof.two_sample_test(x, y)
        assert gof.two_sample_test(x[:, 2:].repeat(3, 1), y[:9, 2:].repeat(3, 1)).p_value == 1
    assert moved.statistic.dtype == np.float32
    assert_allclose((moved.statistic, moved.p_value), (plain.statistic, plain.p_value), rtol=1e-4)


@pytest.mark.portable
def test_a_traced_call_agrees_with_a_direct_one():
    traced = jax.jit(gof.two_sample_test)
    assert_allclose(traced(X, Y).null, gof.two_sample_test(X, Y).null, atol=1e-9)
    assert np.isnan(traced(X, np.r_[Y[1:], [[0, np.inf]]]).p_value)


def test_fine_and_coarse_differences_are_both_seen():
    assert gof.two_sample_test(X, Y + 1).p_value < 0.01
    assert gof.two_sample_test(X, np.round(Y)).p_value < 0.01


@pytest.mark.portable
def test_mmd_test_tells_a_sample_from_a_law():
    x, y = X[:, 0], Y[:, 0]
    expected = gof.two_sample_test(x, y, BELL, 0, replicates=19).null
    for sample in (x, M.Empirical(x)):
        assert_allclose(gof.mmd_test(BELL, sample, y, 0, replicates=19).null, expected)
    rolls = np.repeat(np.arange(6.0), [40, 10, 10, 10, 10, 10])
    assert gof.mmd_test(BELL, M.Empirical(np.arange(6.0)), rolls, 0, replicates=99).p_value < 0.02


def test_summary():
    summary = gof.two_sample_test(X, Y + 3).summary()
    assert "p-value" in str(summary) and "0.001000" in summary._repr_html_()


@pytest.mark.parametrize(
    "y, message",
    [
        ([], "y must not be empty"),
        ([[0, 0], [0, np.nan]], "y must be finite.*row 1"),
        (Y[:, 0], "dimensions differ"),
        (M.Empirical(Y, np.ones(40)), "y has weights"),
    ],
)
def test_bad_input(y, message):
    for kernel in (None, BELL):
        with pytest.raises(ValueError, match=message):
            gof.two_sample_test(X, y, kernel)

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

NORMAL, KERNEL = M.Gaussian(0.0, std=1.0), K.ExpQuad(1.0)
CLEAN = stats.norm.ppf(np.linspace(0.01, 0.99, 50))


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata().T


def test_the_witness_is_the_difference_of_the_means_and_ignores_a_far_point(ax):
    sample = np.r_[CLEAN + 1, 1e6]
    assert kd.plot.witness(KERNEL, NORMAL, pd.Series(sample, name="volts"), ax=ax) is ax
    x, y = drawn(ax, "$K_P - K_Q$")
    expected = np.exp(-(x**2) / 4) / 2**0.5 - np.exp(-((x[:, None] - sample) ** 2) / 2).mean(axis=1)
    assert_allclose(y, expected, atol=1e-12)
    assert x.max() < 10 and ax.get_xlabel() == "volts" and drawn(ax, "Q: 1 off scale").size == 2


def test_a_witness_in_the_plane_matches_columns_by_name(ax):
    frame = pd.DataFrame({"a": CLEAN, "b": 9 + CLEAN[::-1]})
    kd.plot.witness(KERNEL, frame, frame[["b", "a"]], ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    assert_allclose(ax.collections[0].get_array(), 0, atol=1e-12)


def test_a_posterior_spans_its_measure_and_states_its_integral(ax):
    kd.plot.posterior(kd.bq.posterior(KERNEL, NORMAL, [0], [1]), ax=ax)
    x, y = drawn(ax, "posterior mean")
    assert_allclose(y, np.exp(-(x**2) / 2), rtol=1e-6)
    assert x.max() > 3 and ax.get_title() == "integral = 0.71 ± 0.55 (95%)"


def test_wsabi_is_drawn_in_the_units_of_the_integrand(ax):
    kd.plot.posterior(kd.bq.wsabi(NORMAL, [-1, 0, 1], [1, 3, 2], KERNEL), ax=ax)
    assert_allclose(drawn(ax, "nodes"), [[-1, 0, 1], [1, 3, 2]])
    assert_allclose(np.interp([-1, 0, 1], *drawn(ax, "posterior mean")), [1, 3, 2], rtol=1e-3)


def test_a_fit_marks_near_and_far_outliers(ax):
    kd.plot.fit(NORMAL, np.r_[CLEAN, 6, -1e9], ax=ax)
    x, y = drawn(ax, "fit")
    assert_allclose(y, stats.norm.pdf(x))
    assert drawn(ax, "outliers")[0] == [6] and x.min() > -5
    assert drawn(ax, "outliers: 1 off scale").size == 2


def test_a_large_sample_of_the_model_has_no_marks(ax):
    kd.plot.fit(NORMAL, np.r_[stats.norm.ppf(np.linspace(1e-5, 1 - 1e-5, 2**15 - 1)), 5.5], ax=ax)
    assert drawn(ax, "outliers")[0].tolist() == [5.5]


def test_a_discrete_law_is_drawn_on_the_integers(ax):
    kd.plot.fit(M.Poisson(3.0), [1, 2, 3, 3, 5, 15], ax=ax)
    x, y = drawn(ax, "fit")
    assert_allclose(y, stats.poisson.pmf(x, 3))
    assert drawn(ax, "outliers")[0] == [15]


@pytest.mark.parametrize("is_glm", [False, True])
def test_a_regression_marks_a_response_that_is_far_only_from_its_own_law(ax, is_glm):
    x = np.arange(50.0)
    y = np.r_[40, (2 * x + np.random.default_rng(0).permutation(CLEAN))[1:]]
    if is_glm:
        kd.plot.fit(kd.estimate.glm(x, y), (x, y), ax=ax)
    else:
        kd.plot.fit(2.0, (x, y), ax=ax, conditional=lambda b, x: M.Gaussian(b * x, std=1.0))
    grid, centre = drawn(ax, "fitted mean" if is_glm else "fitted median")
    assert_allclose(centre, 2 * grid, atol=1 if is_glm else 1e-12)
    assert drawn(ax, "outliers").tolist() == [[0], [40]]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: kd.plot.witness(KERNEL, np.eye(3), np.eye(3)), ValueError, "P has 3"),
        (lambda: kd.plot.witness(KERNEL, NORMAL, np.eye(2)), ValueError, "Q has 2"),
        (lambda: kd.plot.posterior(NORMAL), TypeError, "Posterior"),
        (lambda: kd.plot.fit({"slope": 2.0}, CLEAN), TypeError, "conditional="),
        (lambda: kd.plot.fit(NORMAL, np.eye(2)), ValueError, "data have 2"),
        (lambda: kd.plot.fit(2.0, CLEAN, conditional=max), TypeError, "pair"),
    ],
)
def test_what_cannot_be_drawn(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"kedict_jax\[plot\]"):
        kd.plot.fit(NORMAL, CLEAN)


def test_matplotlib_is_imported_only_to_draw():
    script = "import sys, kedict_jax.plot; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0

"""Intervals and summaries, of results whose numbers are given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import kedict_jax as kd
from kedict_jax import measures as M
from kedict_jax.core.summary import Summary
from kedict_jax.estimate import Estimate

Z = stats.norm.ppf(0.975)


def result(model, errors, dof=None, converged=True, **fields):
    """The errors are in the order of the model's leaves."""
    stderr = jax.tree.structure(model).unflatten([np.asarray(e, float) for e in errors])
    record = np.zeros(()), np.asarray(converged), np.asarray(7), np.zeros(8)
    dof = None if dof is None else np.asarray(dof, float)
    return Estimate(model, *record, kd.kernels.ExpQuad(), stderr, None, dof=dof, **fields)


@pytest.mark.portable
def test_intervals_use_the_scale_of_each_constraint():
    model = {"count": M.Bernoulli(0.9), "size": M.Gaussian(1.0, std=2.0)}
    ends, t = result(model, [0.05, 3, 1], dof=9).interval(0.9), stats.t(9).ppf([0.05, 0.95])
    assert_allclose([e["count"].p for e in ends], special.expit(np.log(9) + t * 0.05 / 0.09))
    assert_allclose([e["size"].mean for e in ends], 1 + 3 * t)
    assert_allclose([e["size"].std for e in ends], 2 * np.exp(t / 2))


@pytest.mark.parametrize(
    "p, error, expected",
    [
        (0.0, 0.1, [0, 0.1 * Z]),
        (1e-12, 0.1, [0, 0.1 * Z]),
        (1.0, 0.1, [1 - 0.1 * Z, 1]),
        (0.3, np.inf, [0, 1]),
        (0.0, np.inf, [0, 1]),
        (0.3, 0.0, [0.3, 0.3]),
        (0.3, np.nan, [np.nan, np.nan]),
    ],
)
@pytest.mark.portable
def test_limits_and_extreme_errors(p, error, expected):
    assert_allclose([end.p for end in result(M.Bernoulli(p), [error]).interval()], expected)


def test_one_sided_ranges_matrices_and_tied_ends():
    class Negative(kd.core.Pytree):
        value: kd.core.Parameter = kd.core.between(-np.inf, 0)

    ends = result(Negative(-2.0), [1]).interval()
    assert_allclose([end.value for end in ends], -2 * np.exp([Z / 2, -Z / 2]))
    assert [end.rate for end in result(M.Poisson(2.0), [np.inf]).interval()] == [0, np.inf]
    P = M.Gaussian([0, 0], cov=[[1, -0.9], [-0.9, 1]])
    low, high = result(P, [[1, 1], [[0.1, 0.5], [0.5, 0.1]]]).interval()
    wide = np.exp(0.1 * Z)
    assert_allclose(low.cov, [[1 / wide, -wide], [-wide, 1 / wide]])
    assert_allclose(high.cov, [[wide, 0.5 * Z - 0.9], [0.5 * Z - 0.9, wide]])
    assert result(M.Uniform(0, 1), [5, 0]).interval()[1].lower == 1
    ends = result({"a": jnp.ones(())}, [1], bounds=(("a", 0.5, 9.0),)).interval()
    assert_allclose([end["a"] for end in ends], [0.5, 1 + Z])


@pytest.mark.portable
def test_students_quantile_under_transforms_and_in_a_batch():
    dof = np.array([0.5, 1, 2.5, 30, 1e6])
    fits = result({"a": jnp.zeros((5, 2))}, [np.tile([1, 0], (5, 1))], dof)
    fits = fits.replace(loss=dof, converged=dof, steps=dof, history=dof, kernel=None)
    expected = np.c_[np.where(dof < 1, np.inf, stats.t(dof).ppf(0.995)), 0 * dof]

    def upper(fit):
        return fit.interval(0.99)[1]["a"]

    for transformed in (upper, jax.jit(upper), jax.jit(jax.vmap(upper))):
        assert_allclose(transformed(fits), expected, rtol=1e-8)


def test_a_direct_interval_compiles_nothing_for_a_new_model(caplog):
    fit = result(M.Gaussian(np.zeros(7), std=np.ones(7)), np.ones((2, 7)), dof=5)
    with jax.log_compiles():
        fit.summary()
    assert "Compiling" not in caplog.text


def test_summary_of_an_estimate():
    model = {"line": jnp.array([738000.123456, 0.5]), "noise": M.Gaussian(0.0, cov=4.0)}
    fit = result(model, [[0.002, 0.1], 0, [[1]]], 8, False, inlier_share=np.asarray(0.8))
    table = fit.summary(0.9)
    assert table.columns[-2:] == ("5%", "95%")
    assert [row[0] for row in table.rows] == ["line[0]", "line[1]", "noise.cov[0, 0]"]
    assert_allclose(table.rows[1][1:], [0.5, 0.1, *stats.t(8, 0.5, 0.1).interval(0.9)])
    for part in ("738000.1235", "noise.mean = 0", "share: 0.8", "NOT CONVERGED"):
        assert part in str(table) and part in table._repr_html_()
    assert len(fit.replace(stderr=None).summary().columns) == 2


def test_summary_of_several_integrals():
    post = kd.bq.posterior(kd.kernels.ExpQuad(), M.Gaussian(0, std=1), [0], [[1, 2]])
    names, means, *_ = zip(*post.summary().rows, strict=True)
    assert names == ("integral[0]", "integral[1]")
    assert_allclose(means, np.array([1, 2]) / np.sqrt(2))


def test_a_table_escapes_names_and_checks_its_rows():
    table = Summary("t", ["name", "value"], [["a<b", np.nan], ["c", None], ["d", np.int32(3)]])
    assert "a&lt;b" in table._repr_html_() and repr(table).endswith("d         3")
    with pytest.raises(ValueError, match="cell"):
        Summary("t", ["name"], [[1, 2]])


def test_a_fit_keeps_its_intervals_inside_the_bounds_given():
    start, data = M.Gaussian(0.0, std=1.0), np.array([-1.3, -0.4, 0.1, 0.6, 1.4])
    free = kd.estimate.minimum_mmd(start, data).interval()
    low, high = kd.estimate.minimum_mmd(start, data, bounds={"mean": (-0.5, 0.5)}).interval()
    assert free[0].mean < -0.5 <= low.mean < high.mean <= 0.5 < free[1].mean

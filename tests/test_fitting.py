from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from pairs import CORRELATED
from pytest import approx

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

NEWCOMB = np.loadtxt(Path(__file__).parents[1] / "examples" / "data" / "newcomb.txt")


@pytest.mark.parametrize(
    ("unit", "dtype", "rel"), [(1, "f8", 1e-6), (1e-9, "f8", 1e-6), (1e6, "f4", 2e-3)]
)
def test_newcomb_in_any_units(unit, dtype, rel):
    k, data = K.ExpQuad(5 * unit), (NEWCOMB * unit).astype(dtype)
    result = kd.fit(lambda P: kd.mmd2(k, P, data), M.Gaussian(26 * unit, std=10 * unit))
    assert result.converged and result.model.mean.dtype == dtype
    assert [result.model.mean / unit, result.model.std / unit] == approx([27.533396, 5.048592], rel)
    assert len(result.history) == result.steps + 1
    assert result.loss == approx(result.history.min())


def test_a_covariance_stays_positive_definite():
    start = M.Gaussian([1, -1], cov=np.eye(2))
    result = kd.fit(lambda P: kd.mmd2(K.ExpQuad(1.0), P, CORRELATED), start)
    assert result.converged
    assert_allclose(result.model.cov, CORRELATED.cov, atol=1e-5)


@pytest.mark.parametrize("fixed", [(), "lower", "upper"])
def test_ends_never_cross(fixed):
    result = kd.fit(
        lambda P: P.upper - P.lower, M.Uniform(0, 1), fixed, optax.sgd(1.0), max_steps=50
    )
    assert 0 < result.model.upper - result.model.lower < 0.1
    assert not result.converged and result.steps == 50
    assert fixed != "lower" or result.model.lower == 0
    assert fixed != "upper" or result.model.upper == 1


def test_any_pytree_with_fixed_paths_and_weight_decay():
    model = {"parts": [K.ExpQuad(3.0), np.ones(2)], "shift": 0, "link": jnp.tanh}

    def loss(m):
        return (m["shift"] - m["parts"][0].lengthscale) ** 2 + m["link"](m["parts"][1]).sum()

    optimizer = optax.adamw(0.1, weight_decay=1e-3)
    result = kd.fit(loss, model, ["parts[0]", "parts.1"], optimizer).model
    assert result["shift"] == approx(3, abs=1e-2) and result["link"] is jnp.tanh
    assert result["parts"][0].lengthscale == 3 and (result["parts"][1] == 1).all()
    with pytest.raises(ValueError, match=r"'scale' matches no parameter.*parts.0.lengthscale"):
        kd.fit(loss, model, ["scale"])
    assert kd.fit(loss, model, "*").loss == approx(loss(model))


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs(), optax.adam(0.1)])
def test_convergence_is_reported(optimizer):
    result = kd.fit(lambda x: 1e-3 * jnp.sum((x - 2) ** 2), np.zeros(3), optimizer=optimizer)
    assert result.converged and result.steps < 1000
    assert_allclose(result.model, 2, atol=1e-4)


def test_fit_is_vmapped_and_does_not_stop_early_from_a_steep_start():
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    starts = jnp.array([[-1.2, 1], [1, 1], [30, -100]])
    result = jax.vmap(lambda start: kd.fit(rosenbrock, start))(starts)
    assert result.converged.all()
    assert_allclose(result.model, 1, atol=1e-4)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.3)])
def test_a_loss_that_turns_nan_returns_the_best_finite_model(optimizer):
    result = kd.fit(lambda x: jnp.where(x > 1, jnp.nan, -x), 0.0, optimizer=optimizer)
    assert not result.converged and 0.8 < result.model <= 1 and result.loss == approx(-result.model)


def test_a_bad_start_is_returned_or_explained():
    result = kd.fit(jnp.log, -1.0)
    assert not result.converged and result.model == -1
    with pytest.raises(kd.NoClosedForm, match="correlated"):
        kd.fit(lambda P: kd.mmd2(K.ExpQuad(1.0), P, M.Uniform([0, 0], [1, 1])), CORRELATED)
    with pytest.raises(ValueError, match="one real number"):
        kd.fit(lambda x: x, np.ones(2))


def test_progress_bar(capsys):
    kd.fit(lambda x: (x - 1) ** 4, 0.0, progress=True)
    assert "loss=" in capsys.readouterr().err

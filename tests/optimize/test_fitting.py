import gc
import typing
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pairs import CORRELATED
from pytest import approx

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

NEWCOMB = np.loadtxt(Path(__file__).parents[2] / "examples" / "data" / "newcomb.txt")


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


def bowl(v):
    return jnp.sum((v["w"] - 3) ** 2)


DELAYED = optax.join_schedules([optax.constant_schedule(0.0), optax.constant_schedule(0.1)], [30])
OPTIMISERS = {
    "warm-up": optax.sgd(DELAYED),
    "reads the loss": optax.polyak_sgd(),
    "plateau": optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau(patience=100)),
    "line search": optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(10)),
    "accumulates": optax.MultiSteps(optax.sgd(0.2), 25),
    "lookahead": optax.lookahead(optax.sgd(0.2), 3, 0.5),
    "holds a key": optax.noisy_sgd(0.1, 1e-8, 0.55, 0),
    "takes gradients": optax.contrib.sam(optax.sgd(0.2), optax.sgd(1e-4), opaque_mode=True),
}


@pytest.mark.parametrize("name", OPTIMISERS)
def test_unusual_optimisers(name):
    rule, start = OPTIMISERS[name], {"w": np.zeros(2), "n": 7}
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        assert_allclose(kd.fit(bowl, start, "n", rule, 400).model["w"], 3, atol=0.01)
    noisy = kd.fit(lambda v, key: bowl(v), start, "n", rule, 600, stochastic=True)
    assert_allclose(noisy.model["w"], 3, atol=0.05)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_standing_still_on_a_slope_is_not_convergence(dtype):
    def run(start, rate):
        return kd.fit(
            lambda v: (v - 3) ** 2 + 1e5, dtype(start), optimizer=optax.sgd(rate), max_steps=40
        )

    assert not run(0, 0.0).converged
    assert run(3 + 1e-9, 0.1).converged
    assert kd.fit(lambda v: (v - 3) ** 2 + 1e8, dtype(0)).model == approx(3)
    assert not kd.fit(lambda v: -v, dtype(0)).converged


def test_leaves_that_are_not_fitted_keep_their_type():
    held = {"old": jax.random.PRNGKey(7), "new": jax.random.key(7), "count": np.uint8(200)}
    held |= {"n": 2, "half": np.float16(0.1), "wide": np.int64(2**40), "names": np.array(["a"])}
    model = held | {"a": np.array([0, 1, 5])}
    result = kd.fit(lambda m: jnp.sum((m["a"][: m["n"]] - 2.5) ** 2), model, ["n", "half", "wide"])
    assert all(result.model[name] is leaf for name, leaf in held.items())
    assert_allclose(result.model["a"], [2.5, 2.5, 5])


def test_a_loss_with_args_is_read_anew_and_compiled_once(caplog):
    shift = np.zeros(())

    def loss(v, data, power):
        return jnp.sum((v - data - shift) ** 2) * power

    kd.fit(loss, 0.0, args=(NEWCOMB, 1))
    assert kd.fit(loss, 5.0, args=(pd.Series(NEWCOMB + 1), 2)).model == approx(NEWCOMB.mean() + 1)
    shift += 10
    with jax.log_compiles():
        assert kd.fit(loss, 0.0, args=(NEWCOMB, 1)).model == approx(NEWCOMB.mean() + 10)
    assert "Compiling" not in caplog.text
    with pytest.raises(TypeError, match="tuple"):
        kd.fit(loss, 0.0, args=NEWCOMB)


def test_a_loss_with_args_reads_the_present_state(tmp_path):
    settings, path = {"gain": 1.0}, tmp_path / "shift.txt"

    class Level(typing.NamedTuple):
        height: float

        def predict(self):
            return settings["gain"] * self.height + np.random.uniform()

    def loss(model, data):
        return jnp.sum((model.predict() - data - np.loadtxt(path)) ** 2)

    for gain, shift, seed in [(1.0, 0.0, 0), (2.0, 0.0, 0), (2.0, 10.0, 0), (2.0, 10.0, 1)]:
        settings["gain"] = gain
        np.savetxt(path, [shift])
        np.random.seed(seed)
        draws = np.random.RandomState(seed).uniform(size=2)  # one for each trace
        height = kd.fit(loss, Level(0.0), args=(NEWCOMB,)).model.height
        assert abs(NEWCOMB.mean() + shift - gain * height - draws).min() < 1e-5


def test_an_object_in_args_is_read_anew():
    class Settings:
        centre = 1.0

    def loss(v, settings):
        return (v - settings.centre) ** 2

    settings = Settings()
    assert kd.fit(loss, 0.0, args=(settings,)).model == approx(1)
    settings.centre = 3.0
    assert kd.fit(loss, 0.0, args=(settings,)).model == approx(3)


def test_a_loss_without_args_is_read_anew_and_then_released(small_heap):
    centre = np.array(1.0)

    def loss(v):
        return (v - centre) ** 2

    assert kd.fit(loss, 0.0).model == approx(1)
    centre += 1
    assert kd.fit(loss, 0.0).model == approx(2)
    reference = weakref.ref(loss)
    del loss
    for _ in range(3):  # JAX's caches release one layer at a time
        gc.collect()
    assert reference() is None


def cube_root(c, route="closure"):
    """The minimiser of v⁴/4 − c v, and the minimum −3 c^(4/3) / 4."""
    if route == "args":
        result = kd.fit(lambda v, c: v**4 / 4 - c * v, 1.0, args=(c,))
    elif route == "fixed":
        result = kd.fit(lambda m: m[0] ** 4 / 4 - m[1] * m[0], [1.0, c], "1")
        return jnp.stack([result.model[0], result.loss])
    else:
        result = kd.fit(lambda v: v**4 / 4 - c * v, 1.0)
    return jnp.stack([result.model, result.loss])


@pytest.mark.parametrize("route", ["closure", "args", "fixed"])
@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_the_derivative_of_a_minimiser(route, differentiate):
    assert_allclose(differentiate(cube_root)(8.0, route), [1 / 12, -2], rtol=1e-6)


def test_derivatives_of_a_minimiser_under_other_transforms():
    assert_allclose(jax.jit(jax.hessian(cube_root))(8.0), [-1 / 144, -1 / 12], rtol=1e-5)
    c = jnp.array([8.0, 27.0])
    for each in (jax.vmap(cube_root), lambda c: jax.lax.map(cube_root, c)):
        slopes = jax.jit(jax.grad(lambda c, each=each: each(c)[:, 0].sum()))(c)
        assert_allclose(slopes, [1 / 12, 1 / 27], rtol=1e-5)


def test_derivatives_through_redundant_coordinates_and_bounds():
    def weights(t):
        start = M.Mixture([M.Bernoulli(0.5)] * 2)
        return kd.fit(lambda P: (P.weights[0] - t) ** 2, start, "components").model.weights

    assert_allclose(jax.jacrev(weights)(0.3), [1, -1], rtol=1e-5)

    def clipped(c):
        return kd.fit(lambda m: (m["v"] - c) ** 2, {"v": 0.5}, bounds={"v": (0, 1)}).model["v"]

    assert_allclose([jax.grad(clipped)(0.3), jax.grad(clipped)(2.0)], [1, 0], atol=1e-4)


def test_the_derivative_of_many_parameters_and_of_a_stochastic_fit():
    scales = np.linspace(1, 3, 1500)
    slope = jax.grad(
        lambda c: kd.fit(lambda v: jnp.sum(scales * v**2 / 2 - c * v), 0 * scales).model.sum()
    )
    assert slope(1.0) == approx(np.sum(1 / scales), rel=1e-6)

    def noisy(v, key, c):
        return (v - c * c - jax.random.normal(key)) ** 2

    slope = jax.grad(lambda c: kd.fit(noisy, 0.0, args=(c,), stochastic=True, max_steps=300).model)
    assert slope(1.5) == approx(3)


def test_an_unfinished_search_has_no_derivative():
    def unfinished(c):
        return kd.fit(lambda v: jnp.cosh(v - c), 0.0, max_steps=1).model

    assert np.isnan([jax.grad(unfinished)(5.0), jax.jacfwd(unfinished)(5.0)]).all()


def test_a_search_runs_on_the_host_and_can_be_interrupted(monkeypatch):
    seen = []

    def interrupt(loss):
        seen.append(float(loss))
        if len(seen) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr("kedict_jax.runtime.progress._advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        kd.fit(lambda x: (x - 1) ** 4, 5.0, progress=True)
    assert len(seen) == 3

"""The rules that every function follows: pytrees, shapes, dtypes and bad input."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from pytest import approx

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

NORMAL = M.Gaussian(0.0, std=1.0)
SQUARE = M.Uniform([0, 0], [1, 1])


def test_importing_changes_no_setting_and_starts_no_backend():
    program = (
        "import jax; before = dict(jax.config.values); import kedict_jax;"
        "from jax._src import xla_bridge; assert not xla_bridge.backends_are_initialized();"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_objects_are_frozen_pytrees_of_their_natural_parameters():
    gradient = jax.grad(kd.double_mean, (0, 1))(K.ExpQuad(1.0), NORMAL)
    assert gradient[0].lengthscale == approx(2 / 27**0.5) == -gradient[1].std
    assert optax.adam(0.1).init(NORMAL)[0].nu.std == 0
    assert jax.tree.structure(M.Uniform(0, 1)) != jax.tree.structure(M.Lebesgue(0, 1))
    with pytest.raises(dataclasses.FrozenInstanceError):
        NORMAL.std = 2.0
    assert NORMAL.replace(std=2).std == 2


def test_new_values_do_not_recompile():
    traces = []

    class Counting(K.ExpQuad):
        def check_points(self, shape):
            traces.append(shape)

    for value in (1, 2.0, 3.5):
        kd.kernel_mean(Counting(value), M.Uniform(0, value), value)
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("P", "given", "returned"),
    [
        (NORMAL, (), ()),
        (NORMAL, (3,), (3,)),
        (NORMAL, (3, 1), (3,)),
        (NORMAL, (0,), (0,)),
        (M.Uniform([0], [1]), (3, 1), (3,)),
        (SQUARE, (2,), ()),
        (SQUARE, (4, 3, 2), (4, 3)),
    ],
)
def test_shapes(P, given, returned):
    assert kd.kernel_mean(K.ExpQuad(1.0), P, np.zeros(given)).shape == returned
    assert P.log_prob(np.zeros(given)).shape == returned


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: K.ExpQuad(0), "lengthscale must be positive.*got 0"),
        (lambda: K.ExpQuad([1, np.nan]), "lengthscale.*nan in row 1"),
        (lambda: K.ExpQuad(np.ones((2, 2))), r"lengthscale has shape \(2, 2\)"),
        (lambda: K.ExpQuad("wide"), "lengthscale must hold real numbers"),
        (lambda: K.ExpQuad(1j), "lengthscale must hold real numbers"),
        (lambda: K.ExpQuad(1.0, matrix=np.eye(2)), "not both"),
        (lambda: K.ExpQuad(matrix=[[1, 2], [2, 1]]), "matrix must be symmetric and positive"),
        (lambda: M.Gaussian([0, 0], cov=[[1, 0.5], [0, 1]]), "cov must be symmetric"),
        (lambda: M.Gaussian([0, 0], cov=[1, 2]), "cov must be a square matrix"),
        (lambda: M.Gaussian([0, 0, 0], cov=np.eye(2)), r"\(3,\).*\(2, 2\)"),
        (lambda: M.Gaussian([0, 0, 0], std=[1, 1]), r"\(3,\).*\(2,\)"),
        (lambda: M.Gaussian(0.0), "exactly one of std"),
        (lambda: M.Gaussian(None, std=1), "mean must hold real numbers"),
        (lambda: M.Uniform(1, 1), "upper must be finite and above lower"),
        (lambda: M.Uniform(-np.inf, 0), "lower must be finite"),
        (lambda: M.Empirical([]), "must not be empty"),
        (lambda: M.Empirical([[1, 2], [3]]), "rectangular"),
        (lambda: M.Empirical([1, 2], [1]), r"\(1,\).*\(2,\)"),
        (lambda: M.Empirical(np.r_[np.zeros(20_000), np.inf]), "inf in row 20000"),
        (lambda: M.Empirical(np.ma.masked_array([1, 2], [0, 1])), "nan in row 1"),
        (lambda: M.Empirical(pd.DataFrame({"a": [1, None], "b": 2}, dtype="Int64")), "row 1"),
        (lambda: kd.kernel_mean(K.ExpQuad(1), NORMAL, np.ones((3, 2))), r"\(3, 2\).*\(\)"),
        (lambda: kd.kernel_mean(K.ExpQuad(1), SQUARE, np.ones(3)), r"\(3,\).*\(2,\)"),
        (lambda: kd.double_mean(K.ExpQuad([1]), SQUARE), r"\(1,\).*\(2,\)"),
        (lambda: kd.mmd2(K.ExpQuad(1), SQUARE, np.ones(2)), r"\(2,\).*\(2,\)"),
        (lambda: kd.gram(K.ExpQuad(1), np.ones((3, 2)), np.ones(2)), r"\(3, 2\).*\(2,\)"),
        (lambda: K.ExpQuad(1)(np.ones(2), 1.0), r"\(2,\) and \(\)"),
        (lambda: jax.jit(lambda: K.ExpQuad(-1.0))(), "lengthscale"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "function",
    [
        lambda v: kd.double_mean(K.ExpQuad(v), NORMAL),
        lambda v: K.ExpQuad(v)(0.0, 1.0),
        lambda v: kd.kernel_mean(K.ExpQuad(1.0), M.Uniform(0.0, v), 0.5),
        lambda v: kd.mmd(K.ExpQuad(1.0), M.Gaussian(0.0, std=v), [0.0]),
        lambda v: kd.double_mean(K.ExpQuad(9.0), M.Gaussian([0, 0], cov=v * jnp.eye(2))),
        lambda v: M.Gaussian(0.0, std=v).sample(jax.random.key(0)),
        lambda v: kd.double_mean(jax.tree.map(lambda _: v, K.ExpQuad(1.0)), NORMAL),
    ],
)
def test_an_invalid_traced_value_gives_nan(function):
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(function)))(jnp.array([-1.0, 1.0]))
    assert np.isnan([values[0], gradients[0]]).all()
    assert np.isfinite([values[1], gradients[1]]).all()


@pytest.mark.parametrize(
    ("x", "dtype"),
    [
        (np.float32([[1, 2]]), "float32"),
        (np.float16([[1, 2]]), "float32"),
        (pd.DataFrame([[1, 2]], dtype="float32"), "float32"),
        (np.float64([[1, 2]]), "float64"),
        (np.uint8([[1, 2]]), "float64"),
        ([[1, 2]], "float64"),
    ],
)
def test_python_numbers_promote_nothing(x, dtype):
    value = kd.kernel_mean(K.ExpQuad([1, 2]), M.Gaussian([0.0, 0.0], std=1), x)
    assert value.dtype == dtype
    assert value[0] == approx(0.4**0.5 * np.exp(-0.65), rel=1e-6)


def test_differences_are_taken_before_scaling():
    x, y = np.float32([[8192, 1]]), np.float32([[8192.25, 1]])
    assert kd.gram(K.ExpQuad(0.3), x, y)[0, 0] == approx(np.exp(-0.0625 / 0.18), rel=1e-6)


def test_a_pair_without_a_formula_is_refused():
    tilted = K.ExpQuad(matrix=[[1, 0.5], [0.5, 1]])
    with pytest.raises(kd.NoClosedForm, match=r"ExpQuad under Uniform.*lengthscale"):
        kd.double_mean(tilted, SQUARE)
    with pytest.raises(kd.NoClosedForm, match="correlated"):
        kd.mmd(K.ExpQuad(1.0), SQUARE, M.Gaussian([0, 0], cov=tilted.matrix))
    assert np.isnan(jax.jit(kd.double_mean)(tilted, SQUARE))
    diagonal = kd.double_mean(K.ExpQuad(matrix=np.diag([1, 4])), SQUARE)
    assert diagonal == approx(kd.double_mean(K.ExpQuad([1, 2]), SQUARE))


def test_users_register_their_own_formulas():
    class Cosine(K.Kernel):
        frequency: jax.Array = kd.core.positive()

        def evaluate(self, x, y):
            return jnp.cos(self.frequency * (x[0] - y[0]))

    with pytest.raises(kd.NoClosedForm, match=r"Cosine under Uniform.*2 dimensions"):
        kd.double_mean(Cosine(2), SQUARE)
    kd.register_mean(Cosine, M.Gaussian)(
        lambda k, P, x: (
            jnp.cos(k.frequency * (x - P.mean)) / jnp.exp((k.frequency * P.std) ** 2 / 2)
        )
    )
    assert kd.kernel_mean(Cosine(2), NORMAL, [0.0, 1.0]) == approx(np.cos([0, 2]) / np.e**2)
    assert ("Cosine", "Gaussian", True, False, ()) in kd.dictionary()
    del kd.embeddings.registry.MEANS[Cosine, M.Gaussian]

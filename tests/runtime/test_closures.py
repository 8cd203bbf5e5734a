"""Users' functions are traced at each call, and compiled code is keyed on their programs."""

import contextlib
import dataclasses
import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.runtime.functions import Function
from kedict_jax.runtime.jit import jit
from kedict_jax.runtime.programs import trace
from kedict_jax.transforms import Bijection

X = np.random.default_rng(0).normal(size=12)
NORMAL = M.Gaussian(0.0, std=1.0)
SQUARES = (X[:, None] - X) ** 2


@pytest.fixture
def compiling_nothing(caplog):
    @contextlib.contextmanager
    def checked():
        with jax.log_compiles():
            yield
        assert "Compiling" not in caplog.text

    return checked


@dataclasses.dataclass
class Well:
    centre: np.ndarray

    def __call__(self, x):
        return -0.5 * jnp.sum((x - self.centre) ** 2)


def ksd2_of_a_normal(centre):
    """Under ExpQuad(1), from the definition of the Stein kernel."""
    return np.mean(np.exp(-SQUARES / 2) * (np.outer(X - centre, X - centre) + 1 - 2 * SQUARES))


def test_an_old_target_reads_the_present_state_and_compiles_nothing(compiling_nothing):
    well = Well(np.zeros(1))
    P = M.Unnormalized(well, 1)
    assert kd.ksd2(K.ExpQuad(), P, X) == approx(ksd2_of_a_normal(0))
    well.centre += 3
    with compiling_nothing():
        assert kd.ksd2(K.ExpQuad(), P, X) == approx(ksd2_of_a_normal(3))
        other = M.Unnormalized(Well(np.ones(1)), 1)
        assert kd.ksd2(K.ExpQuad(), other, X) == approx(ksd2_of_a_normal(1))
    assert jax.tree.leaves(P) == [] and repr(P) == "Unnormalized(log_density=Well, dim=1)"
    assert jax.tree.structure(P) != jax.tree.structure(other)
    assert pickle.loads(pickle.dumps(P)).log_prob(3.0) == 0


def test_fresh_lambdas_share_their_code_and_are_freed(compiling_nothing, small_heap):
    references = []
    for scale in (1.0, 2.0, 3.0):

        def warp(x, scale=scale):
            return jax.nn.relu(scale * x)

        references.append(weakref.ref(warp))
        with compiling_nothing() if scale > 1 else contextlib.nullcontext():
            found = K.Warped(K.ExpQuad(), warp)(1.0, -1.0)
        assert found == approx(np.exp(-(scale**2) / 2))
    del warp
    gc.collect()
    assert not any(reference() for reference in references)


def with_slope(slope, curvature=0.0):
    @jax.custom_jvp
    def inner(x):
        return slope + 0 * x

    inner.defjvp(lambda x, t: (inner(*x), curvature * t[0]))
    outer = jax.custom_jvp(lambda x: x)
    outer.defjvp(lambda x, t: (outer(*x), inner(*x) * t[0]))
    return outer


def with_cotangent(factor):
    f = jax.custom_vjp(lambda x: x)
    f.defvjp(lambda x: (x, None), lambda _, weight: (factor * weight,))
    return f


def in_a_loop(f):
    return lambda x: jax.lax.scan(lambda y, _: (f(y), None), x, length=2)[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda c: lambda x: x**c,
        lambda c: lambda x: x ** int(c),
        lambda c: lambda x: x - 2 * x if c == 2 else 2 * x - x,
        lambda c: in_a_loop(lambda x: c * x),
        with_slope,
        lambda c: with_slope(1.0, c),
        with_cotangent,
        lambda c: in_a_loop(with_slope(c)),
    ],
)
def test_only_equal_programs_are_one(make):
    def program(c):
        return trace(lambda x: [make(c)(x)], [jax.typeof(np.ones(2))])[0]

    first = program(2.0)
    assert program(2.0) is first and program(3.0) is not first


def test_jitted_parts_and_custom_rules_keep_their_own_numbers():
    slope = jit(lambda f, x: jax.grad(f)(x))
    for c in (2.0, 3.0):
        weights = np.full(2, c)
        for f in (with_slope(c), with_cotangent(c), lambda x, w=weights: (w * x).mean()):
            assert slope(Function(f), 1.0) == slope(Function(jax.jit(f)), 1.0) == c


def test_derivatives_through_a_closure_in_tiles():
    def found(scale):
        return kd.double_mean(K.Warped(K.ExpQuad(), lambda x: scale * x), X)

    def curvature(s):
        return np.mean((s**2 * SQUARES**2 - SQUARES) * np.exp(-(s**2) * SQUARES / 2))

    with kd.tile_size(8):
        both = jax.vmap(jax.grad(jax.grad(found)))(jnp.array([0.5, 2.0]))
    assert_allclose(both, [curvature(0.5), curvature(2.0)])


def test_derivatives_through_a_closure_in_the_adaptive_rule():
    def found(scale):
        return kd.kernel_mean(K.Warped(K.ExpQuad(), lambda x: scale * x), NORMAL, 0.0)

    assert jax.grad(jax.jit(found))(2.0) == approx(-2 / 5**1.5)  # of (1 + s²)^−½


def test_a_bijection_of_lambdas_cancels_its_pushforward():
    def found(scale):
        t = Bijection(lambda x: scale * jnp.sinh(x), lambda y: jnp.arcsinh(y / scale))
        P = M.Pushforward(M.Gaussian([0.0, 0.0], std=1.0), t)
        return kd.kernel_mean(K.Warped(K.ExpQuad(), t.inverse), P, [1.0, 0.0])

    value, z = np.exp(-(np.arcsinh(0.5) ** 2) / 4) / 2, np.arcsinh(0.5)
    assert_allclose(jax.value_and_grad(found)(2.0), (value, value * z / 8 / 1.25**0.5))


def test_a_built_measure_may_close_over_the_model(compiling_nothing):
    calls, well = [], Well(0.0)

    def build(mean):
        calls.append(1)
        return M.Unnormalized(lambda x: well(x - mean), 1)

    def fitted():
        data = [1.0, 2.0, 3.0]
        return kd.estimate.minimum_ksd(0.0, data, K.ExpQuad(), build=build, stderr=False).model

    assert fitted() == approx(2, abs=1e-4)
    well.centre = 0.5
    calls.clear()
    with compiling_nothing():
        assert fitted() == approx(1.5, abs=1e-4)
    assert len(calls) <= 6


def test_a_fit_moves_nothing_that_a_function_closes_over():
    well = Well(np.ones(1))
    P = M.Unnormalized(lambda shift, x: well(x - shift), 1, 0.0)
    rule = optax.masked(optax.sgd(0.5), jax.tree.map(lambda _: True, P))
    result = kd.fit(lambda P, x: -P.log_prob(x), P, optimizer=rule, args=(3.0,))
    assert result.model.params == approx(2, abs=1e-4)
    assert jax.tree.structure(result.model) == jax.tree.structure(P)


def test_flax_parameters_and_modules():
    nnx = pytest.importorskip("flax.nnx")

    class Model(nnx.Module):
        def __init__(self):
            self.length, self.scale = nnx.Param(jnp.array(2.0)), nnx.Param(jnp.array(1.0))

        def __call__(self, x):
            return self.scale * x

    def loss(model, warp):
        return K.Warped(K.ExpQuad([model.length]), warp(model))([0.0], [2.0])

    for warp in (lambda model: model, lambda model: model.__call__):
        slopes = nnx.grad(loss)(Model(), warp)
        assert_allclose(jax.tree.leaves(slopes), np.exp(-0.5) * np.array([0.5, -1]))
    stored = nnx.Dict(k=nnx.data(jax.tree.map(nnx.Param, K.ExpQuad(2.0))))
    slopes = nnx.grad(lambda module: kd.kernel_mean(module["k"], NORMAL, 0.0))(stored)
    assert_allclose(jax.tree.leaves(slopes), 5**-1.5)  # of ℓ / √(1 + ℓ²)


def test_an_equinox_module_is_a_function_with_leaves():
    eqx = pytest.importorskip("equinox")
    net = eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=jax.random.key(0))
    found = eqx.filter_grad(lambda net: K.Warped(K.Linear(), net)(1.0, 2.0))(net)
    expected = eqx.filter_grad(lambda net: net(jnp.ones(1)) @ net(jnp.full(1, 2.0)))(net)
    jax.tree.map(assert_allclose, found, expected)

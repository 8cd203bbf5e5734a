"""The library beside Equinox, optax, NumPyro, BlackJAX, pandas, pickle and copy."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pairs import NORMAL, PAIRS

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M


def test_a_deep_kernel_in_an_equinox_module_trains_with_optax():
    eqx = pytest.importorskip("equinox")

    class Critic(eqx.Module):
        kernel: K.Kernel

    network = eqx.filter_jit(eqx.nn.MLP)(2, 1, 8, 1, jnp.tanh, key=jax.random.key(0))
    model, optimiser = Critic(K.Warped(K.ExpQuad(2.0), network)), optax.adam(0.05)
    x, y = np.random.default_rng(0).normal(size=(2, 40, 2)) + np.array([[[0, 0]], [[0, 2]]])

    @eqx.filter_jit
    def step(model, state):
        loss, gradient = eqx.filter_value_and_grad(lambda m: -kd.mmd2(m.kernel, x, y))(model)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, updates), state, loss

    state, losses = jax.jit(optimiser.init)(eqx.filter(model, eqx.is_inexact_array)), []
    for _ in range(20):
        model, state, loss = step(model, state)
        losses.append(loss)
    assert losses[-1] < 5 * losses[0] < 0 and model.kernel.kernel.lengthscale != 2
    features = eqx.filter_jit(jax.vmap(model.kernel.transform))
    assert_allclose(
        kd.mmd2(model.kernel, x, y), kd.mmd2(model.kernel.kernel, features(x), features(y))
    )


def test_a_numpyro_model_as_a_stein_target():
    numpyro = pytest.importorskip("numpyro")
    distributions, log_density = numpyro.distributions, numpyro.infer.util.log_density

    def model(observed):
        centre = numpyro.sample("centre", distributions.Normal(0, 1))
        numpyro.sample("y", distributions.Normal(centre, 1), obs=observed)

    def density(observed, x):
        return log_density(model, (observed,), {}, {"centre": x[0]})[0]

    target, x = M.Unnormalized(density, 1, jnp.array([1.0, 2.0, 3.0])), np.linspace(0, 3, 9)
    assert_allclose(kd.ksd2(K.IMQ(), target, x), kd.ksd2(K.IMQ(), M.Gaussian(1.5, std=0.5), x))


def test_thinning_a_blackjax_chain_drops_its_burn_in():
    blackjax = pytest.importorskip("blackjax")
    target = M.Gaussian([0.0, 0.0], std=1.0)
    sampler = blackjax.mala(target.log_prob, 0.05)

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, (state.position, state.logdensity_grad)

    @jax.jit
    def run(key, start):
        return jax.lax.scan(step, sampler.init(start), jax.random.split(key, 2000))[1]

    chain, scores = map(np.asarray, run(jax.random.key(0), np.full(2, 20.0)))
    kept = chain[kd.select.stein_thin(chain, scores, 20)]
    assert abs(kept).max() < 3 and abs(kept.mean(0)).max() < 0.2


def test_pandas_objects_are_read_by_position():
    frame = pd.DataFrame({"a": [3, 1, 2], "b": [0.5, -1.0, 2.0]}, index=[7, 5, 9])
    k, values = K.ExpQuad(), frame.to_numpy()
    assert_allclose(kd.gram(k, frame), kd.gram(k, values))
    post = kd.bq.posterior(k, NORMAL, frame["a"], frame["b"])
    assert_allclose(post.mean, kd.bq.posterior(k, NORMAL, *values.T).mean)


@pytest.fixture(scope="module")
def results():
    k, x = K.ExpQuad(), np.linspace(-1, 1, 30)
    return [
        kd.fit(lambda P: kd.mmd2(k, P, x), NORMAL),
        kd.bq.posterior(k, NORMAL, x, x),
        kd.gof.ksd_test(k, NORMAL, x, jax.random.key(0)),
        M.Mixture([NORMAL] * 100),
    ]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_objects_copy_pickle_and_print_briefly(clone, results):
    for item in [*(part for pair in PAIRS for part in (pair.kernel, pair.measure)), *results]:
        twin = clone(item)
        assert jax.tree.structure(twin) == jax.tree.structure(item)
        assert jax.tree.all(jax.tree.map(np.array_equal, twin, item))
        assert repr(twin) == repr(item) and len(repr(item)) < 250 and " at 0x" not in repr(item)

"""A formula holds from the moment that it is registered, and a refusal names its one cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pairs import NORMAL

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.embeddings import registry
from kedict_jax.runtime.conditions import require

pytestmark = pytest.mark.usefixtures("private_registry")


@pytest.mark.parametrize("P", [NORMAL, M.Empirical([0.0, 1.0, 3.0])], ids=["law", "sample"])
def test_a_formula_that_comes_after_a_first_call(P):
    class Late(K.ExpQuad):
        pass

    k = 2.0 * Late(1.0)
    mean, double = jax.jit(kd.kernel_mean), jax.jit(kd.double_mean)
    assert max(kd.kernel_mean(k, P, 0.0), mean(k, P, 0.0)) < 2
    kd.register_mean(Late, type(P))(lambda k, P, x: 5 + x[0])
    assert kd.kernel_mean(k, P, 0.0) == mean(k, P, 0.0) == 10
    assert max(kd.double_mean(k, P), double(k, P)) < 2
    kd.register_double_mean(Late, type(P))(lambda k, P, Q: 7.0)
    assert kd.double_mean(k, P) == double(k, P) == 14
    assert any(row.kernel == "Late" and row.double_mean for row in kd.dictionary())


def test_a_formula_for_a_new_pair_keeps_what_is_compiled():
    class Fresh(K.ExpQuad):
        pass

    kd.kernel_mean(K.ExpQuad(), NORMAL, 0.0)
    kd.register_mean(Fresh, M.Gaussian)(lambda k, P, x: x[0])
    with jax.no_tracing():
        kd.kernel_mean(K.ExpQuad(), NORMAL, 0.0)


def checked(x):
    x = require(x > 0, x, ValueError, "not positive")
    return require(x < 10, x, ValueError, "too large")


@jax.custom_jvp
def with_own_slope(x):
    return checked(x)


with_own_slope.defjvps(lambda step, _, x: checked(x) * step)

ROUTES = {
    "vmap": jax.vmap(checked),
    "scan": lambda x: jax.lax.map(jax.checkpoint(checked), x),
    "while": jax.vmap(
        lambda x: jax.lax.while_loop(lambda y: y < 5, lambda y: 9 + checked(y), x / 9)
    ),
    "cond": lambda x: jax.lax.cond(x[0] > 0, jax.vmap(checked), jnp.sin, x),
    "gradient": jax.vmap(jax.grad(with_own_slope)),
}


@pytest.mark.parametrize("route", ROUTES)
def test_the_condition_that_failed_is_found(route):
    class Guarded(K.Linear):
        pass

    registry.register_batch_mean(Guarded, M.Gaussian)(lambda k, P, x: ROUTES[route](x[:, 0]))
    x = np.ones(2000 if route == "vmap" else 9)  # a report from each row would take minutes
    faults = {-1: "not positive"} if route == "while" else {-1: "not positive", 11: "too large"}
    for x[7], message in faults.items():
        with pytest.raises(ValueError, match=f"^{message}$"):
            kd.kernel_mean(Guarded(), NORMAL, x)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from kedict_jax.runtime.pullbacks import with_pullback

X = np.array([0.3, -1.2, 2.0])


def wave(x, rate):
    return jnp.sin(rate * x)


def pullback(moving, operands, cotangent):
    x, rate = operands
    common = cotangent * jnp.cos(rate * x)
    return [(rate * common, x @ common)[i] for i in moving]


def total(f):
    return lambda x, rate: jnp.sum(f(x, rate) ** 2)


TRANSFORMS = {
    "forward": lambda f: jax.jacfwd(f, (0, 1)),
    "reverse": lambda f: jax.jacrev(f, (0, 1)),
    "hessian": lambda f: jax.hessian(total(f), (0, 1)),
    "reverse twice": lambda f: jax.jacrev(jax.grad(total(f), 1)),
    "reverse over forward": lambda f: jax.jacrev(jax.jacfwd(f, 1), (0, 1)),
    "forward twice": lambda f: jax.jacfwd(jax.jacfwd(f, 1), (0, 1)),
    "over vmap": lambda f: jax.grad(total(lambda x, r: jax.vmap(f, (None, 0))(x, r * X)), (0, 1)),
    "in a loop": lambda f: jax.grad(total(lambda x, r: jax.lax.map(lambda s: f(x, s), r * X)), 1),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_every_transform_agrees_with_the_plain_function(name):
    found = jax.jit(TRANSFORMS[name](lambda *a: with_pullback(wave, pullback, *a)))(X, 0.7)
    jax.tree.map(assert_allclose, found, jax.jit(TRANSFORMS[name](wave))(X, 0.7))


def test_reverse_mode_takes_the_pullback():
    def halved(*arguments):
        return [slope / 2 for slope in pullback(*arguments)]

    slope = jax.grad(lambda x: with_pullback(wave, halved, x, 1.0).sum())(X)
    assert_allclose(slope, np.cos(X) / 2)

"""Calls inside a user's `shard_map`, and on a chosen device. Run as a script, for two devices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as Spec
from numpy.testing import assert_allclose

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)


@jax.jit
def first_import(x):
    import kedict_jax as kd

    return kd.kernel_mean(kd.kernels.ExpQuad(), kd.measures.Gaussian(0.0, std=1.0), x)


assert_allclose(first_import(0.0), 0.5**0.5)

import kedict_jax as kd  # noqa: E402
from kedict_jax import kernels as K  # noqa: E402
from kedict_jax import measures as M  # noqa: E402
from kedict_jax.runtime.tracing import is_direct_call  # noqa: E402

assert is_direct_call()
MESH, NORMAL = jax.sharding.Mesh(np.array(jax.devices()), ("d",)), M.Gaussian(0.0, std=1.0)
x, shares = np.random.default_rng(0).normal(size=24), np.array([1.0, 2.0])


def each(function):
    """Σ shares · function(a shared number, a device's rows)."""
    run = jax.shard_map(
        lambda a, rows: function(a, rows)[None],
        mesh=MESH,
        in_specs=(Spec(), Spec("d")),
        out_specs=Spec("d"),
    )
    return lambda a, x: run(a, x) @ shares


def assert_same(function, plain):
    def in_turn(a, x):
        return jax.lax.map(lambda rows: plain(a, rows), x.reshape(2, -1)) @ shares

    found, expected = (
        jax.jit(jax.value_and_grad(f, (0, 1)))(0.8, x) for f in (each(function), in_turn)
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6, atol=1e-9), found, expected)


def tiled(a, rows):
    return kd.mmd2(K.ExpQuad(a), NORMAL, rows)


def fitted(a, rows):
    return kd.fit(lambda m: jnp.sum((m - a * rows) ** 2), 0.0).model


def fitted_together(a, rows):
    def loss(m, rows):
        return jax.lax.psum(jnp.sum((m - a * rows) ** 2), "d")

    return kd.fit(loss, 0.0, args=(rows,)).model


def own_target(a, rows):
    """The points are shared, so a plain gradient would add the devices' scores."""
    target = M.Unnormalized(lambda t: -jnp.sum((t - rows[0]) ** 2) / 2, 1)
    return kd.ksd2(K.IMQ(), target, a * x[:3])


with kd.tile_size(8):
    assert_same(tiled, tiled)
assert_same(fitted, lambda a, rows: a * rows.mean())
assert_allclose(jax.jit(each(fitted_together))(0.8, x), 3 * 0.8 * x.mean())
expected = [kd.ksd2(K.IMQ(), M.Gaussian(centre, std=1.0), 0.8 * x[:3]) for centre in x[::12]]
assert_allclose(jax.jit(each(own_target))(0.8, x), shares @ np.array(expected))

# JAX checks the types of loops and of their derivatives as it traces them.
for looping in (
    lambda a, rows: kd.kernel_mean(K.ExpQuad(a), M.Poisson(3.0), rows).sum(),
    lambda a, rows: kd.kernel_mean(K.IMQ(a), M.Laplace(0.0, 1.0), rows).sum(),
    lambda a, rows: kd.estimate.minimum_mmd(NORMAL, rows, K.ExpQuad(a), stderr=False).model.mean,
):
    jax.eval_shape(jax.grad(each(looping), (0, 1)), 0.8, x)

# Padding leaves an array on the device that the user chose.
second = jax.devices()[1]
for call in (lambda z: kd.kernel_mean(K.ExpQuad(), z, z), lambda z: kd.gram(K.ExpQuad(), z)):
    values = call(jax.device_put(x, second))
    assert values.devices() == {second}
    assert_allclose(values, call(x))
print("all equal")

"""Compares sharded results with one device's. Run as a script: devices are fixed when JAX starts.

python on_devices.py                  four simulated devices
python on_devices.py PORT PROCESS     one of two processes, over loopback
"""

import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.runtime.conditions import require

jax.config.update("jax_enable_x64", True)
ALONE = len(sys.argv) == 1
jax.config.update("jax_num_cpu_devices", 4 if ALONE else 1)
if not ALONE:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)

rng = np.random.default_rng(0)
x, y = rng.normal(size=(203, 2)), rng.normal(1, size=(101, 2))
k, P = K.ExpQuad(0.9), M.Gaussian([0.1, 0.2], std=1.3)


def assert_same(sharded, plain, rtol=1e-11):
    """For each device's own rows, without the padding."""
    for found, expected in zip(jax.tree.leaves(sharded), jax.tree.leaves(plain), strict=True):
        for shard in found.addressable_shards:
            wanted = np.asarray(expected)[shard.index]
            own = np.asarray(shard.data)[: len(wanted)] if wanted.ndim else shard.data
            np.testing.assert_allclose(own, wanted, rtol=rtol, atol=1e-14)


def gathers(function, *arguments):
    return "all-gather" in jax.jit(function).lower(*arguments).compile().as_text()


def check_sums(mesh):
    first, second = kd.shard(x, mesh=mesh), kd.shard(y, mesh=mesh)
    values = kd.kernel_mean(k, P, first.points)
    assert values.addressable_shards[0].data.shape == (len(first.points) // mesh.size,)
    assert_same(values, kd.kernel_mean(k, P, x))

    both = jax.jit(jax.value_and_grad(kd.mmd2, (0, 1, 2)))
    program = both.lower(k, first, second).compile()
    value, (dk, dx, dy) = program(k, first, second)
    assert_same((value, dk, dx.points, dy.points), EXPECTED)
    assert "all-gather" not in program.as_text()
    return first, second


EXPECTED = jax.value_and_grad(kd.mmd2, (0, 1, 2))(k, x, y)
line = jax.make_mesh((jax.device_count(),), ("rows",), (AxisType.Explicit,))
with kd.tile_size(16), jax.set_mesh(line):
    first, second = check_sums(line)
    fitted = kd.estimate.minimum_mmd(P, first, k)
# The sharded fit is where the one-device loss is flat.
assert fitted.converged and 0.03 < fitted.stderr.std < 0.1
slopes = jax.grad(kd.mmd2, 1)(k, jax.device_get(fitted.model), x)
assert all(np.abs(slope).max() < 1e-7 for slope in jax.tree.leaves(slopes))

if ALONE:
    assert_same(fitted.stderr, kd.estimate.minimum_mmd(P, x, k).stderr, rtol=1e-5)
    grid = jax.make_mesh((2, 2), ("a", "b"), (AxisType.Auto,) * 2)
    first, second = kd.shard(x, mesh=grid), kd.shard(y, mesh=grid)
    assert_same(kd.kernel_mean(k, second, first.points), kd.kernel_mean(k, y, x))
    assert_same(kd.ksd2(k, P, first, unbiased=True), kd.ksd2(k, P, x, unbiased=True))
    assert not gathers(jax.grad(lambda *a: kd.kernel_mean(*a).sum(), (0, 1)), k, P, first.points)
    uneven = jax.device_put((x, y), NamedSharding(grid, Spec()))
    assert_same(kd.mmd2(k, *uneven), EXPECTED[0])

    class Guarded(K.Linear):
        pass

    @kd.register_mean(Guarded, M.Gaussian)
    def guarded(k, P, x):
        value = require(x[0] < 100, x[0], ValueError, "the first")
        return require(x[0] < x_max, value, ValueError, "the second")

    x_max = x[:, 0].max()  # it fails on one device
    for mesh in (line, grid):
        with pytest.raises(ValueError, match="the second"):
            kd.kernel_mean(Guarded(), P, kd.shard(x, mesh=mesh).points)
print("all equal")

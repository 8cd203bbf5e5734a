"""Tiles, memory, streaming, several devices, and lowering for accelerators."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.export
import numpy as np
import oracle
import pytest
from definitions import definition
from derivatives import assert_same_leaves, two_derivatives
from lowering import assert_lowers
from numpy.testing import assert_allclose
from pairs import INTERVAL, NORMAL

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.runtime.releases import enable_x64


@pytest.mark.parametrize(
    "k",
    [
        K.Matern(1.5, 3.0),
        K.ExpQuad(matrix=np.eye(9) + 1),
        K.Stein(K.IMQ(np.arange(1.0, 10)), M.Gaussian(np.zeros(9), std=2.0)),
    ],
    ids=lambda k: type(k).__name__,
)
@pytest.mark.optimised
def test_tiles_and_matrix_products_change_nothing(k):
    """The first sample is compact. The second has far clusters, where a product would cancel."""
    rng = np.random.default_rng(0)
    near = rng.normal(size=(45, 9))
    both = jax.value_and_grad(kd.double_mean, (0, 1))
    for x in (near + 1e3, near + 1e7 * (np.arange(45) % 2)[:, None]):
        with kd.tile_size(8):
            tiled = jax.jit(both)(k, x)
        for found, whole in zip(*map(jax.tree.leaves, (tiled, jax.jit(both)(k, x))), strict=True):
            assert_allclose(found, whole, rtol=1e-9, atol=1e-11 * np.abs(whole).max())


@pytest.mark.parametrize("size", [33, 100, 480])
@pytest.mark.optimised
def test_folded_and_padded_tiles_match_the_definition(size):
    rng, k = np.random.default_rng(0), K.ExpQuad(0.7)
    x, y, w = rng.normal(size=(523, 2)), rng.normal(size=(1001, 2)), rng.dirichlet(np.ones(1001))
    Q, means = M.Empirical(y, w), definition(k, x[:, None], y[None]) @ w
    with kd.tile_size(size):
        assert_allclose(kd.kernel_mean(k, Q, x), means, rtol=1e-12)
        assert_allclose(kd.double_mean(k, x, Q), means.mean(), rtol=1e-12)
        assert_allclose(kd.double_mean(k, x), definition(k, x[:, None], x[None]).mean(), rtol=1e-12)


@pytest.mark.optimised
def test_wide_points_match_the_definition():
    x = np.random.default_rng(0).normal(size=(600, 40))
    for k in (K.ExpQuad(6.0), K.Energy()):
        expected = definition(k, x[:5, None], x[None]).mean(axis=1)
        assert_allclose(kd.kernel_mean(k, x, x)[:5], expected, rtol=1e-12)


def test_memory_of_gradients_at_100_000_points():
    x, k = jax.ShapeDtypeStruct((100_000, 16), np.float64), K.IMQ(1.0)
    target = M.Gaussian(np.zeros(16), std=1.0)
    for function in (
        lambda k, x, y: kd.mmd2(k, x, y),
        lambda k, x, y: kd.ksd2(k, target, x),
        lambda k, x, y: kd.kernel_mean(k, x, y).sum(),
    ):
        program = jax.jit(jax.grad(function, (0, 1, 2))).lower(k, x, x).compile()
        assert program.memory_analysis().temp_size_in_bytes < 256 * 2**20


def test_float32_sums_do_not_drift():
    """Equal terms all round the same way, which is the worst case."""
    with kd.tile_size(8):  # as many tiles as 100,000 points have by default
        value = kd.double_mean(K.ExpQuad(), np.zeros(1700, "f4"), np.full(1700, 0.7, "f4"))
    assert_allclose(value, np.exp(-0.245), rtol=1e-5)


@pytest.mark.optimised
def test_gradients_of_a_large_batch_go_in_chunks():
    x = np.random.default_rng(0).normal(size=140_003)
    gradient = jax.grad(lambda k: kd.kernel_mean(k, NORMAL, x).sum())
    square = (x - 0.3) ** 2  # with these scales the widened lengthscale is 1
    expected = np.sum(np.exp(-square / 2) * (0.64 + 0.36 * square))
    assert_allclose(gradient(K.ExpQuad(0.6)).lengthscale, expected)
    assert_allclose(1.2 * gradient(K.ExpQuad(matrix=[[0.36]])).matrix, [[expected]])


@pytest.mark.optimised
@pytest.mark.parametrize("k", [K.ExpQuad(0.6), K.Matern(2.5, 0.6), K.Wendland(2, 0.9)], ids=repr)
@pytest.mark.parametrize("P", [INTERVAL, NORMAL], ids=repr)
def test_a_million_points_match_quadrature(k, P):
    x = np.linspace(-2, 3, 1_000_001)
    expected = [oracle.kernel_mean(k, P, point) for point in x[::125_000]]
    assert_allclose(np.asarray(kd.kernel_mean(k, P, x))[::125_000], expected, rtol=1e-9, atol=1e-13)


def test_streaming_a_memmap_compiles_once(tmp_path, capsys):
    x = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.float32, (1003, 2))
    x[:] = np.random.default_rng(0).normal(size=x.shape)
    k, P, out = K.ExpQuad(0.8), M.Gaussian([0, 0], std=1), np.zeros(1003)
    kd.kernel_mean(k, P, np.array(x[:100]))
    with jax.no_tracing():
        kd.kernel_mean(k, P, np.array(x[100:200]))
    assert kd.stream_kernel_mean(k, P, x, chunk_size=100, out=out, progress=True) is out
    assert_allclose(out, kd.kernel_mean(k, P, x), rtol=1e-5)
    assert "point" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"\(1003,\)"):
        kd.stream_kernel_mean(k, P, x, out=np.zeros(5))


def run_on_devices(*argument_lists, script="on_devices.py"):
    command = [sys.executable, Path(__file__).with_name(script)]
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    processes = [
        subprocess.Popen([*command, *arguments], stdout=-1, stderr=-2, text=True, env=direct)
        for arguments in argument_lists
    ]
    try:
        for process in processes:
            output = process.communicate(timeout=300)[0]
            assert process.returncode == 0 and "all equal" in output, output[-3000:]
    finally:
        for process in processes:
            process.kill()


def test_four_devices():
    run_on_devices([])


def test_inside_a_users_shard_map():
    run_on_devices([], script="per_device.py")


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run_on_devices([port, "0"], [port, "1"])


KEY, BELL, FLAT = jax.random.key(0), K.ExpQuad(1.0), M.Gaussian([0, 0], std=1)
APPLICATIONS = {
    "discrepancies": jax.grad(lambda x: kd.mmd2(BELL, x, x + 1) + kd.ksd2(K.IMQ(), FLAT, x)),
    "posterior": jax.grad(lambda x: kd.bq.posterior(BELL, FLAT, x, x[:, 0]).std),
    "from_data": jax.grad(lambda x: kd.bq.from_data(FLAT, x, x[:, 0], BELL).mean),
    "bq.fit": lambda x: kd.bq.fit(BELL, x, x[:, 0], "fit", objective="loo").loss,
    "wsabi": jax.grad(lambda x: kd.bq.wsabi(FLAT, x, x[:, 0], BELL).mean),
    "nodes": lambda x: kd.bq.greedy_nodes(BELL, FLAT, 3, x),
    "minimum_mmd": lambda x: kd.estimate.minimum_mmd(FLAT, x).stderr,
    "minimum_ksd": lambda x: kd.estimate.minimum_ksd(FLAT, x).stderr,
    "regression": lambda x: (
        kd.estimate.regression(lambda p, t: M.Gaussian(p * t, std=1), 1.0, *x.T).stderr
    ),
    "tests": lambda x: (kd.gof.mmd_test(BELL, FLAT, x, KEY), kd.gof.ksd_test(BELL, FLAT, x, KEY)),
    "two_sample_test": lambda x: kd.gof.two_sample_test(x, x + 1),
    "select": lambda x: (kd.select.stein_thin(x, -x, 3), kd.select.herd(BELL, FLAT, 3, starts=x)),
}


@pytest.mark.parametrize("name", APPLICATIONS)
def test_applications_lower_for_accelerators(name):
    """With x64 on, parameters that came from Python numbers would start in float64."""
    with enable_x64(False), kd.tile_size(8):
        assert_lowers(APPLICATIONS[name], np.ones((20, 2)))


@pytest.mark.parametrize(
    "k",
    [
        K.Discrepancy("mixture"),
        K.Discrepancy("l2-star"),
        K.ExpQuad(0.7),
        K.Scored(K.ExpQuad(0.7)),
        K.Scored(K.IMQ(0.7)),
    ],
    ids=repr,
)
def test_tiles_keep_the_derivatives_of_a_weighted_sum(k):
    """On a grid, where coordinates tie with each other and with ½, and some factors vanish."""
    rng = np.random.default_rng(0)
    model = k, rng.integers(5, size=(19, 2)) / 4, rng.normal(size=19)

    def tiled(model):
        k, x, w = model
        return kd.double_mean(k, M.Empirical(x[:10], w[:10]), M.Empirical(x[10:], w[10:]))

    def whole(model):
        k, x, w = model
        return w[:10] @ kd.gram(k, x[:10], x[10:]) @ w[10:]

    with kd.tile_size(7):
        found = two_derivatives(tiled, model)
    assert_same_leaves(found, two_derivatives(whole, model), 1e-10)

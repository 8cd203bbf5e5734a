"""Narrow floats, accelerators, and the releases of JAX."""

import re
from pathlib import Path

import floors
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kedict_jax as kd
from kedict_jax.runtime import jit, placement

RBF, NORMAL = kd.kernels.ExpQuad(0.8), kd.measures.Gaussian(0.0, std=1.0)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float16])
def test_narrow_floats_on_the_host_are_read_as_float32(dtype):
    x = np.linspace(-2, 2, 35).astype(dtype)
    for call in (
        lambda x: kd.mmd2(RBF, NORMAL, x),
        lambda x: kd.kernel_mean(RBF, NORMAL, np.ma.masked_array(x)),
        lambda x: kd.stream_kernel_mean(RBF, NORMAL, x),
        lambda x: kd.shard(x, abs(x)).weights,
        lambda x: kd.kernels.ExpQuad(x[-1]).lengthscale,
    ):
        found = call(x)
        assert found.dtype == np.float32 and np.array_equal(found, call(x.astype(np.float32)))


def test_an_accelerators_tiles_give_the_same_sums_without_cpu_options(monkeypatch):
    x = np.random.default_rng(0).normal(size=35)
    monkeypatch.setattr(jit, "cpu_options", lambda kind: pytest.fail("a CPU option"))
    with placement.traced_for("gpu"), kd.tile_size(8):
        found = kd.double_mean(RBF, x)
    assert_allclose(found, np.exp(-((x[:, None] - x) ** 2) / 1.28).mean(), rtol=1e-12)


def test_arrays_on_the_cpu_get_its_tiles_beside_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    size, x = jit.jit(lambda x: kd.sums.tiles.tile_size()), np.zeros(3)
    assert (size(x), size(jax.device_put(x, jax.devices()[0]))) == (4096, 480)
    with jax.default_device("cpu"):
        assert size(x) == 480


def test_what_differs_between_releases_is_in_one_file():
    names = r"jax\.(enable_x64|__version|_src|experimental|lax\.p(vary|cast))|opaque_trace|xla_cpu"
    files = Path(kd.__file__).parent.rglob("*.py")
    assert [path.name for path in files if re.search(names, path.read_text())] == ["releases.py"]


def test_the_manual_names_the_floors():
    page = (Path(__file__).parents[2] / "docs/architecture.md").read_text()
    assert " ".join(floors.pins()) in page

"""A direct call pads small input and runs its loops on the host. Neither may show."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc

import kedict_jax as kd
from kedict_jax import bq, estimate, gof, select
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.embeddings import registry
from kedict_jax.runtime.jit import jit
from kedict_jax.special.cube_points import _sobol_directions

KEY, RBF, NORMAL = jax.random.key(0), K.ExpQuad(0.8), M.Gaussian(0.0, std=1.0)
OUTPUTS = K.Coregional(K.ExpQuad(0.3), [[1.0, 0.4], [0.4, 0.5]])


def line(p, x):
    return M.Gaussian(p["a"] + p["b"] * x, std=jnp.exp(p["s"]))


def fitted(result):
    return result.model, result.stderr, result.loss, result.converged, result.kernel


def believed(post, x):
    return post.mean, post.std, post.weights, post.nodes, post.values, post.predict(x, True)


# Each takes points x, and noisy values y at them.
CALLS = {
    "embeddings": lambda x, y: (
        kd.kernel_mean(RBF, NORMAL, x),
        kd.kernel_mean(RBF, y, x),
        kd.double_mean(RBF, x),
        kd.gram(RBF, x, y),
        kd.product_mean(RBF, NORMAL, x, y),
        kd.moment_mean(RBF, NORMAL, x),
        NORMAL.log_prob(x),
        kd.discretize(NORMAL, len(x)),
    ),
    "discrepancies": lambda x, y: (
        kd.mmd2(RBF, x, y, unbiased=True),
        kd.mmd(RBF, M.Empirical(x, y), NORMAL),
        kd.worst_case_error(RBF, M.Lebesgue(-3, 3), x),
        kd.ksd2(K.IMQ(), -x, x, unbiased=True),
    ),
    "tests": lambda x, y: (
        gof.mmd_test(RBF, NORMAL, x, KEY, replicates=19),
        gof.ksd_test(K.IMQ(), NORMAL, x, KEY, replicates=19),
    ),
    "selection": lambda x, y: (
        select.stein_thin(x, -x, 30, unique=True),
        select.greedy(RBF, NORMAL, x, 30, unique=True),
        bq.greedy_nodes(RBF, NORMAL, 5, x),
    ),
    "minimum_mmd": lambda x, y: fitted(estimate.minimum_mmd(NORMAL, y, weights=abs(x))),
    "minimum_ksd": lambda x, y: fitted(estimate.minimum_ksd(NORMAL, x)),
    "regression": lambda x, y: fitted(estimate.regression(line, dict.fromkeys("abs", 0.0), x, y)),
    "posterior": lambda x, y: (
        believed(bq.posterior(RBF, NORMAL, x, y, abs(y)), y),
        believed(bq.posterior(OUTPUTS, NORMAL, x, y, 0.1, outputs=np.arange(len(x)) % 2), y),
        bq.log_marginal_likelihood(RBF, x, y, 0.1),
        bq.wsabi(NORMAL, x, abs(y), K.ExpQuad(0.02)).interval(),
    ),
    "bq.fit": lambda x, y: bq.fit(RBF, x, y, "fit").model,
    "from_data": lambda x, y: believed(bq.from_data(NORMAL, x, y, RBF, "fit"), y),
}


def data(n, dtype=np.float64):
    x, noise = np.random.default_rng(n).normal(size=(2, n))
    return x.astype(dtype), (np.sin(2 * x) + x + noise / 4).astype(dtype)


@pytest.fixture(params=[pytest.param(n, marks=pytest.mark.xdist_group(n)) for n in CALLS])
def call(request):
    return CALLS[request.param]


def test_a_direct_call_agrees_with_a_traced_one(call):
    direct, traced = (jax.tree.leaves(f(*data(35))) for f in (call, jax.jit(call)))
    for found, expected in zip(direct, traced, strict=True):
        assert isinstance(found, jax.Array)
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def test_a_new_size_compiles_nothing(call, caplog):
    call(*data(35))
    with jax.log_compiles():
        call(*data(107))
    assert [r.message for r in caplog.records if "Compiling" in r.message] == []


def test_healthy_calls_pass_under_jaxs_checks(call):
    strict = jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise")
    with jax.debug_nans(True), strict[0], strict[1]:
        leaves = jax.tree.leaves(call(*data(35, np.float32)))
    assert all(np.isfinite(leaf).all() for leaf in leaves)


def test_a_users_formula_for_samples_sees_no_padding():
    class Centred(K.Linear):
        pass

    kd.register_mean(Centred, M.Empirical)(lambda k, P, x: x * jnp.mean(P.points))
    try:
        assert_allclose(kd.kernel_mean(Centred(), [1.0, 2.0, 6.0], [1.0, 2.0]), [3, 6])
    finally:
        del registry.MEANS[Centred, M.Empirical]
        registry.has_own_formula.cache_clear()


def test_later_changes_to_an_array_do_not_reach_a_measure():
    for n in range(4096, 4116):  # only some allocations are aligned well enough to be shared
        P = M.Empirical(points := np.zeros(n))
        points += 1
        assert not np.any(P.points)


@pytest.mark.parametrize("dim", [1, 24, 25])
def test_sobol_directions_are_scipys(dim):
    points = qmc.Sobol(dim, scramble=False, bits=32).random_base2(12)
    assert (_sobol_directions(dim, 12) == points[2 ** np.arange(1, 13) - 1] * 2.0**32).all()


def test_heavy_modules_are_imported_on_use():
    program = (
        "import sys, kedict_jax as kd; kd.estimate, kd.bq, kd.select, kd.fit, kd.shard;"
        "assert not {'optax', 'tqdm', 'scipy.stats', 'scipy.special'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.optimised
def test_a_large_hessian_survives_the_fusion_of_its_sums():
    rng = np.random.default_rng(0)
    x, e, w = (rng.normal(size=(2048, m)) for m in (6, 64, 64))
    hessian = jax.hessian(lambda u: (jax.nn.softmax(e * (x @ u)[:, None]) * w).sum())
    shares = np.exp(e * x.sum(axis=1, keepdims=True))
    shares /= shares.sum(axis=1, keepdims=True)
    de, dw = (v - np.sum(shares * v, axis=1, keepdims=True) for v in (e, w))
    expected = x.T @ (np.sum(shares * de**2 * dw, axis=1, keepdims=True) * x)
    np.testing.assert_allclose(jit(hessian)(np.ones(6)), expected, rtol=1e-9)


@pytest.mark.optimised
def test_a_large_program_with_an_arctangent_is_right():
    x = np.linspace(0.01, 0.99, 1000)
    np.testing.assert_allclose(jit(jnp.arctan, small=0)(x), np.arctan(x))


def test_a_size_that_comes_very_often_keeps_its_values_and_type():
    x = jnp.linspace(-1, 1, 10, dtype="float32")
    first, *_, last = (kd.kernel_mean(RBF, NORMAL, x) for _ in range(600))
    assert (jax.typeof(last), last.committed) == (jax.typeof(first), first.committed)
    np.testing.assert_array_equal(last, first)

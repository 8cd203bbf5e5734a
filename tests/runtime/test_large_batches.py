"""Large batches under a user's own `jit` and `vmap`, where the library cannot set XLA's options."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.linalg.cholesky import solve_lower
from kedict_jax.linalg.dense import matmul
from kedict_jax.runtime.releases import FUSES_WRONGLY

pytestmark = pytest.mark.optimised


def run(function, *args):
    """Which sizes go wrong depends on the machine, so the faulty fusion must not be there."""
    program = jax.jit(function).lower(*args).compile()
    if FUSES_WRONGLY:
        text = program.as_text()
        fusions = re.findall(r"calls=(%[\w.-]+).*__ynn_fusion", text)
        bodies = [body for body in text.split("\n\n") if body.lstrip().split(" ")[0] in fusions]
        assert not [body for body in bodies if " dot(" in body and " reduce" in body]
    return program(*args)


def values(k, P, x, y):
    """x has many rows, and y three."""
    origin = jnp.zeros_like(y[0])
    uniform = kd.transforms.Cdf(P)
    return {
        "kernel": jax.vmap(k, (0, None))(x, y[0]),
        "tall gram": kd.gram(k, x, y),
        "wide gram": kd.gram(k, y, x),
        "log_prob": P.log_prob(x),
        "cdf": uniform(x).sum(axis=1),
        "quantile": uniform.inverse(jax.nn.sigmoid(x)).sum(axis=1),
        "kernel_mean": kd.kernel_mean(k, P, x),
        "kernel_mean of each": jax.vmap(lambda v: kd.kernel_mean(k, P, v))(x),
        "double_mean": jax.vmap(lambda v: kd.double_mean(k, P, P.replace(mean=v)))(x),
        "mmd2": jax.vmap(lambda v: kd.mmd2(k, P, v[None]))(x),
        "ksd2": jax.vmap(lambda v: kd.ksd2(k, P, jnp.stack([v, origin]), unbiased=True))(x),
        "product_mean": kd.product_mean(k, P, x, y),
        "moment_mean": kd.moment_mean(k, P, x),
        "predict": kd.bq.posterior(k, P, y, y[:, 0]).predict(x),
    }


def gradients(k, P, x, y):
    """Each is summed, as it would be in a user's loss."""
    in_mean, in_x = jax.grad(lambda m, x: P.replace(mean=m).log_prob(x).mean(), (0, 1))(P.mean, x)
    return {
        "kernel's slope": jax.vmap(jax.grad(k), (0, None))(x, y[0]).sum(axis=1),
        "score": len(x) * in_x.sum(axis=1),
        "score in the mean": in_mean,
        "kernel_mean's slope": jax.grad(lambda x: kd.kernel_mean(k, P, x).sum())(x).sum(axis=1),
    }


def by_numpy(A, m, S, x, y):
    def solved(matrix, v):
        return v @ np.linalg.inv(matrix)

    def bell(matrix, v):
        return np.exp(-np.sum(v * solved(matrix, v), axis=-1) / 2)

    def smoothed(matrix, cov, v):
        return np.sqrt(np.linalg.det(matrix) / np.linalg.det(matrix + cov)) * bell(matrix + cov, v)

    root, gaps, means = np.linalg.cholesky(S), x[:, None] - y, smoothed(A, S, x - m)
    scores, at_origin, pull = solved(S, m - x), solved(S, m), solved(A, x)
    stein = np.trace(np.linalg.inv(A)) + np.sum(pull * (scores - at_origin - pull), axis=1)
    return {
        "kernel": bell(A, x - y[0]),
        "tall gram": bell(A, gaps),
        "wide gram": bell(A, gaps).T,
        "log_prob": stats.multivariate_normal(m, S).logpdf(x),
        "cdf": special.ndtr(solved(root.T, x - m)).sum(axis=1),
        "quantile": (m + special.ndtri(special.expit(x)) @ root.T).sum(axis=1),
        "kernel_mean": means,
        "kernel_mean of each": means,
        "double_mean": smoothed(A, 2 * S, x - m),
        "mmd2": smoothed(A, 2 * S, 0 * m) - 2 * means + 1,
        "ksd2": bell(A, x) * (stein + scores @ at_origin),
        "product_mean": bell(2 * A, gaps) * smoothed(A / 2, S, (x[:, None] + y) / 2 - m),
        "moment_mean": means[:, None] * (m + solved(A + S, x - m) @ S),
        "predict": bell(A, gaps) @ np.linalg.solve(bell(A, y[:, None] - y), y[:, 0]),
        "kernel's slope": (bell(A, x - y[0])[:, None] * solved(A, y[0] - x)).sum(axis=1),
        "score": scores.sum(axis=1),
        "score in the mean": -scores.mean(axis=0),
        "kernel_mean's slope": (means[:, None] * solved(A + S, m - x)).sum(axis=1),
    }


def check(calls, dim, count, dtype):
    rng = np.random.default_rng(dim)
    A, m, S = np.eye(dim) + 2, np.linspace(0, 0.5, dim), np.eye(dim) / 2 + 0.3
    x, y = rng.normal(size=(count, dim)), np.linspace(-2, 2, 3)[:, None] * (-1) ** np.arange(dim)
    expected = by_numpy(A, m, S, x, y)
    with jax.enable_x64(dtype == np.float64):
        found = run(calls, K.ExpQuad(matrix=A), M.Gaussian(m, cov=S), x, y)
    tolerance = 1e-9 if dtype == np.float64 else 1e-4
    for name, value in found.items():
        assert value.dtype == dtype
        size = abs(expected[name]).max()
        assert_allclose(value, expected[name], atol=tolerance * size, rtol=0, err_msg=name)


@pytest.mark.parametrize("calls", [values, gradients])
@pytest.mark.parametrize(
    ("dim", "count", "dtype"), [(3, 20_000, np.float64), (5, 40_000, np.float32)]
)
def test_correlated_kernels_and_laws(calls, dim, count, dtype):
    check(calls, dim, count, dtype)


def test_a_correlated_sample():
    S, key = np.eye(3) + 0.5, jax.random.key(0)

    def draws(P, standard):
        return P.sample(key, 20_000).sum(axis=1), standard.sample(key, 20_000)

    found, z = run(draws, M.Gaussian(np.zeros(3), cov=S), M.Gaussian(np.zeros(3), std=1.0))
    assert_allclose(found, np.sum(np.array(z) @ np.linalg.cholesky(S).T, axis=1), atol=1e-12)


def test_embeddings_of_boxes_and_of_a_sample():
    x = np.random.default_rng(0).normal(size=(100_000, 3))
    atoms, lower, upper = x[:5], np.array([0.0, -1, 0.5]), np.array([1.0, 0.5, 3])

    def means(k, box, sample, x):
        return kd.kernel_mean(k, box, x), kd.kernel_mean(k, sample, x), kd.double_mean(k, box, x)

    found = run(means, K.ExpQuad(1.0), M.Uniform(lower, upper), M.Empirical(atoms), x)
    masses = special.ndtr(upper - x) - special.ndtr(lower - x)
    of_box = np.prod(np.sqrt(2 * np.pi) * masses / (upper - lower), axis=1)
    of_sample = np.exp(-np.sum((x[:, None] - atoms) ** 2, axis=2) / 2).mean(axis=1)
    for value, expected in zip(found, (of_box, of_sample, of_box.mean()), strict=True):
        assert_allclose(value, expected, atol=1e-13)


def test_a_product_is_safe_in_each_mode_of_differentiation():
    rng = np.random.default_rng(0)
    W, x = rng.normal(size=(3, 3)), rng.normal(size=(20_000, 3))

    def sums(W, x):
        value, slope = jax.jvp(lambda W: matmul(W, x.T), (W,), (W,))
        (pulled,) = jax.vjp(lambda v: matmul(W.T, v), x.T)[1](x.T)
        in_matrix = jax.grad(lambda W, v: jnp.sum(matmul(W, v) * x.T))
        (twice,) = jax.vjp(lambda v: in_matrix(W, v), x.T)[1](W.T)
        return [jnp.sum(part**2, axis=0) for part in (value, slope, pulled, twice)]

    assert_allclose(run(sums, W, x), [np.sum((x @ W.T) ** 2, axis=1)] * 4, rtol=1e-12)


def test_a_triangular_solve_is_safe_in_forward_mode():
    root, x = np.tri(3), np.random.default_rng(0).normal(size=(20_000, 3))

    def slope(root, x):
        return jax.jvp(lambda L: jnp.sum(solve_lower(L, x.T) ** 2, axis=0), (root,), (root,))[1]

    assert_allclose(run(slope, root, x), -2 * np.sum(np.linalg.solve(root, x.T) ** 2, axis=0))

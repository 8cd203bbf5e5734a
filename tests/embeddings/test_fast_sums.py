"""Scans and features, against the kernels' definitions in NumPy and the dense path's slopes."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import kedict_jax as kd
from kedict_jax import kernels
from kedict_jax.embeddings import fast_sums
from kedict_jax.embeddings.registry import has_own_formula
from kedict_jax.kernels.centred import centred
from kedict_jax.measures import Empirical


def matern(nu, lengthscale):
    def definition(x, y):
        u = np.clip(math.sqrt(2 * nu) * abs(x - y.T) / lengthscale, 1e-18, 600)
        return 2 ** (1 - nu) / math.gamma(nu) * u**nu * special.kv(nu, u)

    return definition


def energy(x, y):
    return abs(x) + abs(y.T) - abs(x - y.T)


def fourier(x, y):
    return 1 + np.cos(2 * np.pi * (x - y.T)) + 0.5 * np.cos(4 * np.pi * (x - y.T))


CASES = {
    "matern-1/2": (kernels.Matern(0.5, 0.7), matern(0.5, 0.7), 1),
    "matern-3/2": (kernels.Matern(1.5, 0.7), matern(1.5, 0.7), 1),
    "matern-7/2": (kernels.Matern(3.5, [0.7]), matern(3.5, 0.7), 1),
    "energy": (kernels.Energy(), energy, 1),
    "brownian": (kernels.Brownian(anchor=-1), lambda x, y: energy(x + 1, y + 1) / 2, 1),
    "series": (
        2.0 * kernels.FourierSeries([0.5, 0.25]) + kernels.PowerSeries([1.0, 0.5], [1, 2]) + 3.0,
        lambda x, y: 2 * fourier(x, y) + x * y.T + 0.5 * (x * y.T) ** 2 + 3,
        1,
    ),
    "polynomials": (
        kernels.Polynomial(3, 0.5) + kernels.Linear(),
        lambda x, y: (x @ y.T + 0.5) ** 3 + x @ y.T,
        2,
    ),
}


AT_ANY_SIZE = fast_sums.Costs(scan=0, feature=0.01, most_dense=0)


def tied(seed, n, dim=1):
    """Points with ties and both zeros, of which the least is −1, and signed weights."""
    rng = np.random.default_rng(seed)
    return np.maximum(np.round(4 * rng.normal(size=(n, dim))) / 4, -1), rng.normal(size=n)


def dense_rows(k, x, y, w):
    return k.gram_block(jax.vmap(k.features)(x), jax.vmap(k.features)(y)) @ w


@pytest.mark.parametrize("name", CASES)
def test_values_are_those_of_the_definition(name):
    k, definition, dim = CASES[name]
    (x, _), (y, w), c = tied(0, 30, dim), tied(1, 75, dim), np.full((1, dim), 0.25)

    @jax.jit
    def sums(k, x, y, w):
        form = fast_sums.fast_form(centred(k, jnp.asarray(c[0])), y, y.size**2, AT_ANY_SIZE)
        return fast_sums.fast_rows(k, x, y, w, AT_ANY_SIZE), form(w)

    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        rows, form = sums(k, x, y, w)
    np.testing.assert_allclose(rows, definition(x, y) @ w, rtol=1e-12, atol=1e-12)
    if name not in ("energy", "brownian", "polynomials"):
        np.testing.assert_allclose(form, w @ definition(y, y) @ w, rtol=1e-12)
    else:
        y, w = np.vstack([y, c]), np.append(w, -w.sum())
        np.testing.assert_allclose(form, w @ definition(y, y) @ w, rtol=1e-11)


@pytest.mark.parametrize("name", [name for name in CASES if name != "matern-7/2"])
def test_two_derivatives_are_those_of_the_dense_sum_at_ties(name):
    k, _, dim = CASES[name]
    (x, v), (y, w) = tied(0, 9, dim), tied(1, 40 if name == "matern-1/2" else 20, dim)
    rng = np.random.default_rng(2)
    step = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), (k, x, y, w))

    def derivatives(rows):
        slopes = jax.grad(lambda operands: v @ rows(*operands))
        return jax.jit(lambda *operands: jax.jvp(slopes, (operands,), (step,)))(k, x, y, w)

    fast_rows = functools.partial(fast_sums.fast_rows, costs=AT_ANY_SIZE)
    found, expected = (jax.tree.leaves(derivatives(f)) for f in (fast_rows, dense_rows))
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-10)


def test_mmd_sorts_once_and_small_input_not_at_all():
    k = kernels.Matern(2.5) + 2.0 * kernels.Energy() + kernels.Linear()
    for n, unbiased, sorts in ((1024, False, 0), (5000, False, 1), (5000, True, 1)):
        program = jax.make_jaxpr(kd.mmd2, static_argnums=3)(k, np.ones(n), np.ones(n), unbiased)
        assert str(program).count(" sort[") == sorts and "callback" not in str(program)
    assert not has_own_formula(Empirical)  # which would turn padding off


def test_weighted_mmd_and_its_slopes():
    k = kernels.Matern(1.5, 0.7) + kernels.Linear()
    (x, v), (y, w) = tied(0, 1100), tied(1, 300)
    v, w = abs(v) / 900, abs(w) / 200

    def of_matrices(k, x, v):
        def own(z, u):
            K = kd.gram(k, z)
            return (u @ K @ u - u**2 @ K.diagonal()) / (1 - u @ u / u.sum() ** 2)

        return own(x, v) + own(y, w) - 2 * v @ kd.gram(k, x, y) @ w

    def of_measures(k, x, v):
        return kd.mmd2(k, Empirical(x, v), Empirical(y, w), unbiased=True)

    both = (jax.jit(jax.value_and_grad(f, (0, 1, 2)))(k, x, v) for f in (of_measures, of_matrices))
    for a, b in zip(*map(jax.tree.leaves, both), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-13)


def merged(x, w):
    values, places = np.unique(x, return_inverse=True)
    return values.astype(float)[:, None], np.bincount(places, w)


def test_float32_with_many_ties_far_from_zero_and_outliers():
    rng, n = np.random.default_rng(3), 40_000
    x, y = np.float32(101_325 + rng.poisson([[2.0], [2.2]], (2, n)) / 8)
    x[1], y[1] = -1e7, 1e9
    z, w = merged(np.append(x, y), np.repeat([1 / n, -1 / n], n))
    lengthscales = np.float32([1e-12, 0.2])
    found = jax.vmap(lambda scale: kd.mmd2(kernels.Matern(2.5, scale), x, y))(lengthscales)
    assert found.dtype == np.float32
    expected = [w @ matern(2.5, float(scale))(z, z) @ w for scale in lengthscales]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    distance = 2 * np.cumsum(w)[:-1] ** 2 @ np.diff(z[:, 0])
    np.testing.assert_allclose(kd.mmd2(kernels.Energy(), x, y), distance, rtol=1e-5)


def test_a_row_that_is_not_finite_spoils_no_other():
    (x, _), (y, w) = tied(0, 1100), tied(1, 1100)
    x[:3, 0] = np.nan, np.inf, -np.inf
    found = kd.kernel_mean(kernels.Matern(1.5), Empirical(y, w), x)
    assert np.isnan(found[0]) and not found[1:3].any()
    z, w = merged(y[:, 0], w)
    np.testing.assert_allclose(found[3:], matern(1.5, 1)(x[3:], z) @ w, rtol=1e-12, atol=1e-12)


def test_permutations_by_a_scan_are_those_of_the_matrix():
    class Dense(kernels.Energy):
        pass

    x, y = tied(0, 2000)[0], tied(1, 2100)[0]
    fast, dense = (
        kd.gof.two_sample_test(x, y, k, replicates=9) for k in (kernels.Energy(), Dense())
    )
    np.testing.assert_allclose(fast.null, dense.null, rtol=1e-9)
    np.testing.assert_allclose(fast.statistic, dense.statistic, rtol=1e-9)


def test_a_gram_that_cannot_be_held_is_refused():
    x = np.zeros(2**21, np.float32)
    with pytest.raises(ValueError, match=r"\(2097152, 2097152\).*16,384.0 GiB.*kernel_mean"):
        kd.gram(kernels.ExpQuad(1.0), x)
    assert jax.eval_shape(kd.gram, kernels.Linear(), x).shape == (2**21, 2**21)

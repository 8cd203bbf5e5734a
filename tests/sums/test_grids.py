"""Sums with `tol=`, against the dense sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import kedict_jax as kd
from kedict_jax.kernels import IMQ, ExpQuad, Linear, Matern, ScaleMixture
from kedict_jax.measures import Empirical, Gaussian
from kedict_jax.sums import boxes, grids, spreading
from kedict_jax.sums.skipping import largest_in_batch, sum_below

RNG = np.random.default_rng(18)
X, Y, W = RNG.normal(size=(300, 2)), RNG.normal(0.4, 1, size=(260, 2)), RNG.normal(size=300) / 300


def within(error):
    """On a small, free grid for any number of points, so that the dense sums stay cheap."""
    free = grids.Design((512, 96, 32), large_order=8, entry_cost=0, node_cost=0, fewest_pairs=0)
    return grids.Tolerance(error, free)


def gaussian_gram(x, y, length=1.0):
    return jnp.exp(-jnp.sum(((x[:, None] - y[None]) / length) ** 2, axis=-1) / 2)


@pytest.mark.parametrize("order", [8, 12])
def test_waves_are_never_amplified_and_keep_their_bound(order):
    offsets, angles = np.linspace(-0.5, 0.5, 101), np.linspace(0, 7, 701)
    waves = np.exp(1j * np.outer(np.arange(order) - (order - 1) / 2, angles))
    found = np.asarray(spreading.lagrange_weights(offsets, order)) @ waves
    errors = np.abs(found - np.exp(1j * np.outer(offsets, angles)))
    assert np.abs(found).max() <= 1 + 1e-14
    assert np.all(errors <= spreading.wave_error(order) * angles**order + 1e-14)


@pytest.mark.parametrize(
    ("k", "dim", "spread"),
    [
        (ExpQuad(matrix=[[1.0, 0.8, 0.0], [0.8, 1.0, 0.1], [0.0, 0.1, 4.0]]), 3, 0.2),
        (3 * Matern(2.5, [1.0, 2.0]) + 0.5 * (IMQ(2.0) + Linear()), 2, 0.5),
        (ScaleMixture(IMQ(0.7, 1.5), 16), 1, 1.0),
    ],
)
def test_every_pair_is_within_the_tolerance(k, dim, spread):
    """One atom leaves no errors to cancel, and the bound is then nearly attained."""
    x = spread * RNG.uniform(-1, 1, size=(400, dim))
    exact = kd.gram(k, x, x[:1])[:, 0]
    coarse, fine = (
        abs(kd.kernel_mean(k, x[:1], x, tol=within(t)) - exact).max() for t in (1e-4, 1e-9)
    )
    assert 1e-8 < coarse <= 1e-4 and fine <= 1e-9


def test_outliers_and_tiny_lengths_keep_value_and_gradient():
    def fast(length, x, w):
        return kd.mmd2(ExpQuad(length), Empirical(x, w), Y, tol=within(1e-5))

    def dense(length, x, w):
        z, v = jnp.vstack([x, Y]), jnp.append(w, np.full(len(Y), -1 / len(Y)))
        return v @ gaussian_gram(z, z, length) @ v

    fast, dense = (jax.jit(jax.value_and_grad(f, (0, 1, 2))) for f in (fast, dense))
    far = X + np.where(np.arange(300) < 40, 1e9, 0)[:, None]  # two blocks, which see each other
    for length, x, is_grid in [(1.0, X, True), (1.0, far, True), (0.45, X, True), (1e-3, X, False)]:
        (value, slopes), (expected, true_slopes) = fast(length, x, W), dense(length, x, W)
        assert abs(value - expected) <= 1e-5 and (abs(value - expected) > 1e-13) == is_grid
        for slope, true in zip(slopes, true_slopes, strict=True):
            assert slope == approx(true, abs=1e-4 * np.abs(true).max())


def test_kernel_mean_with_outliers_on_both_sides_under_vmap():
    x, y = X[:, :1].copy(), Y[:, :1].copy()
    x[:3], y[:5] = 500 + x[:3], 500 + y[:5]
    lengths = np.array([1.0, 0.3])
    found = jax.vmap(lambda s: kd.kernel_mean(ExpQuad(s), Empirical(x, W), y, tol=within(1e-6)))(
        lengths
    )
    errors = np.abs(found - np.array([gaussian_gram(y, x, s) @ W for s in lengths]))
    assert 1e-13 < errors.max() <= 1e-6


def test_unbiased_with_a_weighted_sample_and_a_law():
    k, P, Q = ExpQuad(0.5), Empirical(X[:, 0], np.abs(W)), Gaussian(0.0, std=1.0)
    assert 1e-14 < abs(kd.mmd2(k, P, Q, True, tol=within(1e-6)) - kd.mmd2(k, P, Q, True)) <= 1e-6


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 5e-7), (np.float64, 2e-15)])
def test_tied_points_far_from_zero_keep_their_digits(dtype, error):
    values, counts = dtype([70_000.3, 70_001.1, 70_002.7]), np.array([30_000, 7_000, 3_000])
    gram = gaussian_gram(*[values.astype(float)[:, None]] * 2)
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        found = kd.double_mean(ExpQuad(1.0), np.repeat(values, counts), tol=1e-30)
    assert found.dtype == dtype
    assert found == approx(float(counts @ gram @ counts) / counts.sum() ** 2, abs=error)


def test_a_zero_amplitude_still_gets_a_fine_step():
    terms = boxes.Gaussians(jnp.zeros(1), jnp.ones(1), jnp.ones((1, 1)), jnp.ones(1))
    step, is_fine = jax.jit(boxes.largest_step, static_argnums=2)(terms, 1e-6, 8)
    assert is_fine and 0.2 < step[0] < 0.5


def test_nested_loops_stop_at_the_count():
    def total(count):
        return sum_below(lambda i: i + 1.0, count, 700, jnp.zeros(()))

    counts = np.array([0, 1, 82, 700])
    assert jax.lax.map(total, counts).tolist() == (counts * (counts + 1) / 2).tolist()
    assert jax.vmap(largest_in_batch)(counts).tolist() == [700] * 4


@pytest.mark.parametrize("tol", [0, -1e-3, np.nan, np.inf, True, "1e-3", [1e-3, 1e-4], 1j])
@pytest.mark.parametrize("call", [kd.mmd2, kd.mmd, kd.kernel_mean, kd.double_mean])
def test_a_bad_tolerance_is_refused(call, tol):
    with pytest.raises(ValueError, match="tol must be one positive"):
        call(ExpQuad(1.0), X, Y, tol=tol)


def test_small_sums_are_exact_and_a_bad_traced_tolerance_gives_nan():
    k, x, y = ExpQuad(1.0), X[:5], Y[:5]
    good, bad = jax.vmap(lambda tol: kd.mmd(k, x, y, tol=tol))(np.array([0.1, -0.1]))
    assert good == approx(float(kd.mmd(k, x, y)), rel=1e-13) and np.isnan(bad)

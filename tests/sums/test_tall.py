"""The loops for thousands of points in few dimensions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from derivatives import assert_same_leaves, two_derivatives
from numpy.testing import assert_allclose
from pairs import BOX
from scipy import stats

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M


@pytest.mark.parametrize(
    ("k", "P"),
    [
        (K.Separable(K.Wendland(2, np.array([0.4, 1.0]))), BOX),
        (K.ExpQuad(np.array([0.4, 1.0])), M.Gaussian([0.1, 0.3], std=0.7)),
    ],
    ids=["box", "Gaussian"],
)
def test_a_tall_batch_has_the_derivatives_of_a_short_one(k, P):
    """Two points are the box's corners. The second kernel of the stack makes the box narrow."""
    x = np.vstack([np.random.default_rng(0).normal(size=(63, 2)), BOX.lower, BOX.upper])
    stack = jax.tree.map(lambda leaf: np.stack([leaf, 125 * leaf]), k)

    def mean(copies, model):
        k, P, x = model
        values = jax.vmap(lambda k: kd.kernel_mean(k, P, jnp.tile(x, (copies, 1))))(k)
        return jnp.mean(values**2)

    tall, short = (two_derivatives(partial(mean, n), (stack, P, x)) for n in (65, 1))
    assert_same_leaves(tall, short, 1e-10)


@pytest.mark.optimised
def test_overlapping_chunks_count_each_point_once():
    """A prime number of points, too many for one chunk, in a wide box and a narrow one."""
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(400_009, 2)), rng.uniform(size=400_009)
    a, b = np.asarray(BOX.lower), np.asarray(BOX.upper)
    both = jax.jit(jax.value_and_grad(lambda k, P, x, w: w @ kd.kernel_mean(k, P, x), (0, 1, 2)))
    for length in (0.7, 40.0):
        lo, hi = (a - x) / length, (b - x) / length
        side = np.where(lo > 0, -1, 1)  # the nearer tail keeps its digits
        mass = side * (stats.norm.cdf(side * hi) - stats.norm.cdf(side * lo))
        terms = (w * np.prod(np.sqrt(2 * np.pi) * length * mass / (b - a), axis=1))[:, None]
        low, high = (stats.norm.pdf(end) / (length * mass) for end in (lo, hi))
        value, (by_k, by_box, by_x) = both(K.ExpQuad(length), BOX, x, w)
        assert_allclose(value, terms.sum(), rtol=1e-12)
        assert_allclose(by_k.lengthscale, np.sum(terms * (1 / length + low * lo - high * hi)), 1e-9)
        assert_allclose(by_box.lower, np.sum(terms * (1 / (b - a) - low), axis=0), rtol=1e-9)
        assert_allclose(by_box.upper, np.sum(terms * (high - 1 / (b - a)), axis=0), rtol=1e-9)
        assert_allclose(by_x, terms * (low - high), rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("n", [1_000_000, 999_983])
def test_memory_of_a_box_mean_at_a_million_points(n):
    x, box = jax.ShapeDtypeStruct((n, 4), np.float64), M.Uniform(np.zeros(4), 1.0)
    both = jax.value_and_grad(lambda *a: kd.kernel_mean(*a).sum(), (0, 1))
    program = jax.jit(both).lower(K.Separable(K.Matern(2.5, 0.5)), box, x).compile()
    assert program.memory_analysis().temp_size_in_bytes < 64 * 2**20

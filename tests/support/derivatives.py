"""Comparing the derivatives of two routes to one number."""

import jax
import numpy as np
from numpy.testing import assert_allclose


def assert_same_leaves(found, expected, tolerance):
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(a, b, rtol=tolerance, atol=tolerance * 1e-2 * np.abs(b).max())


def two_derivatives(function, model):
    """The value and the gradient, and forward mode over both."""
    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), model)
    return jax.jit(lambda m, v: jax.jvp(jax.value_and_grad(function), (m,), (v,)))(model, direction)

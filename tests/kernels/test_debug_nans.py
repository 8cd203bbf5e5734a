"""With jit off, `debug_nans` sees every intermediate number."""

import jax
import numpy as np
import pytest

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

NORMAL, X = M.Gaussian(0.0, std=1.0), np.array([0.3, -0.5])
PLANE = M.Gaussian([0.0, 0.5], cov=np.eye(2))
CALLS = {
    "a condition that holds": lambda: kd.double_mean(K.ExpQuad(1.0), NORMAL),
    "a gradient": lambda: jax.grad(lambda k: kd.mmd2(k, NORMAL, X))(K.ExpQuad(1.0)).lengthscale,
    "a traced tolerance": lambda: jax.vmap(lambda t: kd.double_mean(K.ExpQuad(), X, tol=t))(X**2),
    "a restricted formula": lambda: (
        jax.grad(kd.kernel_mean)(K.Separable(K.ExpQuad(1.0)), PLANE, X).kernel.lengthscale
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_healthy_call_makes_no_nan(call):
    with jax.debug_nans(True), jax.disable_jit():
        assert np.isfinite(call()).all()

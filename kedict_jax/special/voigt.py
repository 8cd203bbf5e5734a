"""The real part of the Faddeeva function, which is a Gaussian convolved with a Cauchy density."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.special.elementary import at_most, right_abs
from kedict_jax.special.exponential import exp_neg

_STEP = 0.5


def voigt(x: Array, y: Array) -> Array:
    """Re w(x + iy) for y > 0: the trapezoid rule for its integral, and the residue at its pole.

    The grid is laid so that x falls midway between two nodes. Every term of the sum is positive.
    """
    x = at_most(right_abs(x), float(jnp.finfo(x.dtype).max) ** 0.4)
    held = jax.lax.stop_gradient(x)
    shift = held - _STEP * (jnp.floor(held / _STEP) + 0.5)
    nodes = shift[..., None] + (_STEP * np.arange(-13, 14)).astype(x.dtype).reshape(
        (1,) * x.ndim + (-1,)
    )
    lorentz = y / ((x[..., None] - nodes) ** 2 + y * y)
    trapezoid = _STEP / math.pi * jnp.sum(exp_neg(nodes * nodes) * lorentz, axis=-1)

    near = (y < math.pi / _STEP) & (x < 28)
    a, b, moved = (jnp.where(near, v, 0) for v in (x, y, x - held))
    phase = jnp.exp(jax.lax.complex(-b, moved) * (2 * math.pi / _STEP))
    residue = 2 * jnp.exp(jax.lax.complex(b * b - a * a, -2 * a * b)) * phase / (1 + phase)
    return trapezoid + jnp.where(near, residue.real, 0)

"""The real part of the Faddeeva function, which is a Gaussian convolved with a Cauchy density."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.special.elementary import at_most, right_abs
from kedict_jax.special.exponential import exp_neg


@dataclass(frozen=True)
class _Trapezoid:
    step: float = 0.5  # the rule's error is about exp(−π² / step²) = 7e-18
    nodes: int = 13  # on each side; exp(−t²) is below rounding beyond them
    residue_reach: float = 28  # exp(−x²) underflows from here on


_RULE = _Trapezoid()


def voigt(x: Array, y: Array) -> Array:
    """Re w(x + iy) = (y/π) ∫ exp(−t²) / ((x − t)² + y²) dt, for y > 0.

    This is the trapezoid rule, plus the residue at the integrand's pole. The grid is laid so that x
    falls midway between two nodes. Every term of the sum is positive.
    """
    x = at_most(right_abs(x), float(jnp.finfo(x.dtype).max) ** 0.4)  # so that x² stays finite
    fixed_x = jax.lax.stop_gradient(x)
    grid = _RULE.step * np.arange(-_RULE.nodes, _RULE.nodes + 1, dtype=x.dtype)
    shift = fixed_x - _RULE.step * (jnp.floor(fixed_x / _RULE.step) + 0.5)
    nodes = shift[..., None] + grid.reshape((1,) * x.ndim + (-1,))
    lorentzian = y / ((x[..., None] - nodes) ** 2 + y * y)
    trapezoid = _RULE.step / math.pi * jnp.sum(exp_neg(nodes * nodes) * lorentzian, axis=-1)

    has_residue = (y < math.pi / _RULE.step) & (x < _RULE.residue_reach)
    a, b, moved = (jnp.where(has_residue, v, 0) for v in (x, y, x - fixed_x))
    phase = jnp.exp(jax.lax.complex(-b, moved) * (2 * math.pi / _RULE.step))
    residue = 2 * jnp.exp(jax.lax.complex(b * b - a * a, -2 * a * b)) * phase / (1 + phase)
    return trapezoid + jnp.where(has_residue, residue.real, 0)

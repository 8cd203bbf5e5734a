"""The discrepancy kernels under any box inside the unit cube.

Each coordinate's factor is g(x) + g(y) − gap |x − y| + square (x − y)², as `FORMS` lists.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.coordinates import box_ends
from kedict_jax.embeddings.registry import register_batch_mean, register_double_mean
from kedict_jax.integrals.powers import distance_power_mean, mean_distance
from kedict_jax.kernels.checks import in_unit_cube
from kedict_jax.kernels.uniformity import FORMS, Discrepancy
from kedict_jax.measures.boxes import Uniform


def _coordinate_moments(k: Discrepancy, P: Uniform) -> tuple[Array, ...]:
    """For each coordinate: the ends, the centre, the variance and the mean of g."""
    form, (a, b) = FORMS[k.kind], (in_unit_cube(k, end) for end in box_ends(P))
    mean_g = form.level + form.fold * mean_distance(0.5, a, b) + form.slope * (a + b) / 2
    return a, b, (a + b) / 2, (b - a) ** 2 / 12, mean_g


@register_batch_mean(Discrepancy, Uniform)
def uniform_mean(k: Discrepancy, P: Uniform, points: Array) -> Array:
    """K_P(x) = Π_i (g(x_i) + E g(Y_i) − gap E|x_i − Y_i| + square E(x_i − Y_i)²)."""
    form, (x, g_x) = FORMS[k.kind], jax.vmap(k.features)(points)
    a, b, centre, variance, mean_g = (v[None] for v in _coordinate_moments(k, P))
    cross = form.square * ((x - centre) ** 2 + variance) - form.gap * mean_distance(x, a, b)
    return jnp.prod(g_x + mean_g + cross, axis=1)


@register_double_mean(Discrepancy, Uniform, Uniform)
def uniform_uniform(k: Discrepancy, P: Uniform, Q: Uniform) -> Array:
    """K_PQ = Π_i (E g(X_i) + E g(Y_i) − gap E|X_i − Y_i| + square E(X_i − Y_i)²)."""
    form = FORMS[k.kind]
    a, b, centre_p, variance_p, mean_g_p = _coordinate_moments(k, P)
    c, d, centre_q, variance_q, mean_g_q = _coordinate_moments(k, Q)
    distances = jax.vmap(functools.partial(distance_power_mean, exponent=1))(a, b, c, d)
    squares = (centre_p - centre_q) ** 2 + variance_p + variance_q
    return jnp.prod(mean_g_p + mean_g_q + form.square * squares - form.gap * distances)

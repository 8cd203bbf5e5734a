"""The discrepancy kernels under any box inside the unit cube."""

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


def _summary(k: Discrepancy, P: Uniform) -> tuple[Array, ...]:
    """For each coordinate: the ends, the centre, the variance and the mean of g."""
    form, (a, b) = FORMS[k.kind], (in_unit_cube(k, end) for end in box_ends(P))
    own = form.level + form.fold * mean_distance(0.5, a, b) + form.slope * (a + b) / 2
    return a, b, (a + b) / 2, (b - a) ** 2 / 12, own


@register_batch_mean(Discrepancy, Uniform)
def uniform_mean(k: Discrepancy, P: Uniform, points: Array) -> Array:
    form, (x, own_x) = FORMS[k.kind], jax.vmap(k.features)(points)
    a, b, centre, variance, own = (v[None] for v in _summary(k, P))
    shared = form.square * ((x - centre) ** 2 + variance) - form.gap * mean_distance(x, a, b)
    return jnp.prod(own_x + own + shared, axis=1)


@register_double_mean(Discrepancy, Uniform, Uniform)
def uniform_uniform(k: Discrepancy, P: Uniform, Q: Uniform) -> Array:
    form, (a, b, m, u, own_p), (c, d, n, v, own_q) = FORMS[k.kind], _summary(k, P), _summary(k, Q)
    gaps = jax.vmap(functools.partial(distance_power_mean, exponent=1))(a, b, c, d)
    return jnp.prod(own_p + own_q + form.square * ((m - n) ** 2 + u + v) - form.gap * gaps)

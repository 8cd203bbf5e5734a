"""A growing variance under a Gaussian: its height times the density is a wider Gaussian."""

import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.coordinates import independent_normals
from kedict_jax.embeddings.registry import (
    lookup_double_mean,
    lookup_mean,
    register_batch_mean,
    register_double_mean,
)
from kedict_jax.kernels.growth import GrowingVariance
from kedict_jax.measures.gaussian import Gaussian


def _tilted(k: GrowingVariance, P: Gaussian) -> tuple[Array, Gaussian]:
    """The mass of h P, and its law N(m / s, σ² / s) for s = 1 − growth σ². NaN unless s > 0."""
    centre, std = independent_normals(k, P)
    shrink = 1 - k.growth * std**2
    mass = jnp.exp(jnp.sum(k.growth * (centre**2 / shrink - 1) - jnp.log(shrink)) / 2)
    return mass, Gaussian(centre / shrink, std=std / jnp.sqrt(shrink))


@register_batch_mean(GrowingVariance, Gaussian)
def growing_mean(k: GrowingVariance, P: Gaussian, points: Array) -> Array:
    mass, wider = _tilted(k, P)
    return mass * k.height(points) * lookup_mean(k.kernel, wider, points)


@register_double_mean(GrowingVariance, Gaussian, Gaussian)
def growing_pair(k: GrowingVariance, P: Gaussian, Q: Gaussian) -> Array:
    (first_mass, first), (second_mass, second) = _tilted(k, P), _tilted(k, Q)
    return first_mass * second_mass * lookup_double_mean(k.kernel, first, second)

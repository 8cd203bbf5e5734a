"""Embeddings of measures that are built from others, for any kernel."""

from jax import Array

from kedict_jax.embeddings.registry import double, mean, register_batch_mean, register_double_mean
from kedict_jax.kernels.base import Kernel
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Lebesgue, Uniform


@register_batch_mean(Kernel, Lebesgue)
def lebesgue_mean(k: Kernel, P: Lebesgue, points: Array) -> Array:
    return P.mass * mean(k, Uniform(P.lower, P.upper), points)


@register_double_mean(Kernel, Lebesgue, Measure)
def lebesgue_against_any(k: Kernel, P: Lebesgue, Q: Measure) -> Array:
    uniform = Uniform(P.lower, P.upper)
    if P is Q:
        return P.mass**2 * double(k, uniform, uniform)
    return P.mass * double(k, uniform, Q)

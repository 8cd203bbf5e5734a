"""Measures: their parameters, samples and densities."""

from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Lebesgue, Uniform
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.measures.sphere import UniformSphere

__all__ = ["Empirical", "Gaussian", "Lebesgue", "Measure", "Uniform", "UniformSphere"]

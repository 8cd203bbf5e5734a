"""Measures: their parameters, samples and densities."""

from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Lebesgue, Uniform
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.gaussian import Gaussian, LogNormal
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.product import Product
from kedict_jax.measures.pushforward import Pushforward
from kedict_jax.measures.simulator import Simulator
from kedict_jax.measures.sphere import UniformSphere
from kedict_jax.measures.unnormalized import Unnormalized

__all__ = [
    "Empirical",
    "Gaussian",
    "Lebesgue",
    "LogNormal",
    "Measure",
    "Mixture",
    "Product",
    "Pushforward",
    "Simulator",
    "Uniform",
    "UniformSphere",
    "Unnormalized",
]

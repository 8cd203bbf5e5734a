"""Integrals, Sobol indices and uncertain inputs of a Gaussian process, from any library."""

from kedict_jax.gp.models import from_model
from kedict_jax.gp.process import GaussianProcess, condition
from kedict_jax.gp.results import Integral, MainEffect, SobolIndices, UncertainPrediction

__all__ = [
    "GaussianProcess",
    "Integral",
    "MainEffect",
    "SobolIndices",
    "UncertainPrediction",
    "condition",
    "from_model",
]

"""Minimum-distance estimation, with standard errors."""

from kedict_jax.estimate.conditional import regression
from kedict_jax.estimate.distribution import minimum_ksd, minimum_mmd
from kedict_jax.estimate.generalized.fitting import glm
from kedict_jax.estimate.generalized.result import GLMFit
from kedict_jax.estimate.lengthscale import median_lengthscale
from kedict_jax.estimate.result import Estimate

__all__ = [
    "Estimate",
    "GLMFit",
    "glm",
    "median_lengthscale",
    "minimum_ksd",
    "minimum_mmd",
    "regression",
]

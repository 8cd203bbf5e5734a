"""Measures: their parameters, samples and densities."""

from kedict_jax.integrals.moments import Moments
from kedict_jax.measures.base import Measure
from kedict_jax.measures.beta import Beta
from kedict_jax.measures.boxes import Lebesgue, Uniform
from kedict_jax.measures.charts import Landmarks
from kedict_jax.measures.discrete import Bernoulli, Binomial, Geometric, Poisson
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.gaussian import Gaussian, LogNormal
from kedict_jax.measures.laws import Cauchy, Exponential, Gamma, Laplace
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.multivariate_student import MultivariateStudentT
from kedict_jax.measures.product import Product
from kedict_jax.measures.pushforward import Pushforward
from kedict_jax.measures.simulator import Simulator
from kedict_jax.measures.sphere import UniformSphere
from kedict_jax.measures.student import StudentT
from kedict_jax.measures.truncated import TruncatedGaussian
from kedict_jax.measures.unnormalized import Unnormalized
from kedict_jax.measures.von_mises import VonMises

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Cauchy",
    "Empirical",
    "Exponential",
    "Gamma",
    "Gaussian",
    "Geometric",
    "Landmarks",
    "Laplace",
    "Lebesgue",
    "LogNormal",
    "Measure",
    "Mixture",
    "Moments",
    "MultivariateStudentT",
    "Poisson",
    "Product",
    "Pushforward",
    "Simulator",
    "StudentT",
    "TruncatedGaussian",
    "Uniform",
    "UniformSphere",
    "Unnormalized",
    "VonMises",
]

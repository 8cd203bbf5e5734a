"""Polynomial kernels under boxes and Gaussians, from the measures' moments."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.embeddings.coordinates import box_ends, independent_normals
from kedict_jax.embeddings.refusals import no_closed_form
from kedict_jax.embeddings.registry import register_means
from kedict_jax.integrals.moments import (
    correlated_moments,
    gaussian_moments,
    moment_of_inner_product,
    moment_of_sum,
    pick_products,
    uniform_moments,
)
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.polynomial import Linear, Polynomial, PowerSeries
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.boxes import Uniform
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.special.elementary import sum_over_coordinates

MAX_MONOMIALS = 20_000  # they are enumerated in Python while tracing

BoxOrGaussian = Uniform | Gaussian


def _is_correlated(P: BoxOrGaussian) -> bool:
    return isinstance(P, Gaussian) and P.cov is not None and P.event_size > 1


def _coordinate_moments(k: Kernel, P: BoxOrGaussian, top: int) -> list[Array]:
    if isinstance(P, Uniform):
        return uniform_moments(*box_ends(P), top)
    centre, std = independent_normals(k, P)
    return gaussian_moments(centre, std * std, top)


def _monomial_means(k: PowerSeries, P: BoxOrGaussian) -> Array:
    if isinstance(P, Gaussian) and _is_correlated(P):
        return correlated_moments(P.mean, P.cov, k.exponents)
    return pick_products(_coordinate_moments(k, P, k.top_degree), k.exponents)


def series_mean(k: PowerSeries, P: BoxOrGaussian, points: Array) -> Array:
    """K_P(x) = Σ_α c_α x^α E Y^α."""
    weights = k.coefficients * _monomial_means(k, P)
    # Written out term by term, a short series fuses into one loop; a long one compiles slowly.
    if np.size(k.exponents) > 256:
        return matmul(jax.vmap(k.features)(points), weights)
    terms = (
        math.prod((points[:, i] ** e for i, e in enumerate(alpha) if e), start=weight)
        for weight, alpha in zip(weights, k.exponents, strict=True)
    )
    return sum(terms, 0 * points[:, 0])


def series_pair(k: PowerSeries, P: BoxOrGaussian, Q: BoxOrGaussian) -> Array:
    """K_PQ = Σ_α c_α E X^α E Y^α."""
    return jnp.sum(k.coefficients * _monomial_means(k, P) * _monomial_means(k, Q))


def _dot(points: Array, vector: Array) -> Array:
    return sum_over_coordinates(jnp.multiply, points, vector.reshape(1, -1))


def polynomial_mean(k: Polynomial, P: BoxOrGaussian, points: Array) -> Array:
    """K_P(x) = E (x·Y + offset)^degree, without expanding it into monomials.

    x·Y is normal, or a sum of independent uniform terms. About its mean, such a term of half width
    h has the moments h^j / (j + 1) for even j, and 0 for odd j.
    """
    if isinstance(P, Uniform):
        a, b = box_ends(P)
        half_widths = points.T * (b - a)[:, None] / 2
        central = [half_widths**j * ((j + 1) % 2 / (j + 1)) for j in range(k.degree + 1)]
        return moment_of_sum(k.offset + _dot(points, (a + b) / 2), central)
    if P.cov is None:
        variance = _dot(points * points, jnp.broadcast_to(P.std**2, P.event_size))
    else:
        variance = jnp.sum(matmul(points, P.cov) * points, axis=1)
    return gaussian_moments(k.offset + _dot(points, P.mean), variance, k.degree)[-1]


def polynomial_pair(k: Polynomial, P: BoxOrGaussian, Q: BoxOrGaussian) -> Array:
    """K_PQ = E (X·Y + offset)^degree.

    Independent coordinates make X·Y a sum of independent terms, and two Gaussians give its
    cumulants. Only a box against a correlated Gaussian is expanded into monomials.
    """
    if not (_is_correlated(P) or _is_correlated(Q)):
        factors = (_coordinate_moments(k, measure, k.degree) for measure in (P, Q))
        return moment_of_sum(k.offset, list(map(jnp.multiply, *factors)))
    if isinstance(P, Gaussian) and isinstance(Q, Gaussian):
        return moment_of_inner_product(
            k.offset, P.mean, P.covariance, Q.mean, Q.covariance, k.degree
        )
    if math.comb(P.event_size + k.degree, k.degree) > MAX_MONOMIALS:
        reason = f"A box against a correlated Gaussian takes at most {MAX_MONOMIALS} monomials."
        raise no_closed_form(k, P, Q, reason=reason)
    return series_pair(_as_power_series(k, P.event_size), P, Q)


def _as_power_series(k: Polynomial, dim: int) -> PowerSeries:
    """(x·y + offset)^degree, expanded by the multinomial theorem."""
    choices = itertools.combinations_with_replacement(range(dim + 1), k.degree)
    counts = np.array([np.bincount(np.array(c, int), minlength=dim + 1) for c in choices])
    ways = [math.factorial(k.degree) / math.prod(map(math.factorial, row)) for row in counts]
    offsets = jnp.stack([k.offset**j for j in range(k.degree + 1)])[counts[:, 0]]
    return PowerSeries(offsets * jnp.array(ways, offsets.dtype), counts[:, 1:].tolist())


def _centre(P: BoxOrGaussian) -> Array:
    return jnp.ravel(P.mean if isinstance(P, Gaussian) else (P.lower + P.upper) / 2)


def linear_mean(k: Linear, P: BoxOrGaussian, points: Array) -> Array:
    """K_P(x) = x · E Y."""
    return _dot(points, _centre(P))


def linear_pair(k: Linear, P: BoxOrGaussian, Q: BoxOrGaussian) -> Array:
    """K_PQ = E X · E Y."""
    return jnp.sum(_centre(P) * _centre(Q))


register_means(PowerSeries, (Uniform, Gaussian), series_mean, series_pair)
register_means(Polynomial, (Uniform, Gaussian), polynomial_mean, polynomial_pair)
register_means(Linear, (Uniform, Gaussian), linear_mean, linear_pair)

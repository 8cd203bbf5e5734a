"""Polynomial kernels under any measure that has moments."""

import functools
import itertools
import math
import operator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.errors import NoClosedForm
from kedict_jax.embeddings.factors import has_charted_factors, map_factors
from kedict_jax.embeddings.refusals import no_closed_form
from kedict_jax.embeddings.registry import (
    FORMULA,
    RULE,
    listed_as,
    lookup_mean,
    register_batch_mean,
    register_means,
)
from kedict_jax.integrals.moments import (
    Exponents,
    Moments,
    gaussian_moments,
    moment_of_inner_product,
    moment_of_sum,
    pick_products,
)
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.polynomial import Linear, Polynomial, PowerSeries
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.measures.laws import Cauchy
from kedict_jax.measures.product import Product
from kedict_jax.runtime.conditions import require
from kedict_jax.runtime.precision import working_type
from kedict_jax.runtime.types import Scalar
from kedict_jax.special.elementary import sum_over_coordinates

T = TypeVar("T")

MAX_MONOMIALS = 20_000  # they are enumerated in Python while tracing


def _existing(value: T, k: Kernel, P: Measure, orders: np.ndarray | int, limit: Scalar) -> T:
    """`value`, if each coordinate's moment of its order exists."""
    message = (
        f"The integral of {type(k).__name__} under {type(P).__name__} does not exist: it needs "
        f"moments up to the order {np.max(orders)}, and the law's tails are too heavy for that."
    )
    if isinstance(limit, Array):
        holds = jnp.all(np.asarray(orders, limit.dtype).ravel() < limit.ravel())
        return require(holds, value, NoClosedForm, message)
    if np.any(orders >= np.asarray(limit)):
        raise NoClosedForm(message)
    return value


def _integrated_moments(laws: tuple[Measure], top: int) -> Array:
    """E Y^j is K_P(1) for the kernel x^j y^j."""

    def moment(coefficients: Array) -> Array:
        kernel = PowerSeries(coefficients, list(range(top + 1)))
        return lookup_mean(kernel, laws[0], jnp.ones((1, 1), coefficients.dtype))[0]

    return jax.vmap(moment)(jnp.eye(top + 1, dtype=working_type())) / laws[0].mass


class _Moments(NamedTuple):
    """`Moments` that exist, with arrays of shape (d,)."""

    centre: Array
    about: list[Array]


def _moments(k: Kernel, P: Measure, orders: np.ndarray) -> _Moments | None:
    """For independent coordinates, each up to its entry of `orders`."""
    top, dtype = int(orders.max()), working_type()
    if isinstance(P, Product):
        split = np.split(orders, np.cumsum(P.block_sizes)[:-1])
        parts = [_moments_of_block(k, *both) for both in zip(P.components, split, strict=True)]
        known = [part for part in parts if part is not None]
        if len(known) < len(parts):
            return None
        about = [[p.about[min(j, len(p.about) - 1)] for p in known] for j in range(top + 1)]
        return _Moments(jnp.concatenate([p.centre for p in known]), list(map(jnp.hstack, about)))
    if (own := P.moments(top)) is not None:
        centre, *rest = (
            jnp.broadcast_to(jnp.asarray(v, dtype).ravel(), len(orders))
            for v in (own.centre, *own.about)
        )
        return _Moments(_existing(centre, k, P, orders, own.limit), rest)
    if not has_charted_factors(P):
        return None
    table = map_factors(functools.partial(_integrated_moments, top=top), [P])
    return _Moments(jnp.zeros(len(orders), dtype), list(table.T))


def _moments_of_block(k: Kernel, P: Measure, orders: np.ndarray) -> _Moments | None:
    """On the line, atoms and mixtures have theirs from the rules for any kernel."""
    if (found := _moments(k, P, orders)) is not None or P.event_size > 1:
        return found
    about = _integrated_moments((P,), int(orders.max()))
    return _Moments(jnp.zeros(1, about.dtype), list(about[:, None]))


def _monomial_means(k: Kernel, P: Measure, exponents: Exponents) -> Array | None:
    """E Y^α for each α, under the normalised P."""
    table = np.array(exponents)
    if isinstance(P, Product):
        blocks = np.split(table, np.cumsum(P.block_sizes)[:-1], axis=1)
        parts = [
            _monomial_means(k, component, tuple(map(tuple, block.tolist())))
            for component, block in zip(P.components, blocks, strict=True)
        ]
        is_known = all(part is not None for part in parts)
        return functools.reduce(operator.mul, parts) if is_known else None
    if (moments := _moments(k, P, table.max(axis=0))) is not None:
        return pick_products(Moments(*moments).raw(), exponents)
    return P.mixed_moments(exponents)


def _leaves_to_rule(P: Measure) -> bool:
    """On the line, a law without declared moments gets K_P from the general rules."""
    return P.event_size == 1 and P.moments(1) is None


def _method(law: type[Measure]) -> str | None:
    if issubclass(law, Cauchy):
        return None
    return RULE if law.moments is Measure.moments else FORMULA


@listed_as(_method)
def series_mean(k: PowerSeries, P: Measure, points: Array) -> Array:
    """K_P(x) = Σ_α c_α x^α E Y^α."""
    if _leaves_to_rule(P) or (means := _monomial_means(k, P, k.exponents)) is None:
        return NotImplemented
    weights = P.mass * k.coefficients * means
    # Written out term by term, a short series fuses into one loop; a long one compiles slowly.
    if np.size(k.exponents) > 256:
        return matmul(jax.vmap(k.features)(points), weights)
    terms = (
        math.prod((points[:, i] ** e for i, e in enumerate(alpha) if e), start=weight)
        for weight, alpha in zip(weights, k.exponents, strict=True)
    )
    return sum(terms, 0 * points[:, 0])


def _series_pair(k: Kernel, series: PowerSeries, P: Measure, Q: Measure) -> Array:
    first = _monomial_means(k, P, series.exponents)
    second = first if P is Q else _monomial_means(k, Q, series.exponents)
    if first is None or second is None:
        return NotImplemented
    return P.mass * Q.mass * jnp.sum(series.coefficients * first * second)


@listed_as(_method)
def series_pair(k: PowerSeries, P: Measure, Q: Measure) -> Array:
    """K_PQ = Σ_α c_α E X^α E Y^α."""
    return _series_pair(k, k, P, Q)


def _dot(points: Array, vector: Array) -> Array:
    return sum_over_coordinates(jnp.multiply, points, vector.reshape(1, -1))


@listed_as(_method)
def polynomial_mean(k: Polynomial, P: Measure, points: Array) -> Array:
    """K_P(x) = E (x·Y + offset)^degree, where x·Y is a sum of independent terms.

    Only dependent coordinates are expanded into monomials.
    """
    if _leaves_to_rule(P):
        return NotImplemented
    if (moments := _moments(k, P, np.full(P.event_size, k.degree))) is None:
        return series_mean(_as_power_series(k, P), P, points) if _is_mixed(P) else NotImplemented
    terms = [points.T**j * moment[:, None] for j, moment in enumerate(moments.about)]
    return P.mass * moment_of_sum(k.offset + _dot(points, moments.centre), terms)


@register_batch_mean(Polynomial, Gaussian)
def polynomial_gaussian_mean(k: Polynomial, P: Gaussian, points: Array) -> Array:
    """K_P(x) = E (x·Y + offset)^degree, where x·Y is normal under any covariance."""
    if P.cov is None:
        variance = _dot(points * points, jnp.broadcast_to(P.std**2, P.event_size))
    else:
        variance = jnp.sum(matmul(points, P.cov) * points, axis=1)
    return gaussian_moments(k.offset + _dot(points, P.mean), variance, k.degree)[-1]


@listed_as(_method)
def polynomial_pair(k: Polynomial, P: Measure, Q: Measure) -> Array:
    """K_PQ = E (X·Y + offset)^degree.

    Independent coordinates make X·Y a sum of independent terms, and two Gaussians give its
    cumulants. Other dependent coordinates are expanded into monomials.
    """
    orders = np.full(P.event_size, k.degree)
    first = _moments(k, P, orders)
    second = first if P is Q else _moments(k, Q, orders)
    if first is not None and second is not None:
        return (
            P.mass
            * Q.mass
            * moment_of_sum(k.offset, list(Moments(*first).raw() * Moments(*second).raw()))
        )
    if isinstance(P, Gaussian) and isinstance(Q, Gaussian):
        return moment_of_inner_product(
            k.offset, P.mean, P.covariance, Q.mean, Q.covariance, k.degree
        )
    if not (_is_mixed(P) and _is_mixed(Q)):
        return NotImplemented
    return _series_pair(k, _as_power_series(k, P), P, Q)


def _is_mixed(P: Measure) -> bool:
    """Whether the means of monomials are known."""
    return _monomial_means(Linear(), P, ((0,) * P.event_size,)) is not None


def _as_power_series(k: Polynomial, P: Measure) -> PowerSeries:
    """(x·y + offset)^degree, expanded by the multinomial theorem."""
    dim = P.event_size
    if math.comb(dim + k.degree, k.degree) > MAX_MONOMIALS:
        reason = f"Dependent coordinates take at most {MAX_MONOMIALS} monomials."
        raise no_closed_form(k, P, reason=reason)
    choices = itertools.combinations_with_replacement(range(dim + 1), k.degree)
    counts = np.array([np.bincount(np.array(c, int), minlength=dim + 1) for c in choices])
    ways = [math.factorial(k.degree) / math.prod(map(math.factorial, row)) for row in counts]
    offsets = jnp.stack([k.offset**j for j in range(k.degree + 1)])[counts[:, 0]]
    return PowerSeries(offsets * jnp.array(ways, offsets.dtype), counts[:, 1:].tolist())


def _first_moment(k: Linear, P: Measure) -> Array | None:
    """∫y dP(y), of shape (d,)."""
    mean: Array | None
    if isinstance(P, Gaussian):
        mean = jnp.ravel(P.mean)
    elif (moments := _moments(k, P, np.ones(P.event_size, int))) is not None:
        mean = moments.centre + moments.about[1]
    elif _is_mixed(P):
        mean = _monomial_means(k, P, tuple(map(tuple, np.eye(P.event_size, dtype=int).tolist())))
    else:
        return None
    return None if mean is None else P.mass * mean


@listed_as(_method)
def linear_mean(k: Linear, P: Measure, points: Array) -> Array:
    """K_P(x) = x · E Y."""
    mean = None if _leaves_to_rule(P) else _first_moment(k, P)
    return NotImplemented if mean is None else _dot(points, mean)


@listed_as(_method)
def linear_pair(k: Linear, P: Measure, Q: Measure) -> Array:
    """K_PQ = E X · E Y."""
    first = _first_moment(k, P)
    second = first if P is Q else _first_moment(k, Q)
    return NotImplemented if first is None or second is None else jnp.sum(first * second)


register_means(PowerSeries, (Measure,), series_mean, series_pair)
register_means(Polynomial, (Measure,), polynomial_mean, polynomial_pair)
register_means(Linear, (Measure,), linear_mean, linear_pair)

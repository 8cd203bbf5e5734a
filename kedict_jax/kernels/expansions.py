"""Kernels with finitely many features: constants, polynomials and Fourier series."""

import collections
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.integrals.moments import powers
from kedict_jax.kernels.base import Constant, Kernel
from kedict_jax.kernels.periodic import FourierSeries
from kedict_jax.kernels.polynomial import Linear, Polynomial, PolynomialIncrements, PowerSeries
from kedict_jax.special.trigonometric import cos_sin_turns
from kedict_jax.sums.features import Expansion

_MOST_MONOMIALS = 2**16  # they are listed in Python


def expansion(k: Kernel, points: Array, pair_budget: float) -> Expansion | None:
    """That of k on points like these, if it costs a point less than `pair_budget` values of k."""
    dim, dtype = points.shape[1], points.dtype
    if type(k) is Constant:
        return Expansion(lambda x: jnp.ones_like(x.T[:1]), k.value[None])
    if type(k) is Linear:
        return Expansion(jnp.transpose, jnp.ones(dim, dtype))
    if type(k) is PowerSeries:
        return Expansion(jax.vmap(k.features, out_axes=1), k.coefficients)
    if type(k) is FourierSeries:
        return _waves(k.coefficients)
    if type(k) is Polynomial or type(k) is PolynomialIncrements:
        # A value of k is a dot product, whose terms are several times cheaper than a monomial.
        most = min(pair_budget * (1 + dim / 8), _MOST_MONOMIALS)
        if math.comb(dim + k.degree, dim) <= most:
            return _monomials(k.degree, k.offset, dim, vars(k).get("centre"))
    return None


def _waves(coefficients: Array) -> Expansion:
    frequencies = np.arange(1, len(coefficients) + 1, dtype=coefficients.dtype)[:, None]

    def features(x: Array) -> Array:
        turns = (x - jnp.round(x)).T  # exact, however far x is from 0
        return jnp.vstack([jnp.ones_like(turns), *cos_sin_turns(frequencies * turns)])

    one = jnp.ones_like(coefficients[:1])
    return Expansion(features, jnp.concatenate([one, 2 * coefficients, 2 * coefficients]))


@functools.cache
def _multisets(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The factors of each monomial in (1, x₁, ..., x_d), and its multinomial coefficient."""
    rows = list(itertools.combinations_with_replacement(range(dim + 1), degree))
    repeats = (math.prod(map(math.factorial, collections.Counter(row).values())) for row in rows)
    ways = [math.factorial(degree) / count for count in repeats]
    return np.array(rows, np.int32).reshape(len(rows), degree), np.array(ways)


def _monomials(degree: int, offset: Array, dim: int, centre: Array | None) -> Expansion:
    """The monomials m(x), or m(centre + x) − m(centre) by a recurrence that subtracts nothing."""
    factors, ways = _multisets(dim, degree)
    offsets = jnp.stack(powers(offset, degree))[np.sum(factors == 0, axis=1, dtype=np.int32)]

    def features(x: Array) -> Array:
        ones = jnp.ones((len(factors), len(x)), x.dtype)
        if centre is None:
            table = jnp.vstack([ones[:1], x.T])
            return math.prod((table[column] for column in factors.T), start=ones)
        steps = jnp.vstack([0 * ones[:1], x.T])
        start = jnp.concatenate([ones[:1, 0], centre])[:, None]
        rise, at_centre = 0 * ones, ones[:, :1]
        for column in factors.T:
            rise = rise * (start[column] + steps[column]) + at_centre * steps[column]
            at_centre *= start[column]
        return rise

    return Expansion(features, ways.astype(offset.dtype) * offsets)

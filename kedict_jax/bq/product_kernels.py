"""The default kernels, with the slopes of their Gram matrices in closed form.

A search among them then runs on the host, and compiles nothing. Each is Π_i φ(|x_i − y_i| / ℓ_i).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from kedict_jax.core.staging import namespace
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.radial import IMQ, ExpQuad, Matern
from kedict_jax.kernels.tensor import Separable

_FURTHEST_EXPONENT = 50  # beyond it a factor is far below rounding, and underflow is slow


class Factor(NamedTuple):
    """A kernel for given lengthscales, its φ(r), and the slope of log φ in log ℓ."""

    kernel: Callable[[Any], Kernel]
    value: Callable[[Any], Any]
    log_slope: Callable[[Any], Any]


def _exp_neg(t: Any) -> Any:
    xp = namespace(t)
    return xp.exp(-xp.minimum(t, _FURTHEST_EXPONENT))


def _polynomial(coefficients: np.ndarray, u: Any) -> Any:
    return functools.reduce(lambda total, c: total * u + c, coefficients[::-1].tolist())


@functools.cache
def _matern(nu: float) -> Factor:
    """φ = p(u) exp(−u) in u = √(2ν) r, so the slope is u (p − p′) / p."""
    degree, rate = int(nu), math.sqrt(2 * nu)
    p = np.array(
        [math.comb(degree, j) * 2**j / math.perm(2 * degree, j) for j in range(degree + 1)]
    )
    fall = polynomial.polymulx(polynomial.polysub(p, polynomial.polyder(p)))

    def value(r: Any) -> Any:
        u = namespace(r).minimum(rate * r, _FURTHEST_EXPONENT)
        return _polynomial(p, u) * namespace(r).exp(-u)

    def log_slope(r: Any) -> Any:
        u = namespace(r).minimum(rate * r, _FURTHEST_EXPONENT)
        return _polynomial(fall, u) / _polynomial(p, u)

    return Factor(lambda lengthscale: Separable(Matern(nu, lengthscale)), value, log_slope)


EXP_QUAD = Factor(ExpQuad, lambda r: _exp_neg(r * r / 2), lambda r: r * r)
CAUCHY = Factor(
    lambda lengthscale: Separable(IMQ(lengthscale, np.ones((), lengthscale.dtype))),
    lambda r: 1 / (1 + r * r),
    lambda r: 2 - 2 / (1 + r * r),
)
FACTORS = (EXP_QUAD, *map(_matern, (0.5, 1.5, 2.5, 4.5)), CAUCHY)


def _distances(x: Any, lengthscale: Any) -> Any:
    """For each coordinate, the scaled distances between all pairs."""
    rates = namespace(x, lengthscale).reshape(1 / lengthscale, (-1, 1, 1))
    return abs(x.T[:, :, None] - x.T[:, None]) * rates


def product_gram(factor: Factor, x: Any, lengthscale: Any) -> Any:
    return factor.value(_distances(x, lengthscale)).prod(axis=0)


def lengthscale_slopes(factor: Factor, x: Any, lengthscale: Any, weights: Any) -> Any:
    """Σ_ij weights_ij ∂ log K_ij / ∂ log ℓ, as a vector with an entry for each lengthscale."""
    slopes = (factor.log_slope(_distances(x, lengthscale)) * weights[None]).sum(axis=(1, 2))
    return slopes if lengthscale.ndim else slopes.sum(keepdims=True)

"""How well a kernel explains the values."""

import math
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kedict_jax.bq.observations import Observations, as_noise, observe
from kedict_jax.core.compiled import compiled
from kedict_jax.kernels.base import Kernel
from kedict_jax.numerics.cholesky import gaussian_terms, inverse, solve_lower, stabilise
from kedict_jax.numerics.linalg import log_diagonal_sum, matmul

Objective = Literal["likelihood", "loo"]


class Evidence(NamedTuple):
    """At amplitude a, an integrand's loss is (log_volume + misfit / a + count log 2πa) / 2."""

    log_volume: Array
    misfit: Array
    rows: Array | int

    def loss(self, amplitude: Array | float = 1.0) -> Array:
        terms = self.misfit / amplitude + self.rows * jnp.log(2 * math.pi * amplitude)
        return jnp.sum(self.log_volume + terms) / 2

    @property
    def amplitudes(self) -> Array:
        """The best one for each integrand. Values of size 1 are resolved to rounding at most."""
        floor = float(jnp.finfo(self.misfit.dtype).eps) ** 2
        return jnp.maximum(self.misfit, 0) / jnp.maximum(self.rows, 1) + floor


def search_jitter(rows: int, dtype: jnp.dtype) -> float:
    """A jitter that nearly always works, so that a search sees no jumps in its objective."""
    return 1e-10 if dtype == jnp.float64 else 1e-6 * max(rows, 64) ** 0.5


def _only(used: Array, matrix: Array, columns: Array) -> tuple[Array, Array]:
    identity = jnp.eye(len(used), dtype=matrix.dtype)
    return jnp.where(used[:, None] & used[None], matrix, identity), columns * used[:, None].astype(
        columns.dtype
    )


def unevenness(matrix: Array, values: Array, least_jitter: Array, used: Array) -> Array:
    """The kurtosis of the leave-one-out errors over that of a Gaussian, and at least 1.

    It is large where a few places, such as kinks, hold the whole misfit. The amplitude is an
    average over all nodes, and then understates the error.
    """
    matrix, values = _only(used, matrix, values)
    precision = inverse(*stabilise(matrix, least_jitter)[:2])
    squares = matmul(precision, values) ** 2 / jnp.diagonal(precision)[:, None]
    shares = squares / jnp.sum(squares, axis=0, keepdims=True)
    return jnp.fmax(jnp.sum(used).astype(shares.dtype) * jnp.sum(shares**2, axis=0) / 3, 1)


def likelihood(
    matrix: Array,
    values: Array,
    least_jitter: Array | float,
    basis: Array | None = None,
    used: Array | None = None,
) -> Evidence:
    """With a `basis`, its coefficients have a flat prior. Rows that are not `used` drop out."""
    columns = values if basis is None else jnp.hstack([values, basis])
    count: Array | int = len(values)
    if used is not None:
        matrix, columns = _only(used, matrix, columns)
        count = jnp.sum(used).astype(matrix.dtype)
    log_volume, form = gaussian_terms(*stabilise(matrix, least_jitter)[:2], columns)
    m = values.shape[1]
    if basis is None:
        return Evidence(log_volume, jnp.diagonal(form), count)
    small = jnp.linalg.cholesky(form[m:, m:])
    misfit = jnp.diagonal(form)[:m] - jnp.sum(solve_lower(small, form[m:, :m]) ** 2, axis=0)
    return Evidence(log_volume + 2 * log_diagonal_sum(small), misfit, count - basis.shape[1])


def leave_one_out(matrix: Array, values: Array, least_jitter: Array | float) -> Evidence:
    """The density of each value given all the others."""
    precision = inverse(*stabilise(matrix, least_jitter)[:2])
    diagonal = jnp.diagonal(precision)
    misfit = jnp.sum(matmul(precision, values) ** 2 / diagonal[:, None], axis=0)
    return Evidence(-jnp.sum(jnp.log(diagonal)), misfit, len(values))


def log_marginal_likelihood(
    k: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    noise: ArrayLike = 0.0,
    *,
    outputs: ArrayLike | None = None,
) -> Array:
    """log N(y; 0, K + noise I), summed over integrands. The arguments are those of `posterior`."""
    data = observe(k, x, y, outputs)
    return _log_marginal_likelihood(k, data, as_noise(noise, data))


@compiled
def _log_marginal_likelihood(k: Kernel, data: Observations, noise: Array) -> Array:
    return -likelihood(data.covariance(k, noise), data.values, 0.0).loss()

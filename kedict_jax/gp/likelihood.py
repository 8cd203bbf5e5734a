"""How well a kernel explains the values."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.compiled import compiled
from kedict_jax.core.types import ArrayLike
from kedict_jax.gp.observations import Observations, as_noise, observe
from kedict_jax.kernels.base import Kernel
from kedict_jax.linalg.cholesky import (
    cholesky,
    factor_with_derivative,
    inverse,
    jittered_cholesky,
    logdet_and_form,
    solve_lower,
    solve_upper,
)
from kedict_jax.linalg.dense import log_diagonal_sum, matmul
from kedict_jax.runtime.padding import CUBIC, padded
from kedict_jax.runtime.staging import namespace
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num, Scalar


class Evidence(NamedTuple):
    """At amplitude a, an integrand's loss is (log_volume + misfit / a + count log 2πa) / 2."""

    log_volume: Num
    misfit: Num
    rows: Num

    def loss(self, amplitude: Scalar = 1.0) -> Num:
        xp = namespace(self.misfit)
        log_variance = xp.log(2 * math.pi * xp.asarray(amplitude, self.misfit.dtype))
        return (self.log_volume + self.misfit / amplitude + self.rows * log_variance).sum() / 2

    @property
    def amplitudes(self) -> Num:
        """The best one for each integrand. Values of size 1 are resolved to rounding at most."""
        xp, floor = namespace(self.misfit), float(np.finfo(self.misfit.dtype).eps) ** 2
        return xp.maximum(self.misfit, 0) / xp.maximum(self.rows, 1) + floor

    def amplitudes_given(self, amplitude: Scalar | None) -> Num:
        """For each integrand this amplitude, or for None the best one."""
        return self.amplitudes if amplitude is None else amplitude + 0 * self.misfit


class Factored(NamedTuple):
    """A covariance matrix with its jitter added, and its Cholesky factor."""

    matrix: Num
    factor: Num
    jitter: Num

    def differentiable(self) -> "Factored":
        """With a factor that carries the derivative of the matrix, if that is traced."""
        if not is_traced(self.matrix):
            return self
        return self._replace(factor=factor_with_derivative(self.matrix, self.factor))


def factored(matrix: Num, data: Observations, least_jitter: Scalar) -> Factored:
    return Factored(*jittered_cholesky(matrix, data.used, least_jitter))


def search_jitter(rows: int, dtype: jnp.dtype) -> float:
    """A jitter that nearly always works, so that a search sees no jumps in its objective."""
    return 1e-10 if dtype == jnp.float64 else 1e-6 * max(rows, 64) ** 0.5


def _count(data: Observations) -> Num:
    return data.used.sum(dtype=data.y.dtype)


def likelihood(covariance: Factored, data: Observations) -> Evidence:
    """Under a mean of zero."""
    log_volume, form = logdet_and_form(*covariance[:2], data.values)
    return Evidence(log_volume, form.diagonal(), _count(data))


def restricted_likelihood(covariance: Factored, data: Observations) -> Evidence:
    """With a constant mean for each output, under a flat prior."""
    columns = namespace(covariance.factor).hstack([data.values, data.basis])
    log_volume, form = logdet_and_form(*covariance[:2], columns)
    m = data.values.shape[1]
    small = cholesky(form[m:, m:])
    misfit = form.diagonal()[:m] - (solve_lower(small, form[m:, :m]) ** 2).sum(axis=0)
    return Evidence(log_volume + 2 * log_diagonal_sum(small), misfit, _count(data) - len(small))


def restricted_precision(covariance: Factored, data: Observations) -> tuple[Num, Num]:
    """Q, the precision matrix less what the constant mean explains, and Q y."""
    factor = covariance.factor
    values, basis = solve_lower(factor, data.values), solve_lower(factor, data.basis)
    directions = solve_lower(cholesky(matmul(basis.T, basis)), basis.T).T
    residuals = solve_upper(factor, values - matmul(directions, matmul(directions.T, values)))
    explained = solve_upper(factor, directions)
    return data.masked(inverse(*covariance[:2]) - matmul(explained, explained.T)), residuals


class HeldOut(NamedTuple):
    """How far each row lies from its prediction by all others, and how far the prior expects."""

    residuals: Num  # (rows, integrands)
    variances: Num  # (rows,), at amplitude 1

    def changes(self, weights: Num) -> Num:
        """Of weighted sums (rows, T), if a row is left out: as (rows, T, integrands)."""
        return weights[:, :, None] * self.residuals[:, None]


def leave_each_out(covariance: Factored, data: Observations) -> HeldOut:
    """With the constant mean estimated anew each time."""
    precision, residuals = restricted_precision(covariance, data)
    variances = 1 / namespace(precision).where(precision.diagonal() > 0, precision.diagonal(), 1)
    return HeldOut(residuals * variances[:, None], variances)


def restricted_slope(covariance: Factored, data: Observations, amplitudes: Num) -> Num:
    """The gradient of that loss in the matrix: Σ (Q − Q y yᵀ Q / a) / 2 over the integrands."""
    precision, residuals = restricted_precision(covariance, data)
    return (len(amplitudes) * precision - matmul(residuals / amplitudes[None], residuals.T)) / 2


def leave_one_out(covariance: Factored, data: Observations) -> Evidence:
    """The density of each value given all the others."""
    precision = inverse(*covariance[:2])
    diagonal = jnp.diagonal(precision)
    misfit = jnp.sum(matmul(precision, data.values) ** 2 / diagonal[:, None], axis=0)
    return Evidence(-jnp.sum(jnp.log(diagonal)), misfit, _count(data))


def log_marginal_likelihood(
    k: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    noise: ArrayLike = 0.0,
    *,
    outputs: ArrayLike | None = None,
) -> Array:
    """The evidence log N(y; 0, K + noise I), summed over integrands.

    Args:
        k: The prior covariance, as given.
        x: The nodes, of shape (n,) or (n, d).
        y: The values, shaped as for `posterior`.
        noise: The variance of the values: one number, or one for each observation.
        outputs: For a matrix-valued kernel, the output that each row observes.

    Returns:
        One number.

    Raises:
        ValueError: If x or y is not finite, the shapes do not match, or `noise` is negative.

    Examples:
        >>> print(f"{bq.log_marginal_likelihood(kernels.ExpQuad(1.0), [0], [1]):.3f}")
        -1.419
    """
    data = observe(k, x, y, outputs)
    return _log_marginal_likelihood(k, data, as_noise(noise, data))


@padded(CUBIC, "data", "noise")
@compiled
def _log_marginal_likelihood(k: Kernel, data: Observations, noise: Array) -> Array:
    return jnp.negative(likelihood(factored(data.covariance(k, noise), data, 0.0), data).loss())

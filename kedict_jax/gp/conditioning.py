"""Conditioning a Gaussian process: the weights and errors of any linear functionals of it."""

import math
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import Shape, as_point_set, batch_shape
from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import Pytree, rebuilt
from kedict_jax.embeddings.means import double_mean, kernel_mean
from kedict_jax.gp.likelihood import Factored, factored
from kedict_jax.gp.observations import Observations
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.matrices import gram
from kedict_jax.linalg.cholesky import cholesky, solve_lower, solve_upper
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure
from kedict_jax.runtime.conditions import nan_unless
from kedict_jax.runtime.padding import CUBIC, LINEAR, pad, padded
from kedict_jax.runtime.staging import namespace
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num, Scalar
from kedict_jax.special.elementary import safe_sqrt

Prediction: TypeAlias = Array | tuple[Array, Array]  # the mean, or the mean and the std


class Moments(NamedTuple):
    """Prior covariances: of the rows, of each with the T integrals, and of those."""

    covariance: Factored
    cross: Num
    prior: Num


class Rule(NamedTuple):
    """Weights of shape (rows, T), and the covariance of the T errors at amplitude 1."""

    weights: Num
    covariance: Num

    @property
    def correlation(self) -> Num:
        sizes = namespace(self.covariance).sqrt(self.covariance.diagonal())
        sizes = namespace(sizes).where(sizes > 0, sizes, 1)
        return self.covariance / (sizes[:, None] * sizes[None])


def functionals(
    factor: Num, basis: Num, offset: Scalar | None, cross: Num, masses: Num
) -> tuple[Num, Num, Num]:
    """For q linear functionals: their weights, and U and V with covariance prior − UᵀU + VᵀV.

    `cross` (rows, q) is their covariance with the data, and `masses` (T, q) their value for a
    constant output. That constant has the prior variance `offset`, or is zero for None.
    """
    explained = solve_lower(factor, cross)
    if offset is None:
        return solve_upper(factor, explained), explained, 0 * masses
    basis = solve_lower(factor, basis)
    small = cholesky(matmul(basis.T, basis) + np.eye(basis.shape[1], dtype=basis.dtype) / offset)
    missed = solve_lower(small, masses - matmul(basis.T, explained))
    corrected = explained + matmul(basis, solve_upper(small, missed))
    return solve_upper(factor, corrected), explained, missed


def quadrature_rule(
    moments: Moments, data: Observations, offset: Scalar | None = math.inf, mass: Scalar = 1
) -> Rule:
    (matrix, factor, _), cross, prior = moments
    xp, identity = namespace(factor), np.eye(len(prior), dtype=factor.dtype)
    weights, explained, missed = functionals(factor, data.basis, offset, cross, mass * identity)
    covariance = prior - matmul(explained.T, explained) + matmul(missed.T, missed)
    # The subtraction cannot resolve less than this, so claim no more.
    size = prior.diagonal() + matmul(matrix.diagonal(), weights**2)
    variance = xp.maximum(covariance.diagonal(), 4 * float(np.finfo(factor.dtype).eps) * size)
    return Rule(weights, xp.where(identity > 0, xp.diag(variance), covariance))


class Integral(NamedTuple):
    """Integrals of a process given its values, in the units of those."""

    mean: Num  # (outputs, integrands)
    std: Num  # (outputs, integrands)
    weights: Num  # (rows, outputs)
    correlation: Num  # (outputs, outputs)
    jitter: Num


class Process(Pytree):
    """A Gaussian process and the data that it has seen.

    Its covariance is `scale` (one for each integrand) times K + offset, in the square of any
    `unit`. An `offset` of None is zero, and an infinite one is a constant mean with a flat prior.
    """

    kernel: Kernel
    data: Observations
    factor: Num
    offset: Scalar | None
    scale: Num
    unit: Num | None = None

    @classmethod
    def given(cls, k: Kernel, data: Observations, factor: Num) -> Self:
        """With a mean of zero, and the kernel as it is."""
        return cls(k, data, factor, None, np.ones(math.prod(data.integrand_shape), factor.dtype))

    def shaped(self, values: Array, batch: Shape) -> Array:
        """From (functionals, integrands) to the shape that users see."""
        return values.reshape(batch + self.data.result_shape)

    def prior_kernel(self) -> Kernel:
        k, offset, amplitude = self.kernel, self.offset, jnp.asarray(self.scale[0])
        if self.unit is not None:
            amplitude = amplitude * self.unit[0] ** 2
        elif offset is None:
            return k
        if offset is None or is_traced(offset) or not jnp.isfinite(offset):
            return k * amplitude
        return k * amplitude + amplitude * offset

    def predict(self, x: Array, batch: Shape, return_std: bool) -> Prediction:
        return (_predict_rows if batch else _predict_one)(self, x, return_std)


@pad.register
def _(process: Process, limit: int) -> Process:
    data, rows = pad(process.data, CUBIC), len(process.factor)
    factor = np.eye(len(data), dtype=process.factor.dtype)
    factor[:rows, :rows] = process.factor
    return rebuilt(process, data=data, factor=factor)


@compiled
def _predict(process: Process, x: Array, return_std: bool) -> Prediction:
    data, k = process.data, process.kernel
    dim = as_point_set(data.x, "x").shape[1]
    batch = batch_shape(x.shape, () if dim == 1 else (dim,), "x")
    points = x.reshape(-1, dim)
    cross = data.rows(gram(k, data.x, points))
    masses = jnp.tile(jnp.eye(cross.shape[-1], dtype=x.dtype), (1, len(points)))
    weights, explained, missed = functionals(
        process.factor, data.basis, process.offset, cross.reshape(len(cross), -1), masses
    )
    mean = process.shaped(matmul(weights.T, data.values), batch)
    if not return_std:
        return mean
    prior = jax.vmap(lambda point: jnp.diagonal(jnp.atleast_2d(k(point, point))))(points).ravel()
    variance = prior - jnp.sum(explained**2, axis=0) + jnp.sum(missed**2, axis=0)
    std = safe_sqrt(variance[:, None] * process.scale[None])
    return mean, process.shaped(std if process.unit is None else std * process.unit[None], batch)


_predict_one = padded(LINEAR, "process")(_predict)
_predict_rows = padded(LINEAR, "process", "x", result="x")(_predict)


@padded(CUBIC, "data", "noise", result=("data data", "data", ""))
@compiled
def prior_moments(
    k: Kernel, P: Measure | None, data: Observations, noise: Scalar
) -> tuple[Num, Num, Num]:
    """The parts of `Moments`. A measure of None is one under which the kernel's mean is zero."""
    matrix = data.covariance(k, noise)
    if P is None:
        return matrix, 0 * data.basis, jnp.zeros(data.basis.shape[1:] * 2, matrix.dtype)
    cross = data.rows(kernel_mean(k, P, as_point_set(data.x, "x")))
    return matrix, cross, jnp.atleast_2d(double_mean(k, P))


INTEGRAL_AND_FACTOR = {"weights": "data"}, "data data"  # their axes, for `padded`


@padded(CUBIC, "data", "noise", result=INTEGRAL_AND_FACTOR)
@compiled
def condition(
    k: Kernel,
    P: Measure,
    data: Observations,
    noise: Scalar,
    *,
    offset: Scalar | None = None,
    least_jitter: Scalar = 0.0,
) -> tuple[Integral, Num]:
    """The integrals under the kernel as it is given, and the factor of the values' covariance."""
    matrix, cross, prior = prior_moments(k, P, data, noise)
    covariance = factored(matrix, data, least_jitter).differentiable()
    rule = quadrature_rule(Moments(covariance, cross, prior), data, offset, P.mass)
    mean = matmul(rule.weights.T, data.values)
    std = jnp.broadcast_to(safe_sqrt(rule.covariance.diagonal())[:, None], mean.shape)
    integral = Integral(mean, std, rule.weights, rule.correlation, covariance.jitter)
    return nan_unless(jnp.all(noise >= 0), (integral, covariance.factor))

"""The Gaussian posterior of an integral, given values of the integrand."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from kedict_jax.bq.calibration import Moments, functionals, quadrature_rule
from kedict_jax.bq.likelihood import factored
from kedict_jax.bq.observations import Observations, as_noise, check_points_of, observe
from kedict_jax.core.arrays import as_float, as_point_set, batch_shape, point_size
from kedict_jax.core.columns import matched
from kedict_jax.core.compiled import compiled
from kedict_jax.core.fields import static
from kedict_jax.core.pytree import Pytree, brief, rebuilt
from kedict_jax.core.summary import Summary, entry_names, interval_headings
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.means import double_mean, kernel_mean
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.matrices import gram
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.empirical import as_measure
from kedict_jax.runtime.conditions import nan_unless
from kedict_jax.runtime.padding import CUBIC, LINEAR, padded_rows, unpadded
from kedict_jax.runtime.staging import namespace, nans_allowed, to_device, to_host
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.special.elementary import safe_sqrt


class Process(Pytree):
    """A Gaussian process and the data that it has seen.

    Its covariance is `scale` (one for each integrand) times K + offset, in the square of any
    `unit`. An `offset` of None is zero, and an infinite one is a constant mean with a flat prior.
    """

    kernel: Kernel
    data: Observations
    factor: Array
    offset: Any
    scale: Array
    unit: Any = None

    def padded(self) -> "Process":
        data = self.data.padded()
        factor: Any = self.factor
        if len(data.used) > len(factor):
            factor = np.eye(len(data.used), dtype=factor.dtype)
            factor[: len(self.factor), : len(self.factor)] = self.factor
        return rebuilt(self, data=data, factor=factor)

    def shaped(self, values: Array, batch: tuple[int, ...] = ()) -> Array:
        """From (functionals, integrands) to the shape that users see."""
        outputs = (self.data.output_count,) if self.data.output_count else ()
        return values.reshape(batch + outputs + self.data.integrand_shape)

    def prior_kernel(self) -> Kernel:
        k, offset, amplitude = self.kernel, self.offset, self.scale[0]
        if self.unit is not None:
            amplitude = amplitude * self.unit[0] ** 2
        elif offset is None:
            return k
        has_constant = offset is not None and not is_traced(offset) and jnp.isfinite(offset)
        return amplitude * k + amplitude * offset if has_constant else amplitude * k

    def predict(self, x: Array, batch: tuple[int, ...], return_std: bool) -> Any:
        points = padded_rows(x, LINEAR) if batch and len(self.data.x) <= CUBIC else x
        found = _predict(self.padded(), points, return_std)
        return jax.tree.map(lambda values: unpadded(values, *batch[:1]), found)


class MeanAndVariance(Pytree):
    """A mean and a variance. `dof` is finite where the amplitude was estimated."""

    mean: Array
    variance: Array
    dof: float = static(default=math.inf, kw_only=True)
    _std: Any = dataclasses.field(default=None, kw_only=True, repr=False)

    _quantity: ClassVar[str] = "integral"  # what `summary` calls the mean

    @property
    def std(self) -> Array:
        """The square root of `variance`. It is right also where that overflows or underflows."""
        variance, kept = to_host((self.variance, self._std))
        if kept is None:
            return to_device(safe_sqrt(variance))
        xp = namespace(variance, kept)
        is_held = (variance >= np.finfo(variance.dtype).tiny) & (variance < np.inf)
        return to_device(xp.where(is_held, safe_sqrt(xp.where(is_held, variance, 1)), kept))

    def with_std(self, std: Any) -> Self:
        with nans_allowed():
            return rebuilt(self, variance=std * std, _std=std)

    def half_width(self, level: float) -> tuple[Any, Any]:
        """The mean, and half the width of its interval, which is at least the mean's rounding."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, got {level}")
        mean, std = to_host((self.mean, self.std))
        half_width = float(scipy.special.stdtrit(self.dof, (1 + level) / 2)) * std
        return mean, namespace(mean, std).maximum(half_width, np.finfo(mean.dtype).eps * abs(mean))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The central credible interval mean ± t std, for Student's quantile t with `dof`.

        Args:
            level: The interval's probability, as a concrete number.

        Returns:
            The lower and upper ends, each shaped like `mean`.

        Raises:
            ValueError: Unless 0 < level < 1.

        Examples:
            >>> post = bq.posterior(kernels.ExpQuad(1.0), measures.Gaussian(0, std=1), [0], [1])
            >>> print("{:.2f} {:.2f}".format(*post.interval(0.95)))
            0.16 1.25
        """
        mean, half_width = self.half_width(level)
        return to_device((mean - half_width, mean + half_width))

    def summary(self, level: float = 0.95) -> Summary:
        """A table of the mean, the standard deviation and the `interval` of each integral.

        Args:
            level: The probability of the intervals.

        Returns:
            A table that prints in a terminal and in a notebook.

        Raises:
            ValueError: Unless 0 < level < 1.

        Examples:
            >>> post = bq.posterior(kernels.ExpQuad(1.0), measures.Gaussian(0, std=1), [0], [1])
            >>> post.summary()
            Posterior
            quantity    mean     std    2.5%  97.5%
            --------  ------  ------  ------  -----
            integral  0.7071  0.2781  0.1620  1.252
            Nodes: 1.
        """
        columns = (np.asarray(x).ravel() for x in (self.mean, self.std, *self.interval(level)))
        rows = zip(entry_names(self._quantity, np.shape(self.mean)), *columns, strict=True)
        notes = [f"Nodes: {len(self.nodes)}."] if hasattr(self, "nodes") else []
        if math.isfinite(self.dof):
            notes.append(f"Degrees of freedom: {self.dof:g}.")
        if not getattr(self, "converged", True):
            notes.append("NOT CONVERGED: the error may exceed the tolerance, or the interval.")
        headings = "quantity", "mean", "std", *interval_headings(level)
        return Summary(type(self).__name__, headings, rows, notes)


class Posterior(MeanAndVariance):
    """What is known of ∫f dP. Several integrands or outputs give vectors.

    Attributes:
        mean: The estimate of the integral: `weights` applied to the values.
        variance: Its posterior variance, which is never below the rounding error.
        dof: The degrees of freedom of `interval`: finite where the amplitude was estimated.
        covariance: Between the outputs of a matrix-valued kernel, or else None.
        weights: The quadrature weights, with a row for each observation.
        jitter: The share of its diagonal that was added to the Gram matrix.
        noise: The variance of the values, as given or fitted.
        converged: False only where `integrate` missed its tolerance, or saw only equal values.

    Examples:
        >>> post = bq.posterior(kernels.ExpQuad(1.0), measures.Gaussian(0, std=1), [0], [1])
        >>> print(f"{post.mean:.3f} ± {post.std:.3f}")
        0.707 ± 0.278
    """

    covariance: Array | None
    weights: Array
    jitter: Array
    noise: Array
    _process: Any  # a `Process`, or past the dense limit a `LongProcess`
    converged: bool = static(default=True)
    _measure: Measure | None = None

    @property
    def nodes(self) -> Array:
        """The points x at which the integrand was observed."""
        return self._process.data.x

    @property
    def values(self) -> Array:
        """The observations y."""
        return self._process.data.y

    @property
    def kernel(self) -> Kernel:
        """The prior covariance, with the first integrand's amplitude and any finite constant.

        Past 8,192 nodes it is a kernel on the unit cube, whose points the nodes were made from.
        """
        return self._process.prior_kernel()

    def predict(self, x: ArrayLike, return_std: bool = False) -> Any:
        """The Gaussian process's posterior of the integrand itself.

        Args:
            x: One point, or a batch of points.
            return_std: Whether to return the standard deviation as well.

        Returns:
            The posterior mean at each point, or the pair of it and the standard deviation.

        Raises:
            ValueError: If x does not have the dimension of the nodes, or past 8,192 nodes if it
                is traced.
            NotImplementedError: Past 8,192 nodes, under a measure with no distribution function.

        Examples:
            >>> post = bq.posterior(kernels.ExpQuad(1.0), measures.Gaussian(0, std=1), [0], [1])
            >>> print("{:.3f} ± {:.3f}".format(*post.predict(1.0, return_std=True)))
            0.607 ± 0.795
        """
        x, dim = as_float(x, "x"), point_size(self.nodes, "x")
        batch = batch_shape(x.shape, () if dim == 1 else (dim,), "x")
        return self._process.predict(x, batch, bool(return_std))

    def __repr__(self) -> str:
        shown = {"mean": self.mean, "std": self.std, "n": len(self.nodes), "jitter": self.jitter}
        missed = "" if self.converged else ", converged=False"
        return f"Posterior({', '.join(f'{n}={brief(v)}' for n, v in shown.items())}{missed})"


@compiled
def _predict(process: Process, x: Array, return_std: bool) -> Any:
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
    std = safe_sqrt(jnp.outer(variance, process.scale))
    return mean, process.shaped(std if process.unit is None else std * process.unit[None], batch)


def posterior(
    k: Kernel,
    P: MeasureLike | ArrayLike,
    x: ArrayLike,
    y: ArrayLike,
    noise: ArrayLike = 0.0,
    *,
    outputs: ArrayLike | None = None,
) -> Posterior:
    """The posterior of ∫f dP given y = f(x), under a zero-mean prior with covariance `k` as given.

    With z = K_P(x) and the weights w = (K + noise I)⁻¹ z, the mean is wᵀy and the variance is
    K_PP − wᵀz.

    Args:
        k: The prior covariance of f.
        P: The measure.
        x: The nodes, of shape (n,) or (n, d).
        y: The values: (n,), or (n, m) for m integrands on the same nodes. With a matrix-valued
            kernel of T outputs it is (n, T), or (n,) beside `outputs`.
        noise: The variance of the values: one number, or one for each observation.
        outputs: For a matrix-valued kernel, the index of the output that each row observes.

    Returns:
        The Gaussian posterior of the integral.

    Raises:
        ValueError: If x or y is not finite, the shapes do not match, `noise` is negative, or there
            are more than 8,192 observations.
        NoClosedForm: If `k` has no formula under P.

    Examples:
        >>> k, P = kernels.ExpQuad(1.0), measures.Uniform(0, 1)
        >>> print(f"{bq.posterior(k, P, [0, 0.5, 1], [0, 0.25, 1]).mean:.2f}")
        0.34
    """
    data = observe(k, matched(P, x, "P and x"), y, outputs)
    return condition(k, as_measure(P), data, as_noise(noise, data))


def condition(
    k: Kernel, P: Measure, data: Observations, noise: Any, offset: Any = None
) -> Posterior:
    check_points_of(P, data.x)
    shared = data.padded()
    found = without_padding(
        condition_padded(k, P, shared, shared.padded_noise(noise), 0.0, offset), data
    )
    return rebuilt(found, _measure=P)


def without_padding(found: Posterior, data: Observations) -> Posterior:
    """A posterior from padded observations, cut back to the size of `data`."""
    process, rows, count = found._process, len(data.used), len(data.y)
    seen = process.data
    x, y, outputs = jax.tree.map(lambda a: unpadded(a, count), (seen.x, seen.y, seen.outputs))
    process = rebuilt(
        process,
        data=rebuilt(data, x=x, y=y, outputs=outputs),
        factor=unpadded(process.factor, rows, rows),
    )
    noise = unpadded(found.noise, count) if found.noise.ndim else found.noise
    return rebuilt(found, weights=unpadded(found.weights, rows), noise=noise, _process=process)


@compiled
def prior_moments(
    k: Kernel, P: Measure | None, data: Observations, noise: Any
) -> tuple[Array, Array, Array]:
    """The parts of `Moments`. A measure of None is one under which the kernel's mean is zero."""
    matrix = data.covariance(k, noise)
    if P is None:
        return matrix, 0 * data.basis, jnp.zeros(data.basis.shape[1:] * 2, matrix.dtype)
    cross = data.rows(kernel_mean(k, P, as_point_set(data.x, "x")))
    return matrix, cross, jnp.atleast_2d(double_mean(k, P))


@compiled
def condition_padded(
    k: Kernel, P: Measure, data: Observations, noise: Any, least_jitter: Any, offset: Any = None
) -> Posterior:
    matrix, cross, prior = prior_moments(k, P, data, noise)
    covariance = factored(matrix, data, least_jitter).differentiable()
    weights, errors = quadrature_rule(Moments(covariance, cross, prior), data, offset, P.mass)
    process = Process(k, data, covariance.factor, offset, jnp.ones_like(data.values[0]))
    result = Posterior(
        mean=process.shaped(matmul(weights.T, data.values)),
        variance=process.shaped(jnp.outer(jnp.diagonal(errors), process.scale)),
        covariance=errors if k.output_shape else None,
        weights=weights if k.output_shape else weights[:, 0],
        jitter=covariance.jitter,
        noise=noise,
        _process=process,
    )
    return nan_unless(jnp.all(noise >= 0), result)

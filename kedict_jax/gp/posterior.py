"""The Gaussian posterior of an integral, given values of the integrand."""

import dataclasses
import math
from typing import ClassVar, Literal, Protocol, Self, overload

import numpy as np
from jax import Array

from kedict_jax.core.arrays import Shape, as_float, batch_shape, point_size
from kedict_jax.core.columns import matched
from kedict_jax.core.fields import static
from kedict_jax.core.pytree import Pytree, brief, rebuilt
from kedict_jax.core.summary import Summary, entry_names, interval_headings
from kedict_jax.core.tables import check_same_index
from kedict_jax.core.types import ArrayLike
from kedict_jax.gp.conditioning import Integral, Prediction, Process, condition
from kedict_jax.gp.observations import Observations, as_noise, check_points_of, observe
from kedict_jax.kernels.base import Kernel
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.empirical import as_measure
from kedict_jax.runtime.staging import namespace, nans_allowed, to_device, to_host
from kedict_jax.runtime.types import Num
from kedict_jax.special.elementary import safe_sqrt
from kedict_jax.special.student import student_half_width


class Conditioned(Protocol):
    """A `Process`, or what stands for one where the values are too many to factorise."""

    data: Observations

    def prior_kernel(self) -> Kernel: ...

    def predict(self, x: Array, batch: Shape, return_std: bool) -> Prediction: ...


class MeanAndVariance(Pytree):
    """A mean and a variance. `dof` is finite where the amplitude was estimated."""

    mean: Array
    variance: Array
    dof: float = static(default=math.inf, kw_only=True)
    _std: Num | None = dataclasses.field(default=None, kw_only=True, repr=False)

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

    def with_std(self, std: Num) -> Self:
        with nans_allowed():
            return rebuilt(self, variance=std * std, _std=std)

    def half_width(self, level: float) -> tuple[Num, Num]:
        """The mean, and half the width of its interval, which is at least the mean's rounding."""
        mean, std = to_host((self.mean, self.std))
        half_width = float(student_half_width(level, self.dof)) * std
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
        converged: False where the call gave a warning: a missed tolerance, values that are all
            equal, or scores that show an edge.

    Examples:
        >>> post = bq.posterior(kernels.ExpQuad(1.0), measures.Gaussian(0, std=1), [0], [1])
        >>> print(f"{post.mean:.3f} ± {post.std:.3f}")
        0.707 ± 0.278
    """

    covariance: Array | None
    weights: Array
    jitter: Array
    noise: Array
    _process: Conditioned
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

    @overload
    def predict(self, x: ArrayLike, return_std: Literal[False] = False) -> Array: ...
    @overload
    def predict(self, x: ArrayLike, return_std: Literal[True]) -> tuple[Array, Array]: ...
    @overload
    def predict(self, x: ArrayLike, return_std: bool) -> Prediction: ...

    def predict(self, x: ArrayLike, return_std: bool = False) -> Prediction:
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


def assemble(
    process: Conditioned, P: Measure | None, integral: Integral, noise: Num, dof: float = math.inf
) -> Posterior:
    """The result that users see."""
    data, (mean, std, weights, correlation, jitter) = process.data, to_host(integral)
    with nans_allowed():
        covariance = correlation * (std * std.T) if data.output_count else None
        mean, std = mean.reshape(data.result_shape), std.reshape(data.result_shape)
        weights = weights if data.output_count else weights[:, 0]
        fields = {
            "mean": mean,
            "variance": std * std,
            "covariance": covariance,
            "weights": weights,
            "jitter": jitter,
            "noise": noise,
            "_std": std,
            "_process": process,
            "_measure": P,
        }
    return Posterior(**to_device(fields), dof=dof)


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
    check_same_index(x=x, y=y, noise=noise)
    data = observe(k, matched(P, x, "P and x"), y, outputs)
    P, noise = as_measure(P), as_noise(noise, data)
    check_points_of(P, data.x)
    integral, factor = condition(k, P, data, noise)
    return assemble(Process.given(k, data, factor), P, integral, noise)

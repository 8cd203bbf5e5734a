"""A Gaussian process with fixed hyperparameters, and what can be integrated of it.

Quadrature imports this package too, so the code for second moments is imported on use.
"""

import operator
from collections.abc import Callable, Hashable
from typing import Literal, TypeVar, cast, overload

import jax
import numpy as np
from jax import Array

from kedict_jax.core.arrays import Shape, as_float, as_point_set, batch_shape
from kedict_jax.core.columns import Names, column_names, matched
from kedict_jax.core.constraints import NonNegative, as_finite
from kedict_jax.core.fields import static
from kedict_jax.core.foreign import is_foreign
from kedict_jax.core.pytree import Pytree, nodes
from kedict_jax.core.stacks import Stack, examples
from kedict_jax.core.tables import check_same_index
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.marginals import is_independent
from kedict_jax.embeddings.mean_gram import Measures, as_stack
from kedict_jax.gp import functionals
from kedict_jax.gp.conditioning import Prediction
from kedict_jax.gp.functionals import Fitted
from kedict_jax.gp.results import Integral, MainEffect, SobolIndices, UncertainPrediction
from kedict_jax.gp.sites import Sites, dimension
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.empirical import as_measure
from kedict_jax.measures.gaussian import NormalFamily
from kedict_jax.runtime.precision import float_type
from kedict_jax.runtime.staging import to_host
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.widening import in_parts, rounded, whole, widely

T = TypeVar("T")
Given = tuple[Kernel, Sites, Array, Array, Array]  # the arguments of `condition`


class GaussianProcess(Pytree):
    """A Gaussian process given its observations, from `condition` or `from_model`.

    Its methods work under `jit`, `vmap` and `grad`. They compute in float64 whatever JAX's setting,
    and round their results to the dtype of the process.

    Attributes:
        kernel: The prior covariance of f, in the units of x and y.
        x: The observed points, of shape (n, d), or the sequence of measures.
        y: The n observations.
        noise: Their variance: one number, or one for each.
        mean: The constant prior mean.
        column_names: Those of the data frame that gave x, or None.

    Examples:
        >>> process = gp.condition(kernels.ExpQuad(1.0), [0.0], [1.0])
        >>> print(f"{process.predict(1.0):.3f}")
        0.607
    """

    _summands: tuple[Fitted, ...]  # which sum to the float64 numbers
    column_names: Names | None = static(default=None)

    @property
    def kernel(self) -> Kernel:
        return self._summands[0].kernel

    @property
    def x(self) -> Sites:
        return self._summands[0].sites

    @property
    def y(self) -> Array:
        return self._summands[0].y

    @property
    def noise(self) -> Array:
        return self._summands[0].noise

    @property
    def mean(self) -> Array:
        return self._summands[0].mean

    @property
    def input_names(self) -> tuple[str, ...]:
        """The `column_names` as text, or else "x[0]", "x[1]" and so on."""
        places = tuple(range(dimension(self.x)))
        if self.column_names in (None, places):
            return ("x",) if len(places) == 1 else tuple(f"x[{j}]" for j in places)
        return tuple(map(str, self.column_names or ()))

    def __repr__(self) -> str:
        return f"GaussianProcess({self.kernel!r}, n={len(self.y)}, d={dimension(self.x)})"

    def _computed(self, compute: Callable[[Fitted], T]) -> T:
        def run() -> T:
            parts = self._summands
            return rounded(compute(whole(parts)), parts[0].y.dtype)

        return widely(run)

    def _points(self, x: ArrayLike, name: str) -> tuple[Array, Shape]:
        x, dim = as_float(matched(self, x, f"the process and {name}"), name), dimension(self.x)
        batch = batch_shape(x.shape, () if dim == 1 else (dim,), name)
        return jax.device_put(to_host(x).reshape(-1, dim)), batch

    def _law(self, P: MeasureLike | ArrayLike) -> Measure:
        P = as_measure(matched(self, P, "the process and P"))
        if P.event_size != (dim := dimension(self.x)):
            raise ValueError(
                f"the process has {dim} inputs, but a point of P has shape {P.event_shape}"
            )
        return P

    def _independent(self, P: MeasureLike | ArrayLike, needs: str) -> Measure:
        P = self._law(P)
        covs = [x.cov for x in nodes(P) if isinstance(x, NormalFamily) and x.cov is not None]
        known = [np.asarray(cov) for cov in covs if not is_traced(cov)]
        if is_independent(P) is False or any(np.triu(cov, 1).any() for cov in known):
            raise ValueError(
                f"{needs}, but those of this {type(P).__name__} may depend on each other. A "
                "function then has no unique parts that are due to each input. Give a law for each "
                "input, as measures.Product([...])"
            )
        return P

    @overload
    def predict(self, x: ArrayLike, return_std: Literal[False] = False) -> Array: ...
    @overload
    def predict(self, x: ArrayLike, return_std: Literal[True]) -> tuple[Array, Array]: ...
    @overload
    def predict(self, x: ArrayLike, return_std: bool) -> Prediction: ...

    def predict(self, x: ArrayLike, return_std: bool = False) -> Prediction:
        """The posterior of f itself, without the noise.

        Args:
            x: One point, or a batch of points.
            return_std: Whether to return the standard deviation as well.

        Returns:
            The posterior mean at each point, or the pair of it and the standard deviation.

        Raises:
            ValueError: If x does not have the inputs of the process.
        """

        def compute(fit: Fitted) -> list[Array]:
            points, batch = self._points(x, "x")
            found = functionals.predictions(fit, points, bool(return_std))
            return [part.reshape(batch) for part in to_host(found)]

        found = self._computed(compute)
        return (found[0], found[1]) if return_std else found[0]

    def integral(self, P: MeasureLike | ArrayLike | Measures) -> Integral:
        """The posterior of ∫f dP.

        Args:
            P: A measure, or a list of measures.

        Returns:
            Its `mean` and `variance`. For a list they are vectors, and there is a `covariance`.

        Raises:
            ValueError: If a measure does not have the inputs of the process.
            NoClosedForm: If the kernel has no formula under P.
        """

        def compute(fit: Fitted) -> Integral:
            if _is_list(P):
                measures = _as_measures(self, cast(Measures, P), "P")
                self._law(examples(measures)[0])
                mean, covariance = to_host(functionals.integrals(fit, measures))
                return Integral(mean, covariance.diagonal(), covariance)
            mean, covariance = to_host(
                functionals.integrals(fit, (self._law(cast(MeasureLike, P)),))
            )
            return Integral(mean[0], covariance[0, 0], None)

        return self._computed(compute)

    def predict_uncertain(self, P: MeasureLike | ArrayLike) -> UncertainPrediction:
        """The moments of f(X) for an input X ~ P, over both X and f.

        Args:
            P: The law of the input: a Gaussian, a law with independent coordinates, a Student law,
                a sample, or a mixture of these.

        Returns:
            The `mean`, the `variance` without the noise, and Cov(X, f(X)) as `input_covariance`.

        Raises:
            ValueError: If P does not have the inputs of the process.
            NoClosedForm: If the kernel has no second moments under P.
        """

        from kedict_jax.gp.squares import needs_more_digits, plan, uncertain_moments

        def compute(fit: Fitted) -> UncertainPrediction:
            law = self._law(P)
            return UncertainPrediction(
                *uncertain_moments(fit, law, plan(fit, law), needs_more_digits(fit))
            )

        return self._computed(compute)

    def sobol(self, P: MeasureLike) -> SobolIndices:
        """The Sobol indices of the posterior mean.

        Args:
            P: The law of the inputs, which must be independent.

        Returns:
            The `first`, `total` and `second` indices, with a `summary()`.

        Raises:
            ValueError: If the inputs depend on each other, or the posterior mean is constant.
            NoClosedForm: If the kernel has no second moments under P.
        """

        from kedict_jax.gp.sensitivity import sobol_indices
        from kedict_jax.gp.squares import plan

        def compute(fit: Fitted) -> SobolIndices:
            law = self._independent(P, "Sobol indices need independent inputs")
            grid = plan(fit, law, by_rules=True)
            assert grid is not None
            return SobolIndices(*sobol_indices(fit, law, grid), self.input_names)

        return self._computed(compute)

    def main_effect(self, P: MeasureLike, axis: Hashable, x: ArrayLike) -> MainEffect:
        """The posterior of f averaged over the other inputs, at each value of one input.

        Args:
            P: The law of all inputs, which must be independent.
            axis: The index of that input, or the name of its column.
            x: Its values, of any shape.

        Returns:
            The `mean` and the `variance`, each shaped like x. The overall mean is not subtracted.

        Raises:
            ValueError: If the inputs depend on each other, or there is no such axis.
            NoClosedForm: If the kernel has no formula under P.
        """
        place = self._axis_index(axis)

        def compute(fit: Fitted) -> MainEffect:
            law = self._independent(P, "A main effect needs independent inputs")
            values = to_host(as_float(x, "x"))
            found = functionals.main_effects(fit, law, place, jax.device_put(values.ravel()))
            return MainEffect(*(part.reshape(values.shape) for part in to_host(found)))

        return self._computed(compute)

    def _axis_index(self, axis: Hashable) -> int:
        names, dim = self.column_names or (), dimension(self.x)
        if isinstance(axis, int | np.integer) and -dim <= axis < dim:
            return operator.index(axis) % dim
        if isinstance(axis, Hashable) and axis in names:
            return names.index(axis)
        known = f", or one of {list(names)}" if names else ""
        raise ValueError(f"axis must be a concrete index below {dim}{known}, got {axis!r:.80}")

    def integrated_variance(
        self, P: MeasureLike | ArrayLike, candidates: ArrayLike | None = None
    ) -> Array:
        """The mean under P of the posterior variance of f.

        Args:
            P: The law of the inputs, as for `predict_uncertain`.
            candidates: One point, or a batch of points, that might be observed next. Such an
                observation is taken to have the mean of the noise variances so far.

        Returns:
            One number; or for each candidate, what it would be after observing that one.

        Raises:
            ValueError: If P or the candidates do not have the inputs of the process.
            NoClosedForm: If the kernel has no second moments under P.
        """

        from kedict_jax.gp.squares import integrated_variances, needs_more_digits, plan

        def compute(fit: Fitted) -> Array:
            law = self._law(P)
            extra, batch = (
                (None, ()) if candidates is None else self._points(candidates, "candidates")
            )
            found = integrated_variances(
                fit, law, plan(fit, law, extra), extra, needs_more_digits(fit)
            )
            return to_host(found).reshape(batch)

        return self._computed(compute)


def _is_list(value: object) -> bool:
    """Whether it is a sequence of measures, and no array of points."""
    if isinstance(value, list | tuple):
        return any(isinstance(item, Measure) or is_foreign(item) for item in value)
    return isinstance(value, Stack)


def _as_measures(owner: object, measures: Measures, name: str) -> Stack:
    if isinstance(measures, list | tuple):
        measures = [matched(owner, P, f"the process and {name}") for P in measures]
    stack = as_stack(measures, name)
    if len(sizes := {P.event_size for P in examples(stack)}) > 1:
        raise ValueError(f"the measures of {name} must have one dimension, got {sorted(sizes)}")
    return stack


def condition(
    k: Kernel, x: ArrayLike | Measures, y: ArrayLike, noise: ArrayLike = 0.0, mean: ArrayLike = 0.0
) -> GaussianProcess:
    """The Gaussian process of this prior, given observations. Nothing is fitted.

    Args:
        k: The prior covariance of f, which is scalar-valued.
        x: The points, of shape (n,) or (n, d). Or n measures, as for `mean_gram`: each y is then
            the average of f under one.
        y: The n observations.
        noise: Their variance: one number, or one for each.
        mean: The constant prior mean of f.

    Returns:
        The posterior process.

    Raises:
        ValueError: If a number is not finite, the shapes do not match, or `noise` is negative.
        NoClosedForm: If `k` has no formula under the measures.

    Examples:
        >>> bins = [measures.Uniform(0, 1), measures.Uniform(1, 2)]
        >>> process = gp.condition(kernels.Matern(1.5), bins, [1.0, 3.0])
        >>> print(f"{process.integral(measures.Uniform(0, 2)).mean:.3f}")
        2.000
    """
    has_x64 = jax.config.read("jax_enable_x64")

    def compute() -> GaussianProcess:
        given = _checked(k, x, y, noise, mean)
        dtype = float_type(given) if has_x64 else np.float32
        return GaussianProcess(in_parts(_solved(given), dtype), column_names(x))

    return widely(compute)


def solve(k: Kernel, x: ArrayLike, y: ArrayLike, noise: ArrayLike, mean: ArrayLike) -> Fitted:
    """What `condition` finds, for a caller that has turned float64 on."""
    return _solved(_checked(k, x, y, noise, mean))


def _solved(given: Given) -> Fitted:
    wide = rounded(given, np.float64)
    return Fitted(*wide, *functionals.solved(*wide))


def _checked(
    k: Kernel, x: ArrayLike | Measures, y: ArrayLike, noise: ArrayLike, mean: ArrayLike
) -> Given:
    check_is_kernel(k, scalar_for="gp.condition")
    check_same_index(x=x, y=y, noise=noise)
    sites: Sites
    if _is_list(x) or isinstance(x, Measure) or is_foreign(x):
        sites = _as_measures(None, cast(Measures, x), "x")
    else:
        sites = as_point_set(as_finite(x, "x"), "x")
    y, noise, mean = as_finite(y, "y"), as_float(noise, "noise"), as_finite(mean, "mean")
    if y.shape != (len(sites),) or not y.size:
        raise ValueError(
            f"y has shape {y.shape}, but x has {len(sites)} rows: expected (n,), n > 0"
        )
    if noise.shape not in ((), y.shape) or mean.shape:
        raise ValueError(
            f"noise has shape {noise.shape} and mean has shape {mean.shape}: expected () or "
            f"{y.shape}, and ()"
        )
    NonNegative().check("noise", noise, {})
    return k, sites, y, noise, mean

"""What an estimator returns."""

import statistics
from typing import Any

import jax
import numpy as np
from jax import Array

from kedict_jax.core.arrays import is_float_array
from kedict_jax.core.staging import is_traced, to_device, to_host
from kedict_jax.estimate.problem import Problem
from kedict_jax.estimate.standard_errors import sandwich
from kedict_jax.kernels.base import Kernel
from kedict_jax.optimize.fitting import FitResult, M, search_record
from kedict_jax.optimize.parameters import Parameters
from kedict_jax.optimize.search import Outcome


class Estimate(FitResult[M]):
    """A `FitResult` with the kernel that was used, and sandwich standard errors.

    Attributes:
        kernel: The kernel, as given or chosen.
        stderr: Shaped like the model: 0 for a fixed parameter, and infinite for one that the data
            do not determine. It is None after `stderr=False`.
        covariance: H⁻¹ J H⁻¹, for the loss's Hessian H and the scatter J of the rows' gradients. It
            is between the entries of the free leaves, in their order, or None like `stderr`.

    Examples:
        >>> result = estimate.minimum_mmd(measures.Gaussian(0, std=1), [-1, 0, 1], fixed="std")
        >>> print(result.stderr.mean > 0, result.stderr.std)
        True 0.0
    """

    kernel: Kernel
    stderr: M
    covariance: Array | None

    def interval(self, level: float = 0.95) -> tuple[M, M]:
        """The normal confidence interval estimate ± z stderr of each parameter.

        Args:
            level: The confidence level, as a concrete number.

        Returns:
            The lower and upper ends, each shaped like the model.

        Raises:
            ValueError: Unless 0 < level < 1, or if the fit was made with `stderr=False`.

        Examples:
            >>> P = measures.Gaussian(0, std=1)
            >>> lower, upper = estimate.minimum_mmd(P, [-1, 0, 1], fixed="std").interval(0.9)
            >>> print(lower.mean < 0 < upper.mean)
            True
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, got {level}")
        if self.stderr is None:
            raise ValueError("this fit was made with stderr=False")
        z = statistics.NormalDist().inv_cdf((1 + level) / 2)

        def end(sign: int) -> Any:
            return jax.tree.map(
                lambda value, error: value + sign * z * error if is_float_array(value) else value,
                *to_host((self.model, self.stderr)),
            )

        return to_device((end(-1), end(1)))


def conclude(
    problem: Problem, given: Parameters, outcome: Outcome, kernel: Kernel
) -> Estimate[Any]:
    """The result for a user, whose fixed leaves are the `given` ones."""
    if not is_traced(outcome.loss) and np.isnan(outcome.loss):
        problem.explain_nan()
    fitted = given.with_leaves(problem.parameters.start)
    stderr = covariance = None
    if problem.options.stderr:
        errors, covariance = sandwich(problem.at(outcome.values, kernel))
        zeros = [_zero_like(leaf, problem.dtype) for leaf in given.leaves]
        stderr = fitted.with_leaves(fitted.split(errors), zeros).model
    fields = fitted.split(outcome.values), *search_record(outcome), kernel, stderr, covariance
    free, *rest = to_device(fields)
    return Estimate(fitted.with_leaves(free).model, *rest)


def _zero_like(leaf: Any, dtype: Any) -> Any:
    is_float = is_float_array(leaf) or isinstance(leaf, float)
    return np.zeros(np.shape(leaf), dtype) if is_float else leaf

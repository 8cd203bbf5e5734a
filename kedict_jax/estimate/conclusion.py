"""From the outcome of a search to the result that a user gets."""

from typing import Any

import numpy as np

from kedict_jax.core.arrays import is_float_array
from kedict_jax.core.staging import is_traced, to_device
from kedict_jax.estimate.problem import Problem
from kedict_jax.estimate.result import Estimate
from kedict_jax.estimate.standard_errors import sandwich
from kedict_jax.kernels.base import Kernel
from kedict_jax.optimize.fitting import search_record
from kedict_jax.optimize.parameters import Parameters
from kedict_jax.optimize.search import Outcome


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

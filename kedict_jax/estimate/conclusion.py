"""From the outcome of a search to the result that a user gets."""

import inspect
import warnings
from typing import Any

import numpy as np

from kedict_jax.core.constraints import Between
from kedict_jax.estimate.problem import LEAST_SHARE, Problem
from kedict_jax.estimate.result import Estimate
from kedict_jax.estimate.standard_errors import sandwich
from kedict_jax.kernels.base import Kernel
from kedict_jax.optimize.fitting import explain_refusal, search_record
from kedict_jax.optimize.parameters import Parameters
from kedict_jax.optimize.search import Outcome
from kedict_jax.runtime.precision import is_float_array
from kedict_jax.runtime.staging import detached, namespace, to_device
from kedict_jax.runtime.tracing import is_traced


def conclude(
    problem: Problem, given: Parameters, outcome: Outcome, kernel: Kernel
) -> Estimate[Any]:
    """The result for a user, whose fixed leaves are the `given` ones."""
    if not is_traced(outcome.loss) and np.isnan(outcome.loss):
        problem.direct_loss(problem.parameters.model)
    explain_refusal(problem.objective(), outcome, problem.direct_loss, problem.parameters)
    fitted, ended = given.with_leaves(problem.parameters.start), problem.at(outcome.values, kernel)
    converged = outcome.converged
    share = stderr = errors = covariance = dof = None
    if problem.options.contaminated:
        share = ended.explained_share()
        converged = converged & (share >= LEAST_SHARE)
    if problem.options.stderr:
        errors, covariance, dof = sandwich(ended, share)
        zeros = [_zero_like(leaf, problem.dtype) for leaf in given.leaves]
        stderr = fitted.with_leaves(fitted.split(errors), zeros).model
        if not problem.options.bounds:  # an optimum on a bound needs no curvature
            converged = converged & ~namespace(errors).isinf(errors).any()
    if not is_traced(converged) and not converged:
        cause = _likely_cause(*detached((ended, outcome, share, errors)))
        warnings.warn(f"The fit did not converge: {cause}", RuntimeWarning, stacklevel=_depth())
    record = search_record(outcome._replace(converged=converged))
    fields = fitted.split(outcome.values), *record, kernel, stderr, covariance, share, dof
    free, *rest = to_device(fields)
    bounds = tuple(
        (slot.name, slot.constraint.low, slot.constraint.high)
        for slot in given.slots
        if problem.options.bounds and isinstance(slot.constraint, Between)
    )
    return Estimate(fitted.with_leaves(free).model, *rest, bounds=bounds or None)


def _likely_cause(problem: Problem, outcome: Outcome, share: Any, errors: Any) -> str:
    parameters, settings = problem.parameters, problem.options.settings
    if not np.isfinite(outcome.loss):
        return "the loss is not finite. Check that the start is a valid model of these data"
    if problem.criterion.degree == 1 and not problem.overlaps(outcome):
        return "the model ended far from the data. Start nearer to them, or free more parameters"
    if share is not None and share < LEAST_SHARE:
        return f"the model explains only {float(share):.0%} of the data"
    if outcome.steps >= settings.max_steps and not outcome.converged:
        return f"it was still moving after max_steps={settings.max_steps}"
    if errors is not None and np.isinf(errors).any():
        parts = zip(parameters.slots, parameters.split(errors), strict=True)
        names = ", ".join(slot.name or "the model" for slot, part in parts if np.isinf(part).any())
        return (
            f"the data do not determine {names}. A parameter may be redundant, or at the end of "
            "its range"
        )
    return "it stalled on a slope. The loss may be rough there, or its optimum infinitely far"


def _depth() -> int:
    """The stack level of the user's call, seen from this function's caller."""
    level, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("kedict_jax."):
        level, frame = level + 1, frame.f_back
    return level


def _zero_like(leaf: Any, dtype: Any) -> Any:
    is_float = is_float_array(leaf) or isinstance(leaf, float)
    return np.zeros(np.shape(leaf), dtype) if is_float else leaf

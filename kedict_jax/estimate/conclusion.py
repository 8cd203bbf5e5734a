"""From the outcome of a search to its standard errors, its verdict and the user's result."""

import inspect
import warnings
from typing import NamedTuple

import numpy as np

from kedict_jax.core.constraints import Between
from kedict_jax.estimate.errors import Errors, sandwich
from kedict_jax.estimate.problem import VERDICT, Problem
from kedict_jax.estimate.result import Estimate
from kedict_jax.optimize.fitting import explain_refusal, search_record
from kedict_jax.optimize.parameters import Parameters
from kedict_jax.optimize.search import Outcome
from kedict_jax.runtime.precision import is_float_array
from kedict_jax.runtime.staging import detached, namespace, to_device
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Flag, Num, Tree


class Judgement(NamedTuple):
    """`problem` has the fitted values and the last kernel."""

    problem: Problem
    outcome: Outcome
    share: Num | None
    errors: Errors | None

    @property
    def converged(self) -> Flag:
        converged = self.outcome.converged
        if self.share is not None:
            converged = converged & (self.share >= VERDICT.least_share)
        if self.errors is not None and not self.problem.options.bounds:
            stderr = self.errors.stderr  # an optimum on a bound needs no curvature
            converged = (
                converged & ~(namespace(stderr).isinf(stderr) | self.errors.is_unsettled).any()
            )
        return converged


def judge(problem: Problem, outcome: Outcome, contrasts: Num | None = None) -> Judgement:
    """The errors are those of the free entries, or of `contrasts` times them."""
    ended = problem.at(outcome.values)
    share = ended.explained_share() if problem.options.contaminated else None
    errors = sandwich(ended, share, contrasts) if problem.options.stderr else None
    return Judgement(ended, outcome, share, errors)


def conclude(problem: Problem, given: Parameters, judged: Judgement) -> Estimate[Tree]:
    """The result for a user, whose fixed leaves are the `given` ones."""
    (ended, outcome, share, errors), converged = judged, judged.converged
    if not is_traced(outcome.loss) and np.isnan(outcome.loss):
        problem.direct_loss(problem.parameters.model)
    explain_refusal(problem.objective(), outcome, problem.direct_loss, problem.parameters)
    if not is_traced(converged) and not converged:
        warn_of(likely_cause(detached(judged)))
    fitted = given.with_leaves(problem.parameters.start)

    def like_model(entries: Num | None) -> Tree:
        if entries is None:
            return None
        zeros = [_zero_like(leaf, problem.dtype) for leaf in given.leaves]
        return fitted.with_leaves(fitted.split(entries), zeros).model

    stderr, covariance, dof, entry_dof, _ = errors or (None,) * len(Errors._fields)
    record = search_record(outcome._replace(converged=converged))
    fields = (
        *record,
        ended.kernel,
        like_model(stderr),
        covariance,
        share,
        dof,
        like_model(entry_dof),
    )
    free, *rest = to_device((fitted.split(outcome.values), *fields))
    bounds = tuple(
        (slot.name, slot.constraint.low, slot.constraint.high)
        for slot in given.slots
        if problem.options.bounds and isinstance(slot.constraint, Between)
    )
    return Estimate(fitted.with_leaves(free).model, *rest, bounds=bounds or None)


def likely_cause(judged: Judgement) -> str:
    problem, outcome, share, errors = judged
    parameters, settings = problem.parameters, problem.options.settings
    if not np.isfinite(outcome.loss):
        return "the loss is not finite. Check that the start is a valid model of these data"
    if problem.criterion.degree == 1 and not problem.overlaps(outcome):
        return "the model ended far from the data. Start nearer to them, or free more parameters"
    if share is not None and share < VERDICT.least_share:
        return f"the model explains only {float(share):.0%} of the data"
    if outcome.steps >= settings.max_steps and not outcome.converged:
        return f"it was still moving after max_steps={settings.max_steps}"
    if errors is not None and (is_open := np.isinf(errors.stderr) | errors.is_unsettled).any():
        parts = zip(parameters.slots, parameters.split(is_open), strict=True)
        names = ", ".join(slot.name or "the model" for slot, part in parts if part.any())
        return (
            f"the data do not determine {names}. A parameter may be redundant, or at the end of "
            "its range"
        )
    return "it stalled on a slope. The loss may be rough there, or its optimum infinitely far"


def warn_of(cause: str) -> None:
    warnings.warn(f"The fit did not converge: {cause}", RuntimeWarning, stacklevel=_depth())


def _depth() -> int:
    """The stack level of the user's call, seen from this function's caller."""
    level, frame = 0, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("kedict_jax."):
        level, frame = level + 1, frame.f_back
    return level


def _zero_like(leaf: object, dtype: np.dtype) -> object:
    is_float = is_float_array(leaf) or isinstance(leaf, float)
    return np.zeros(getattr(leaf, "shape", ()), dtype) if is_float else leaf

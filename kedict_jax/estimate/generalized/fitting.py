"""Robust generalised linear models, with no start and no model to write."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from kedict_jax.core.arrays import default_key
from kedict_jax.core.tables import Tabular
from kedict_jax.core.types import ArrayLike
from kedict_jax.estimate.conclusion import Judgement, judge, likely_cause, warn_of
from kedict_jax.estimate.descent import descend
from kedict_jax.estimate.generalized.counts import is_separated
from kedict_jax.estimate.generalized.criterion import LENGTHSCALE, FamilyMMD
from kedict_jax.estimate.generalized.design import Design, standardise, whitening
from kedict_jax.estimate.generalized.families import FAMILIES, ResponseFamily, family_named
from kedict_jax.estimate.generalized.observations import Observations, observe
from kedict_jax.estimate.generalized.pilots import Pilot
from kedict_jax.estimate.generalized.result import Details, GLMFit
from kedict_jax.estimate.problem import VERDICT, Options, Problem
from kedict_jax.estimate.rows import Rows
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.measures.empirical import Empirical
from kedict_jax.runtime.padding import LINEAR, padded
from kedict_jax.runtime.precision import hosted
from kedict_jax.runtime.progress import search_bar
from kedict_jax.runtime.staging import nans_allowed
from kedict_jax.runtime.tracing import is_traced


@dataclass(frozen=True)
class Refinement:
    """The search from the pilot fit. Lengths are in spreads of its residuals."""

    out_of_reach: float = 40  # there the kernel is zero
    explained: float = 3  # beyond it a row has little pull, and so little leverage
    least_weight: float = 1e-3  # of a row in the whitening, so that every direction has a unit


REFINEMENT = Refinement()


class Solution(NamedTuple):
    """Coefficients of the design matrix, and the errors of those that the user sees."""

    coefficients: np.ndarray
    covariance: np.ndarray
    entry_dof: np.ndarray
    log_dispersion: float
    log_dispersion_error: float
    share: float  # of all rows, which the model explains
    dof: float
    doubt: str | None  # why it has not converged


def glm(
    x: Tabular,
    y: Tabular,
    family: str = "gaussian",
    *,
    trials: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    missing: str = "raise",
    contaminated: bool = True,
    max_steps: int = 1000,
    progress: bool = False,
) -> GLMFit:
    """Fit a generalised linear model with an intercept, by minimum MMD.

    Outliers in y and in x have little influence, and no result depends on origins or units. The
    data are prepared on the host in float64, so this function cannot be traced: under `jit`, use
    `regression`.

    Args:
        x: The covariates: an array of shape (n,) or (n, d), a data frame, or a dict of columns.
            A text or categorical column gets a coefficient for each level but the first.
        y: The n responses. One outside the family's support counts as an outlier.
        family: "gaussian" (identity link); "logistic", "binomial" or "beta" (logit link);
            "poisson", "gamma" or "exponential" (log link). For "logistic", y has any two labels,
            and the later counts as 1: in the order of an ordered categorical, or else sorted.
        trials: For "binomial", the trials of which y counts the successes: one number, or n.
        offset: A known term of the link, such as the log of an exposure: one number, or n.
        weights: One for each row, none negative. They are sampling weights, so only their ratios
            matter, and a row of weight 0 is left out.
        missing: "raise", or "drop" to leave out each row in which any argument lacks a value.
        contaminated: Whether to fit the share of the rows that the model explains, so that
            outliers do not inflate the dispersion.
        max_steps: The most steps of a search.
        progress: Whether to show a progress bar.

    Returns:
        The fit. If its optimum is not established, `converged` is false and a warning says why.

    Raises:
        ValueError: If a value is missing, a column is constant or collinear with others, y is
            constant or mostly outside the family's support, the rows are too few, or pandas
            objects differ in their indexes.

    Examples:
        >>> result = estimate.glm({"dose": [1, 2, 3, 4, 5, 6]}, [2.1, 3.9, 6.0, 8.1, 9.9, 99])
        >>> print(f"{result.coefficients['dose']:.1f}")
        2.0
    """
    if is_traced((x, y, trials, offset, weights)):
        raise TypeError("glm needs concrete data: under jit, vmap or grad use estimate.regression")
    kind = family_named(family, trials)
    data = observe(kind, x, y, missing, trials=trials, offset=offset, weights=weights)
    design = standardise(data.covariates, data.names, data.offset)
    pilot = kind.pilot(design, data.response)
    fits_share = contaminated and kind.has_far_responses
    options = Options.of(max_steps=max_steps, progress=progress, contaminated=fits_share)
    solution = _refine(kind, design, pilot, data.weights, options)

    doubt = solution.doubt
    if kind.is_discrete and is_separated(design, data.response, solution.coefficients):
        doubt = "the covariates separate the responses, so the best coefficients are infinite"
    elif contaminated and solution.share < VERDICT.least_share:
        doubt = f"the model explains only {solution.share:.0%} of the data"
    if doubt:
        warn_of(doubt)
    return _in_user_units(family, data, design, pilot, solution._replace(doubt=doubt), contaminated)


def _refine(
    kind: ResponseFamily, design: Design, pilot: Pilot, weights: np.ndarray, options: Options
) -> Solution:
    """Minimise the MMD over moves from the pilot, in units of the residuals' spread."""
    # The other rows, and the covariates of a saturated row, have no effect but might overflow.
    near = abs(pilot.residuals) <= REFINEMENT.out_of_reach * pilot.spread
    closeness = np.exp(-((pilot.residuals[near] / (REFINEMENT.explained * pilot.spread)) ** 4))
    information = (pilot.slopes[near] / pilot.spread) ** 2 * closeness
    matrix = np.where(pilot.slopes[:, None] > 0, design.matrix, 0)[near]
    information += REFINEMENT.least_weight * np.median(information[information > 0])
    basis, constants = whitening(matrix, information), [column[near] for column in pilot.constants]
    covariates = np.column_stack([information**0.5, *constants, matrix @ basis])
    start, count = {"coefficients": np.zeros(len(basis))}, len(basis)
    if pilot.log_dispersion is not None:
        start["log_dispersion"] = np.array(pilot.log_dispersion)
    contrasts = np.eye(count + len(start) - 1)
    contrasts[:count, :count] = pilot.unit * design.basis @ basis
    contrasts[0] -= design.centre @ contrasts[1:count]

    shares, dtype = weights[near] / weights[near].max(), jax.dtypes.canonicalize_dtype(float)
    start, covariates, *sample = hosted(
        (start, covariates, pilot.responses[near], shares / shares.sum()), dtype
    )
    criterion = FamilyMMD(
        kind.law, kind.shapes, 0.5 / kind.variance_power if kind.dispersion else 0.0
    )
    rows, kernel = Rows.of(Empirical(*sample), covariates), ExpQuad(LENGTHSCALE * pilot.spread)
    judged = _minimise(criterion, start, rows, kernel, options, contrasts)

    values, errors = np.asarray(judged.outcome.values, float), judged.errors
    assert errors is not None and errors.entry_dof is not None and errors.dof is not None
    share = 1.0 if judged.share is None else float(judged.share)
    is_open = np.isinf(errors.stderr[:count])
    # The dispersion of an exact fit runs to zero, which leaves the coefficients in no doubt.
    counts = np.arange(len(values)) < count
    stderr, is_unsettled = np.where(counts, errors.stderr, 0), counts & errors.is_unsettled
    judged = judged._replace(errors=errors._replace(stderr=stderr, is_unsettled=is_unsettled))
    # As in least squares, each coefficient takes one row's worth of the residuals' variance.
    inliers = share * near.sum()
    lost = np.log(inliers / max(inliers - count, 1))
    return Solution(
        pilot.coefficients + basis @ values[:count],
        np.where(is_open[:, None] | is_open[None], np.nan, errors.covariance[:count, :count]),
        np.asarray(errors.entry_dof[:count]),
        float(values[-1] + kind.variance_power * lost) if kind.dispersion else np.nan,
        float(errors.stderr[-1]) if kind.dispersion else np.nan,
        min(float(share * weights[near].sum()), 1.0),
        float(errors.dof),
        None if judged.converged else likely_cause(judged),
    )


@padded(LINEAR, "rows")
def _minimise(
    criterion: FamilyMMD,
    start: dict[str, np.ndarray],
    rows: Rows,
    kernel: ExpQuad,
    options: Options,
    contrasts: np.ndarray,
) -> Judgement:
    given = options.parameters(start)
    problem = Problem.of(criterion, given, kernel, rows, default_key(None), options)
    with nans_allowed(), search_bar(options.settings.progress, options.settings.total_steps):
        outcome = problem.checked_for_overlap(descend(problem, is_final=np.True_))
    return judge(problem, outcome, contrasts)


def _in_user_units(
    family: str,
    data: Observations,
    design: Design,
    pilot: Pilot,
    solution: Solution,
    contaminated: bool,
) -> GLMFit:
    level, *slopes = (pilot.unit * design.basis @ solution.coefficients).tolist()
    level += pilot.origin
    errors = np.nan_to_num(np.sqrt(abs(solution.covariance.diagonal())), nan=np.inf, posinf=np.inf)
    names, dispersion = ["intercept", *data.names], FAMILIES[family].dispersion
    return GLMFit(
        family,
        dict(zip(names, [float(level - design.centre @ slopes), *slopes], strict=True)),
        dict(zip(names, errors.tolist(), strict=True)),
        solution.covariance,
        {dispersion: float(pilot.unit * np.exp(solution.log_dispersion))} if dispersion else {},
        solution.share if contaminated else None,
        solution.doubt is None,
        data.response.classes,
        Details(
            design.centre,
            float(level),
            solution.log_dispersion_error,
            data.rows,
            data.rows - len(data.weights),
            solution.dof,
            dict(zip(names, solution.entry_dof.tolist(), strict=True)),
            data.terms,
            bool(data.offset.any()),
            data.incomplete,
        ),
    )

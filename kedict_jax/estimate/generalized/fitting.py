"""Robust generalised linear models, with no start and no model to write."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from kedict_jax.core.arrays import default_key
from kedict_jax.core.fields import static
from kedict_jax.core.types import ArrayLike
from kedict_jax.estimate.conditional import regress
from kedict_jax.estimate.criteria import ConditionalMMD
from kedict_jax.estimate.generalized.columns import Tabular, check_same_index, read_covariates
from kedict_jax.estimate.generalized.counts import is_separated
from kedict_jax.estimate.generalized.design import Design, standardise, whitening
from kedict_jax.estimate.generalized.families import FAMILIES, ResponseFamily, family_named
from kedict_jax.estimate.generalized.laws import Model
from kedict_jax.estimate.generalized.pilots import Pilot
from kedict_jax.estimate.generalized.responses import Response
from kedict_jax.estimate.generalized.result import Details, GLMFit
from kedict_jax.estimate.problem import Options
from kedict_jax.estimate.rows import Rows
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.runtime.precision import hosted
from kedict_jax.runtime.tracing import is_traced


@dataclass(frozen=True)
class Refinement:
    """The search from the pilot fit. Lengths are in spreads of its residuals."""

    lengthscale: float = 1.5  # 92% efficiency under Gaussian noise
    out_of_reach: float = 40  # there the kernel is zero
    least_weight: float = 1e-3  # of a row in the whitening, so that every direction has a unit


REFINEMENT = Refinement()


class FamilyMMD(ConditionalMMD):
    """Its law is the library's own, and so need not be traced at each call."""

    conditional: Callable[[Model, Array], Measure] = static()


class Solution(NamedTuple):
    """Coefficients of the design matrix, and the number of `inliers` that they explain."""

    coefficients: np.ndarray
    covariance: np.ndarray
    log_dispersion: float
    log_dispersion_error: float
    inliers: float | None
    dof: float
    converged: bool


def glm(
    x: Tabular,
    y: ArrayLike,
    family: str = "gaussian",
    *,
    trials: ArrayLike | None = None,
    contaminated: bool = True,
    max_steps: int = 1000,
    progress: bool = False,
) -> GLMFit:
    """Fit a generalised linear model with an intercept, by minimum MMD.

    Outliers in y and in x have little influence, and no result depends on origins or units. The
    data are prepared on the host in float64, so this function cannot be traced: under `jit`, use
    `regression`.

    Args:
        x: The covariates: an array of shape (n,) or (n, d), a DataFrame, or a dict of columns.
        y: The n responses. One outside the family's support counts as an outlier.
        family: "gaussian" (identity link); "logistic", "binomial" or "beta" (logit link);
            "poisson", "gamma" or "exponential" (log link). For "logistic", y has any two labels,
            and the later in sorted order counts as 1.
        trials: For "binomial", the trials of which y counts the successes: one number, or n.
        contaminated: Whether to fit the share of the rows that the model explains, so that
            outliers do not inflate the dispersion.
        max_steps: The most steps of a search.
        progress: Whether to show a progress bar.

    Returns:
        The fit. If its optimum is not established, `converged` is false and a warning says why.

    Raises:
        ValueError: If a value is missing, a column is constant or collinear with others, y is
            constant or mostly outside the family's support, or the rows are too few.

    Examples:
        >>> result = estimate.glm({"dose": [1, 2, 3, 4, 5, 6]}, [2.1, 3.9, 6.0, 8.1, 9.9, 99])
        >>> print(f"{result.coefficients['dose']:.1f}")
        2.0
    """
    if is_traced((x, y, trials)):
        raise TypeError("glm needs concrete data: under jit, vmap or grad use estimate.regression")
    kind = family_named(family, trials)
    check_same_index(x=x, y=y, trials=trials)
    covariates, names = read_covariates(x)
    response = kind.read(y, trials, len(covariates))
    design, usable = standardise(covariates[response.is_supported], names), response.supported()

    pilot = kind.pilot(design, usable)
    fits_share = contaminated and kind.has_far_responses
    options = Options.of(max_steps=max_steps, progress=progress, contaminated=fits_share)
    solution = _refine(kind, design, pilot, options)
    if not contaminated:
        solution = solution._replace(inliers=None)
    doubt = None
    if kind.is_discrete and is_separated(design.matrix, usable, solution.coefficients):
        doubt = "the covariates separate the responses, so the best coefficients are infinite"
    elif solution.converged and solution.inliers and solution.inliers < len(covariates) / 2:
        doubt = f"the model explains only {solution.inliers / len(covariates):.0%} of the data"
    if doubt:
        warnings.warn(f"The fit did not converge: {doubt}", RuntimeWarning, stacklevel=2)
        solution = solution._replace(converged=False)
    return _in_user_units(family, names, design, pilot, solution, response)


def _refine(kind: ResponseFamily, design: Design, pilot: Pilot, options: Options) -> Solution:
    """Minimise the MMD over moves from the pilot, in units of the residuals' spread."""
    # The other rows, and the covariates of a saturated row, have no effect but might overflow.
    near = abs(pilot.residuals) <= REFINEMENT.out_of_reach * pilot.spread
    closeness = np.exp(-((pilot.residuals[near] / pilot.spread) ** 2) / 8)
    weights = (pilot.slopes[near] / pilot.spread) ** 2 * closeness
    matrix = np.where(pilot.slopes[:, None] > 0, design.matrix, 0)[near]
    floor = REFINEMENT.least_weight * np.median(weights[weights > 0])
    basis = whitening(matrix, weights + floor)
    rows = np.column_stack([*(column[near] for column in pilot.constants), matrix @ basis])
    start = {"coefficients": np.zeros(len(basis))}
    if pilot.log_dispersion is not None:
        start["log_dispersion"] = np.array(pilot.log_dispersion)

    dtype = jax.dtypes.canonicalize_dtype(float)
    start, rows, responses = hosted((start, rows, pilot.responses[near]), dtype)
    data, kernel = (
        Rows.of(Empirical(responses), rows),
        ExpQuad(REFINEMENT.lengthscale * pilot.spread),
    )
    found = regress(
        FamilyMMD(kind.law), start, data, kernel, default_key(None), options, trims=False
    )

    model, errors = jax.tree.map(lambda leaf: np.asarray(leaf, float), (found.model, found.stderr))
    covariance = basis @ np.asarray(found.covariance, float)[: len(basis), : len(basis)] @ basis.T
    is_determined = np.isfinite(errors["coefficients"]).all()
    inliers = len(rows) * (1.0 if found.inlier_share is None else float(found.inlier_share))
    # As in least squares, each coefficient takes one row's worth of the residuals' variance.
    lost = np.log(inliers / max(inliers - len(basis), 1))
    return Solution(
        pilot.coefficients + basis @ model["coefficients"],
        covariance if is_determined else np.full_like(covariance, np.nan),
        float(model.get("log_dispersion", np.nan) + kind.variance_power * lost),
        float(errors.get("log_dispersion", np.nan)),
        inliers,
        float(np.asarray(found.dof)),
        bool(found.converged),
    )


def _in_user_units(
    family: str, names: list[str], design: Design, pilot: Pilot, solution: Solution, y: Response
) -> GLMFit:
    centred = pilot.unit * design.basis
    level, *slopes = (centred @ solution.coefficients).tolist()
    level += pilot.origin
    jacobian = np.vstack([np.r_[1, -design.centre] @ centred, centred[1:]])
    covariance = jacobian @ solution.covariance @ jacobian.T
    errors = np.nan_to_num(np.sqrt(abs(covariance.diagonal())), nan=np.inf, posinf=np.inf)
    names, count = ["intercept", *names], len(y.values)
    dispersion = FAMILIES[family].dispersion
    return GLMFit(
        family,
        dict(zip(names, [float(level - design.centre @ slopes), *slopes], strict=True)),
        dict(zip(names, errors.tolist(), strict=True)),
        covariance,
        {dispersion: float(pilot.unit * np.exp(solution.log_dispersion))} if dispersion else {},
        None if solution.inliers is None else solution.inliers / count,
        solution.converged,
        y.classes,
        Details(
            design.centre,
            float(level),
            solution.log_dispersion_error,
            count,
            int(count - y.is_supported.sum()),
            solution.dof,
        ),
    )

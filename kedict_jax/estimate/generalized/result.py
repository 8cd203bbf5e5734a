"""What `glm` returns."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kedict_jax.core.summary import Summary, interval_headings
from kedict_jax.core.tables import Tabular, check_same_index
from kedict_jax.estimate.generalized.columns import (
    Term,
    finite_numbers,
    match_covariates,
    read_vector,
)
from kedict_jax.estimate.generalized.families import FAMILIES, INVERSE_LINKS
from kedict_jax.special.student import student_half_width


class Details(NamedTuple):
    """`level` is the link at the covariates' `centre`, where it suffers no cancellation."""

    centre: np.ndarray
    level: float
    log_dispersion_error: float
    rows: int
    unsupported: int
    dof: float
    # An older pickle lacks the rest.
    entry_dof: dict[str, float] | None = None
    terms: tuple[Term, ...] | None = None
    has_offset: bool = False
    incomplete: int = 0


@dataclass(frozen=True, eq=False)
class GLMFit:
    """A fitted generalised linear model, in the user's units and in float64.

    Attributes:
        family: The family's name.
        coefficients: By name: "intercept", then the columns' names, or "x0", "x1", ... A text
            or categorical column has "column[level]" for each level but the first.
        stderr: Their sandwich standard errors, corrected for leverage, under the same names.
        covariance: Their covariance matrix, in the same order.
        dispersion: By family, the gaussian "std", the gamma "shape" or the beta "precision".
        inlier_share: The share of the rows that the model explains, or None after
            `contaminated=False`.
        converged: Whether the optimum is established.
        classes: In the logistic family, the labels that count as 0 and 1; otherwise None.

    Examples:
        >>> result = estimate.glm({"dose": [1, 2, 3, 4, 5, 6]}, [2.1, 3.9, 6.0, 8.1, 9.9, 99])
        >>> print(list(result.coefficients), list(result.dispersion))
        ['intercept', 'dose'] ['std']
    """

    family: str
    coefficients: dict[str, float]
    stderr: dict[str, float]
    covariance: np.ndarray = field(repr=False)
    dispersion: dict[str, float]
    inlier_share: float | None
    converged: bool
    classes: tuple[Hashable, Hashable] | None = field(repr=False)
    _details: Details = field(repr=False)

    def predict(self, x: Tabular, offset: Tabular = None) -> np.ndarray:
        """The mean response of an inlier; for logistic and binomial, the probability of a success.

        Args:
            x: New covariates. Named columns are matched by name, and others among them are
                ignored. An array's are matched by position.
            offset: Added to the link: one number, or n. If the fit had an offset and this is left
                out, it is 0, with a warning.

        Returns:
            A float64 array of shape (n,).

        Raises:
            ValueError: If a column is absent, a value is missing, or a level is new to the fit.

        Examples:
            >>> result = estimate.glm([1, 2, 3, 4, 5, 6], [2.1, 3.9, 6.0, 8.1, 9.9, 99])
            >>> print(result.predict([6, 7]).round())
            [12. 14.]
        """
        check_same_index(x=x, offset=offset)
        details, (_, *slopes) = self._details, self.coefficients.values()
        link = details.level + (match_covariates(x, self.terms) - details.centre) @ slopes
        if offset is not None:
            link += finite_numbers(read_vector(offset, "offset", len(link), may_be_scalar=True))
        elif details.has_offset:
            message = "The fit had an offset, and this prediction has none. Pass one, or offset=0"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return INVERSE_LINKS[FAMILIES[self.family].link](link)

    @property
    def terms(self) -> tuple[Term, ...]:
        """For each column of x, its name and its levels, or None if it holds numbers."""
        return self._details.terms or tuple(map(Term, list(self.coefficients)[1:]))

    def interval(self, level: float = 0.95) -> tuple[dict[str, float], dict[str, float]]:
        """The confidence interval of each coefficient, from Student's t.

        Each has its own degrees of freedom, which are few for the effect of a small group.

        Args:
            level: The confidence level.

        Returns:
            The lower and upper ends, each by name.

        Raises:
            ValueError: Unless 0 < level < 1.

        Examples:
            >>> result = estimate.glm([1, 2, 3, 4, 5, 6], [2.1, 3.9, 6.0, 8.1, 9.9, 99])
            >>> lower, upper = result.interval()
            >>> print(lower["x0"] < 2 < upper["x0"])
            True
        """
        halves = {name: self._quantile(level, name) * error for name, error in self.stderr.items()}
        return (
            {name: value - halves[name] for name, value in self.coefficients.items()},
            {name: value + halves[name] for name, value in self.coefficients.items()},
        )

    def summary(self, level: float = 0.95) -> Summary:
        """A table of the estimates, their standard errors and their intervals.

        Args:
            level: The confidence level.

        Returns:
            A table that prints in a terminal and in a notebook.

        Raises:
            ValueError: Unless 0 < level < 1.

        Examples:
            >>> result = estimate.glm([1, 2, 3, 4, 5, 6], [2.1, 3.9, 6.0, 8.1, 9.9, 99])
            >>> [row[0] for row in result.summary().rows]
            ['intercept', 'x0', 'std']
        """
        columns = self.coefficients, self.stderr, *self.interval(level)
        rows = [[name, *(column[name] for column in columns)] for name in self.coefficients]
        for name, value in self.dispersion.items():
            error = self._details.log_dispersion_error
            with np.errstate(over="ignore"):
                factor = np.exp(self._quantile(level) * error)
            rows.append([name, value, value * error, value / factor, value * factor])
        title = f"Robust {self.family} regression, {FAMILIES[self.family].link} link"
        headings = ["name", "estimate", "stderr", *interval_headings(level)]
        return Summary(title, headings, rows, self._notes())

    def _quantile(self, level: float, name: str = "") -> float:
        dof = (self._details.entry_dof or {}).get(name, self._details.dof)
        return float(student_half_width(level, dof))

    def _notes(self) -> list[str]:
        notes = [f"n = {self._details.rows}"]
        if self.inlier_share is not None:
            notes[0] += f", of which the model explains {self.inlier_share:.0%}"
        if self._details.incomplete:
            notes.append(f"Incomplete rows left out: {self._details.incomplete}")
        for column, levels in self.terms:
            if levels is not None:
                notes.append(f"The levels of {column} are compared with {levels[0]!r}")
        if self._details.unsupported:
            notes.append(f"Rows outside the family's support: {self._details.unsupported}")
        if self.classes is not None:
            notes.append(f"The odds are of {self.classes[1]!r} against {self.classes[0]!r}")
        if not self.converged:
            notes.append("The fit did not converge: do not rely on these numbers")
        return notes

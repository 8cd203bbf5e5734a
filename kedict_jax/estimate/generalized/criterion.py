"""The loss of a family, whose metric has a closed form."""

from collections.abc import Callable
from typing import Self

import numpy as np
from jax import Array

from kedict_jax.core.fields import static
from kedict_jax.estimate.criteria import ConditionalMMD
from kedict_jax.estimate.generalized.laws import Model
from kedict_jax.estimate.geometry import gaussian_metric
from kedict_jax.estimate.problem import Metric, Problem
from kedict_jax.measures.base import Measure
from kedict_jax.runtime.types import Num

LENGTHSCALE = 1.5  # in spreads of the residuals: 92% efficiency under Gaussian noise


class FamilyMMD(ConditionalMMD):
    """Its law is the library's own, and so need not be traced at each call.

    A row starts with its speed: the spreads that its law moves for a unit of the link. The log of
    the spread changes at the rate `widening` with the log of the dispersion.
    """

    conditional: Callable[[Model, Array], Measure] = static()
    widening: float = static()

    most_coordinates = 1024

    def measure(self, model: Model, covariate: Array, response: Array) -> Measure:
        return super().measure(model, covariate[1:], response)

    def metric(self, problem: Problem[Self], factors: Num | None, counts_all: bool) -> Metric:
        """That of a Gaussian, which each law nearly is on its scale. It compiles nothing."""
        rows, basis = np.asarray(problem.rows.covariates), np.asarray(problem.parameters.basis)
        weights = np.asarray(problem.rows.shares() * (1 if factors is None else factors))
        count = len(problem.parameters.model["coefficients"])
        size, of_mean, of_scale = map(float, gaussian_metric(LENGTHSCALE, 1.0))
        moves = rows[:, :1] * (rows[:, -count:] @ basis[:count])
        widens = self.widening * basis[count:]
        scales = weights.sum() * widens.T @ widens
        total = of_mean * (moves.T * weights) @ moves + of_scale * scales
        each = of_mean * moves**2 + of_scale * (widens**2).sum(axis=0)
        return Metric(total, scales, size * weights.sum(), each)

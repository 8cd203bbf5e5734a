"""The losses: of one measure against all rows, or of each response against its own measure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.compiled import compiled
from kedict_jax.core.fields import static
from kedict_jax.core.pytree import owners
from kedict_jax.embeddings.means import batch_mean
from kedict_jax.embeddings.registry import lookup_double_mean, lookup_mean
from kedict_jax.estimate.lengthscale import (
    column_ranges,
    lengthscale_from,
)
from kedict_jax.estimate.problem import Criterion, Problem, Terms
from kedict_jax.estimate.relocation import draws_at
from kedict_jax.estimate.rows import Table
from kedict_jax.estimate.sensitivity import field_slopes, stacked_slopes
from kedict_jax.kernels.base import Kernel, check_kernel
from kedict_jax.kernels.lengths import shortest_length
from kedict_jax.kernels.stein import Stein
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.numerical import checked_measure, discretize, probe
from kedict_jax.measures.simulator import Simulator
from kedict_jax.optimize.parameters import Parameters
from kedict_jax.runtime.staging import (
    to_host,
)
from kedict_jax.runtime.types import Num, Tree
from kedict_jax.special.cube_points import numbered_keys


@dataclass(frozen=True)
class Sampling:
    """How many draws or rows stand for all of them."""

    simulations_for_errors: int = 2048  # so that their noise is small beside that of the data
    simulated_batch: int = 512  # rows in a step, each of which meets every simulated draw
    rows_for_slopes: int = 511  # a preconditioner need only be rough
    rows_for_gaps: int = 1023  # their typical residual sets the default lengthscale
    band: float = 0.2  # the central share of those; one median residual has an erratic slope


SAMPLING = Sampling()


class MeasureCriterion(Criterion):
    """Compares all rows with one measure: the model itself, or `build(model)`."""

    build: Callable[[Tree], MeasureLike] | None

    def measure(self, model: Tree) -> Measure:
        if self.build is None:
            return checked_measure(model, "model")
        return checked_measure(self.build(model), "build(model)")

    def is_preconditioned(self, model: Tree) -> bool:
        return self.build is not None or any(isinstance(P, Simulator) for _, P in owners(model))

    def slopes(self, problem: Problem[Self]) -> Num:
        parameters = problem.parameters
        draws = draws_at(self, parameters, parameters.origin, problem.key)
        return stacked_slopes(draws.relative_slopes())


class ExactMMD(MeasureCriterion):
    def terms(self, k: Kernel, model: Tree, table: Table, key: Array | None) -> Terms:
        P = self.measure(model)
        return Terms(lookup_double_mean(k, P, P), batch_mean(k, P, table.points))


class SimulatedMMD(MeasureCriterion):
    """Unbiased, from `simulations` draws. Standard errors take many more, from `key`."""

    simulations: int = static()
    key: Array

    is_random = True

    def terms(self, k: Kernel, model: Tree, table: Table, key: Array | None) -> Terms:
        count = max(self.simulations, SAMPLING.simulations_for_errors if key is None else 0)
        draws = discretize(
            self.measure(model), count, "monte-carlo", self.key if key is None else key
        )
        x, w = draws.atoms()
        diagonal = jnp.sum(w * w * jax.vmap(k)(x, x))
        repulsion = (lookup_double_mean(k, draws, draws) - diagonal) * count / (count - 1)
        return Terms(repulsion, lookup_mean(k, draws, table.points))


class KSD(MeasureCriterion):
    """The target's own terms vanish, which leaves each row's mean over the `sample`."""

    sample: Empirical

    degree = 2

    def terms(self, k: Kernel, model: Tree, table: Table, key: Array | None) -> Terms:
        values = lookup_mean(Stein(k, self.measure(model)), self.sample, table.points)
        return Terms(values, jnp.zeros_like(values))


class ConditionalMMD(Criterion):
    """Compares each response with the measure `conditional(model, covariate)`."""

    conditional: Callable[[Tree, Array], MeasureLike]

    def measure(self, model: Tree, covariate: Array, response: Array) -> Measure:
        P = checked_measure(self.conditional(model, covariate), "conditional(model, x)")
        if P.event_size != len(response):
            raise ValueError(
                f"a row of y has {len(response)} entries, but a point of conditional(model, x) has "
                f"shape {P.event_shape}"
            )
        return P

    def terms(self, k: Kernel, model: Tree, table: Table, key: Array | None) -> Terms:
        def of_row(covariate: Array, response: Array) -> Terms:
            P = self.measure(model, covariate, response)
            check_kernel(k, P.event_size)
            return Terms(lookup_double_mean(k, P, P), lookup_mean(k, P, response[None])[0])

        return jax.vmap(of_row)(*table)

    def is_preconditioned(self, model: Tree) -> bool:
        return True

    def slopes(self, problem: Problem[Self]) -> Num:
        length = shortest_length(problem.kernel)
        length = problem.dtype.type(1) if length is None else length
        table = problem.rows.subsample(problem.key, SAMPLING.rows_for_slopes)
        return stacked_slopes(to_host(_slopes(self, problem.parameters, table, length), np.inf))


@compiled
def _slopes(
    criterion: ConditionalMMD, parameters: Parameters, table: Table, length: Array
) -> Array:
    def of_row(*row: Array) -> Array:
        return field_slopes(lambda model: criterion.measure(model, *row), parameters, length)

    return jax.vmap(of_row)(*table)


@compiled
def _residuals(criterion: ConditionalMMD, model: Tree, table: Table, key: Array) -> Array:
    """Gaps between responses and draws from their measures."""

    def residual(covariate: Array, response: Array, key: Array) -> Array:
        return response - probe(criterion.measure(model, covariate, response), key, 1)[0]

    return jax.vmap(residual)(*table, numbered_keys(key, len(table.points)))


def typical_gap(problem: Problem[ConditionalMMD], model: Tree) -> Num:
    """The default lengthscale of a regression, at this model."""
    table = problem.rows.subsample(problem.key, SAMPLING.rows_for_gaps)
    gaps = to_host(_residuals(problem.criterion, model, table, problem.key), np.inf)
    return lengthscale_from(gaps, column_ranges(problem.rows.sample), SAMPLING.band)

"""The losses: of one measure against all rows, or of each response against its own measure."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import default_key
from kedict_jax.core.compiled import compiled
from kedict_jax.core.errors import NoClosedForm
from kedict_jax.core.fields import static
from kedict_jax.core.pytree import owners
from kedict_jax.embeddings.means import batch_mean
from kedict_jax.embeddings.registry import lookup_double_mean, lookup_mean
from kedict_jax.estimate.geometry import (
    Slopes,
    directions_of,
    gaussian_slopes,
    log_scales,
    slopes_along,
)
from kedict_jax.estimate.lengthscale import column_ranges, lengthscale_from
from kedict_jax.estimate.problem import Criterion, Metric, Problem, Terms
from kedict_jax.estimate.rows import CHUNK_ENTRIES, Rows, Table
from kedict_jax.kernels.base import Kernel, check_kernel
from kedict_jax.kernels.lengths import lengths
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.kernels.stein import Stein
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures import Gaussian, Laplace, Mixture, TruncatedGaussian, VonMises
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.discrete import Discrete
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.numerical import checked_measure, discretize, probe
from kedict_jax.measures.simulator import Simulator
from kedict_jax.optimize.parameters import Parameters
from kedict_jax.runtime.chunks import even_size, in_chunks, joined
from kedict_jax.runtime.staging import to_host
from kedict_jax.runtime.types import Num, Tree
from kedict_jax.special.cube_points import numbered_keys
from kedict_jax.special.order_statistics import mean_absolute_deviation


@dataclass(frozen=True)
class Sampling:
    """How many draws or rows stand for all of them."""

    simulations_for_errors: int = 2048  # so that their noise is small beside that of the data
    simulated_batch: int = 512  # rows in a step, each of which meets every simulated draw
    simulations_for_metric: int = 256  # it need only be rough
    probes_for_metric: int = 32  # the same, for a law that each row may have
    rows_for_gaps: int = 1023  # their typical residual sets the default lengthscale
    band: float = 0.2  # the central share of those; one median residual has an erratic slope
    explained: float = 0.01  # attraction over repulsion: a row with less has no say in the fit


SAMPLING = Sampling()


# These have a formula for K_PP alone. K_PQ would take an adaptive rule for each row.
_WITHOUT_PAIR_FORMULA = (Laplace, TruncatedGaussian, VonMises)


def _rough_product(k: Kernel, P: Measure, Q: Measure) -> Array:
    """K_PQ for the metric. Without a formula, the same few points of each law stand for it."""
    if not any(isinstance(node, _WITHOUT_PAIR_FORMULA) for _, node in owners(P)):
        with contextlib.suppress(NoClosedForm):
            return lookup_double_mean(k, P, Q)

    def coarse(law: Measure) -> Measure:
        if isinstance(law, Mixture):  # a draw has no derivative in the weights
            return law.replace(components=[coarse(part) for part in law.components])
        if isinstance(law, Discrete):
            return law
        return Empirical(probe(law, default_key(None), SAMPLING.probes_for_metric))

    return lookup_double_mean(k, coarse(P), coarse(Q))


class MeasureCriterion(Criterion):
    """Compares all rows with one measure: the model itself, or `build(model)`."""

    build: Callable[[Tree], MeasureLike] | None

    def measure(self, model: Tree) -> Measure:
        if self.build is None:
            return checked_measure(model, "model")
        return checked_measure(self.build(model), "build(model)")

    def has_own_units(self, model: Tree) -> bool:
        return self.build is None and not any(isinstance(P, Simulator) for _, P in owners(model))

    def pair(self, k: Kernel, model: Tree, other: Tree, rows: Rows) -> tuple[Array, Array]:
        """The inner product whose norm is the loss, and the log scales of the second measure."""
        P, Q = self.measure(model), self.measure(other)
        return _rough_product(k, P, Q), log_scales(Q)

    def metric(self, problem: Problem[Self], factors: Num | None, counts_all: bool) -> Metric:
        return _measure_metric(self, problem.parameters, problem.kernel, problem.rows)


@compiled
def _measure_metric(
    criterion: MeasureCriterion, parameters: Parameters, k: Kernel, rows: Rows
) -> Metric:
    directions = directions_of(parameters)
    found = slopes_along(directions, parameters, lambda a, b: criterion.pair(k, a, b, rows))
    total = matmul(found.mixed, directions)
    return Metric(total, matmul(found.scales, found.scales.T), found.size, total[:0])


class ExactMMD(MeasureCriterion):
    def terms(self, k: Kernel, model: Tree, table: Table, key: Array | None) -> Terms:
        P = self.measure(model)
        return Terms(lookup_double_mean(k, P, P), batch_mean(k, P, table.points))


class SimulatedMMD(MeasureCriterion):
    """Unbiased, from `simulations` draws. Standard errors take many more, from `key`."""

    simulations: int = static()
    key: Array

    @property
    def draws(self) -> int:
        return self.simulations

    def pair(self, k: Kernel, model: Tree, other: Tree, rows: Rows) -> tuple[Array, Array]:
        count = SAMPLING.simulations_for_metric
        P, Q = (discretize(self.measure(m), count, "monte-carlo", self.key) for m in (model, other))
        return lookup_double_mean(k, P, Q), jnp.log(mean_absolute_deviation(Q.atoms()[0]))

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

    def pair(self, k: Kernel, model: Tree, other: Tree, rows: Rows) -> tuple[Array, Array]:
        """That of the Fisher divergence, which bounds the KSD's and costs O(n)."""
        (points, weights), measures = (
            rows.sample.atoms(),
            [self.measure(model), self.measure(other)],
        )
        first, second = (jax.vmap(Stein(k, P).features)(points)[1] for P in measures)
        heights = weights * jax.vmap(k)(points, points)
        return jnp.sum(heights[:, None] * first * second), log_scales(measures[1])

    def terms(self, k: Kernel, model: Tree, table: Table, key: Array | None) -> Terms:
        values = lookup_mean(Stein(k, self.measure(model)), self.sample, table.points)
        return Terms(values, jnp.zeros_like(values))


class ConditionalMMD(Criterion):
    """Compares each response with the measure `conditional(model, covariate)`."""

    conditional: Callable[[Tree, Array], MeasureLike]

    has_leverage = True
    most_coordinates = 128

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

    def metric(self, problem: Problem[Self], factors: Num | None, counts_all: bool) -> Metric:
        """Far outliers are left out, or their covariates could set the unit of a direction."""
        weights = problem.rows.shares() * (1 if factors is None else factors)
        is_all = np.asarray(counts_all or not lengths(problem.kernel))
        operands = problem.parameters, problem.kernel, problem.rows, weights, is_all
        return _conditional_metric(self, *operands)


@compiled
def _conditional_metric(
    criterion: ConditionalMMD,
    parameters: Parameters,
    k: Kernel,
    rows: Rows,
    weights: Num,
    counts_all: Num,
) -> Metric:
    directions = directions_of(parameters)

    def of_row(covariate: Array, response: Array) -> tuple[Slopes, Array | None]:
        """With the row's attraction, if that comes cheaply."""

        def law(model: Tree) -> Measure:
            return criterion.measure(model, covariate, response)

        def pair(model: Tree, other: Tree) -> tuple[Array, Array]:
            return _rough_product(k, law(model), Q := law(other)), log_scales(Q)

        P = law(parameters.model)
        is_plain = type(k) is ExpQuad and k.matrix is None and P.event_size == 1
        if is_plain and type(P) is Gaussian and P.std is not None:
            return gaussian_slopes(directions, parameters, law, lengths(k)[0], response[0])
        return slopes_along(directions, parameters, pair), None

    def of_chunk(chunk: tuple[Table, Num]) -> Metric:
        table, weights = chunk
        (sizes, mixed, scales), attraction = jax.vmap(of_row)(*table)
        if attraction is None:
            attraction = criterion.row_terms(k, parameters.model, table).attraction
        counts = counts_all | (attraction > SAMPLING.explained * sizes)
        counts = (counts & jnp.isfinite(mixed).all(axis=(1, 2)))[:, None, None]
        mixed, scales = jnp.where(counts, mixed, 0), jnp.where(counts, scales, 0)
        scales = jnp.swapaxes(scales, 0, 1)
        weighted = (scales * weights[None, :, None]).reshape(len(scales), -1)
        return Metric(
            matmul(jnp.sum(weights[:, None, None] * mixed, axis=0), directions),
            matmul(weighted, scales.reshape(len(scales), -1).T),
            jnp.sum(weights * sizes),
            jnp.sum(mixed * directions.T[None], axis=2),
        )

    table, largest = rows.table()[0], max(16 * CHUNK_ENTRIES // directions.size, 8)
    if len(weights) <= largest:
        return of_chunk((table, weights))
    size = even_size(len(weights), largest)
    *sums, each = jax.lax.map(
        of_chunk, (in_chunks(table, size), in_chunks(weights, size, zeros=True))
    )
    total, scales, size_of_all = (part.sum(axis=0) for part in sums)
    return Metric(total, scales, size_of_all, joined(each, len(weights)))


@compiled
def _residuals(criterion: ConditionalMMD, model: Tree, table: Table, key: Array) -> Array:
    """Gaps between responses and draws from their measures."""

    def residual(covariate: Array, response: Array, key: Array) -> Array:
        return response - probe(criterion.measure(model, covariate, response), key, 1)[0]

    return jax.vmap(residual)(*table, numbered_keys(key, len(table.points)))


def typical_gap(problem: Problem[ConditionalMMD], model: Tree, rows: Rows) -> Num:
    """The default lengthscale of a regression, at this model and for the weights of `rows`."""
    table = rows.subsample(problem.key, SAMPLING.rows_for_gaps)
    gaps = to_host(_residuals(problem.criterion, model, table, problem.key), np.inf)
    return lengthscale_from(gaps, column_ranges(problem.rows.sample), SAMPLING.band)

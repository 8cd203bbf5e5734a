"""Where to begin a search, when the given model may not resemble the data."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_point_set
from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import rebuilt
from kedict_jax.estimate.criteria import MeasureCriterion
from kedict_jax.estimate.problem import Problem
from kedict_jax.estimate.relocation import (
    RELOCATION,
    Outline,
    matched,
    relocated,
    separated,
    shaped,
)
from kedict_jax.estimate.resistant import trimmed_fit
from kedict_jax.estimate.rows import Rows, logarithms
from kedict_jax.estimate.shape import has_full_covariance, robust_shape, typical_points
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.lengths import shortest_length
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures import Beta, Gamma, StudentT
from kedict_jax.measures.charts import Chart
from kedict_jax.measures.gaussian import LogNormal
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.numerical import probe
from kedict_jax.optimize.parameters import Parameters, flattened
from kedict_jax.runtime.precision import working_type
from kedict_jax.runtime.staging import cond, detached, namespace, select, to_host
from kedict_jax.runtime.types import Num, Tree
from kedict_jax.special.cube_points import hashed_cube
from kedict_jax.special.order_statistics import median, median_size


@dataclass(frozen=True)
class Starting:
    """When a further start is worth its search."""

    # A model is far from the data if it exceeds one of these.
    far_spreads: float = 2  # its offset or its own spread, in spreads of the data
    far_narrowness: float = 4  # their spread in its own
    far_lengths: float = 3  # its offset or spread in lengthscales, where the kernel has faded
    least_stretch: float = 2  # a kernel that is widened less sees nothing new

    rows: int = 255  # of a regression, which show what is typical of it
    most_covariates: int = 16  # with more, hardly any random subset is free of outliers
    # In `remoteness`: where a row's weight starts to fall, and beyond which it could decide a fit.
    remote_covariate: tuple[float, float] = (1.5, 4.0)
    remote_residual: tuple[float, float] = (3.0, 7.0)


STARTING = Starting()


class Starts(NamedTuple):
    """One row for each: the parameters' values, the kernel's first stretch, and whether to try."""

    values: Num
    stretch: Num
    is_needed: Num


_WITHOUT_QUANTILE_FORMULA = (Beta, Gamma, StudentT)


@compiled
def _model_probes(criterion: MeasureCriterion, model: Tree, key: Array) -> Array:
    P = criterion.measure(model)
    if isinstance(P, _WITHOUT_QUANTILE_FORMULA) and P.event_size == 1:
        levels = hashed_cube(key, RELOCATION.probes, 1, working_type())
        return _rough_quantiles(P.chart(), jnp.asarray(levels))
    return probe(P, key, RELOCATION.probes)


def _rough_quantiles(chart: Chart, levels: Array) -> Array:
    """From a table of the density, which compiles in a tenth of the time of Newton's method."""
    grid = chart.centre + chart.width * np.sinh(np.linspace(-7, 7, 513, dtype=levels.dtype))
    z = jnp.clip(grid, *chart.ends)
    totals = jnp.cumsum(jnp.exp(chart.log_weight((z[1:] + z[:-1]) / 2)) * jnp.diff(z))
    return chart.point(jnp.interp(levels * totals[-1], totals, z[1:]))


def starts_for(problem: Problem[MeasureCriterion], *, widen: bool) -> Starts:
    """The given start if it resembles the data, the model moved onto them, and a last resort.

    That is the given start again, under a kernel that may `widen` enough to see the data.
    """
    criterion, parameters = problem.criterion, problem.parameters
    one, key = problem.dtype.type(1), problem.key
    given = parameters.values.astype(problem.dtype)
    try:
        own = Outline.of(to_host(detached(_model_probes(criterion, parameters.model, key))))
    except NotImplementedError:  # the model cannot be sampled
        return Starts(given[None], one[None], np.ones(1, bool))
    data = Outline.of(points := problem.rows.subsample(key, RELOCATION.probes).points)
    xp = namespace(own.centre, given)

    reach = xp.maximum(abs(own.centre - data.centre), own.spread)
    length = _reach_of(problem.kernel) if widen else None
    widest = one if length is None else (reach / length).max()
    is_off = (reach > STARTING.far_spreads * data.spread).any()
    is_unlike = is_off | (own.ratio_to(data) > STARTING.far_narrowness).any()
    P = criterion.measure(parameters.model)
    is_mixture, is_full = isinstance(P, Mixture), has_full_covariance(P)
    is_own = criterion.has_own_units(parameters.model)

    def move(has_outliers: bool = False) -> Num:
        moved = parameters.with_basis(None)
        if not is_own:
            return matched(criterion, moved, data, key)
        if isinstance(P, LogNormal):
            return _onto_logarithms(moved, logarithms(problem.rows), key)
        if is_full:
            moved = shaped(moved, robust_shape(typical_points(P, problem.rows, key, has_outliers)))
        if is_mixture:
            return separated(moved, points, key, has_outliers)
        return moved.values if is_full else to_host(relocated(moved, *own.map_to(data)))

    is_far = is_unlike | (widest > STARTING.far_lengths) | is_full
    is_movable = len(given) > 0 and (is_own or parameters.basis is not None)
    moves = (is_far | is_mixture) & is_movable
    is_apt = ~(is_unlike | (is_full and is_own and not is_mixture)) | (not is_movable)
    found = [
        (given, one, is_apt),
        (cond(moves, move, lambda: given) if is_movable else given, one, moves),
        (given, narrowed(widest, 1), is_far & (~is_apt | (widest >= STARTING.least_stretch))),
    ]
    if is_mixture and is_own and is_movable and problem.options.contaminated:
        found.insert(2, (move(has_outliers=True), one, moves))
    return Starts(*(xp.stack(column) for column in zip(*found, strict=True)))


def _reach_of(k: Kernel) -> Num | None:
    """How far the kernel sees along each axis."""
    if isinstance(k, ExpQuad) and k.matrix is not None:
        xp, units = namespace(k.matrix), k.matrix.diagonal() ** 0.5
        return units * xp.linalg.inv(k.matrix / units[:, None] / units[None]).diagonal() ** -0.5
    return shortest_length(k)


def _onto_logarithms(parameters: Parameters, logs: Rows, key: Array) -> Num:
    shape = robust_shape(typical_points(P := parameters.model, logs, key, False))
    if P.cov is not None:
        return shaped(parameters, shape).values
    std = shape.covariance.diagonal() ** 0.5
    fields = {"mean": shape.centre.reshape(P.mean.shape), "std": std if P.std.ndim else std.mean()}
    return flattened(parameters.free_leaves_of(rebuilt(P, **fields)))


def narrowed(stretch: Num, factor: float) -> Num:
    """A stretch divided by `factor`, and no stretch at all once that is near."""
    return select(
        stretch >= STARTING.least_stretch * factor, stretch / factor, stretch.dtype.type(1)
    )


class Trimmings(NamedTuple):
    """One row for each: factors for the weights of the data, and whether they set any aside."""

    factors: Num
    is_needed: Num


def trimmings(rows: Rows, covariates: Num, key: Array) -> Trimmings:
    """Ways to keep suspect rows from deciding the start of a regression.

    One discounts remote covariates, and one the rows that are far from a trimmed linear fit.
    """
    x, y = covariates.reshape(len(covariates), -1), as_point_set(rows.sample.points, "y")
    typical = rows.subsample(key, STARTING.rows)
    typical_x = typical.covariates.reshape(STARTING.rows, -1)
    found = [(remoteness(x, typical_x), STARTING.remote_covariate)]
    if x.shape[1] <= STARTING.most_covariates:
        distances = _residual_remoteness(x, y, typical_x, typical.points)
        found.append((distances, STARTING.remote_residual))
    xp = namespace(*(distances for distances, _ in found))
    factors = [xp.maximum(distances / near, 1) ** -4 for distances, (near, _) in found]
    is_needed = [(distances > far).any() for distances, (_, far) in found]
    return to_host(Trimmings(xp.stack(factors), xp.stack(is_needed)))


def remoteness(rows: Num, typical: Num) -> Num:
    """How far each row lies from the bulk of the `typical` ones, in its worst column.

    The typical rows have a median of 1.
    """
    centre = median(typical)[None]
    spread = median_size(typical - centre, 1)[None]
    distances, usual = (abs((x - centre) / spread).max(axis=1) for x in (rows, typical))
    return distances / median_size(usual, 1)


def _residual_remoteness(x: Num, y: Num, typical_x: Num, typical_y: Num) -> Num:
    """Under a linear model. If that is wrong, so is one start, and it loses to the others."""

    def standardised(values: Num, like: Num) -> Num:
        centre = median(like)[None]
        return (values - centre) / median_size(like - centre, 1)[None]

    def with_intercept(x: Num, y: Num) -> tuple[Num, Num]:
        x, y = standardised(x, typical_x), standardised(y, typical_y)
        return namespace(x).concatenate([namespace(x).ones_like(x[:, :1]), x], axis=1), y

    every, typical = with_intercept(x, y), with_intercept(typical_x, typical_y)
    coefficients = trimmed_fit(*typical)
    return remoteness(*(y - matmul(x, coefficients) for x, y in (every, typical)))

"""Where to begin a search, when the given model may not resemble the data."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_point_set
from kedict_jax.core.compiled import compiled
from kedict_jax.estimate.criteria import MeasureCriterion
from kedict_jax.estimate.problem import Problem
from kedict_jax.estimate.relocation import RELOCATION, Outline, matched, relocated, separated
from kedict_jax.estimate.resistant import trimmed_fit
from kedict_jax.estimate.rows import Rows
from kedict_jax.estimate.sensitivity import remoteness
from kedict_jax.kernels.lengths import shortest_length
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.numerical import probe
from kedict_jax.runtime.staging import cond, detached, namespace, select, to_host
from kedict_jax.runtime.types import Num, Tree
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


@compiled
def _model_probes(criterion: MeasureCriterion, model: Tree, key: Array) -> Array:
    return probe(criterion.measure(model), key, RELOCATION.probes)


def starts_for(problem: Problem[MeasureCriterion], *, widen: bool) -> Starts:
    """The given start and, if that is far from the data, two more.

    One is the model moved onto the data, which a mixture always tries. The other, if `widen` holds,
    is the given start again under a kernel that is wide enough to see them.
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
    length = shortest_length(problem.kernel) if widen else None
    widest = one if length is None else (reach / length).max()
    is_off = reach > STARTING.far_spreads * data.spread
    is_narrow = own.ratio_to(data) > STARTING.far_narrowness
    is_far = (is_off | is_narrow).any() | (widest > STARTING.far_lengths)
    is_mixture = isinstance(criterion.measure(parameters.model), Mixture)

    def move() -> Num:
        if parameters.basis is not None:
            return matched(criterion, parameters.with_basis(None), data, key)
        if is_mixture:
            return separated(parameters, points, key)
        return to_host(relocated(parameters, *own.map_to(data)))

    is_movable = len(given) > 0 and (criterion.build is None or parameters.basis is not None)
    moves = (is_far | is_mixture) & is_movable
    return Starts(
        xp.stack([given, cond(moves, move, lambda: given) if is_movable else given, given]),
        xp.stack([one, one, narrowed(widest, 1)]),
        xp.stack([np.True_, moves, is_far & (widest >= STARTING.least_stretch)]),
    )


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

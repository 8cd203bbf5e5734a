"""The rows of a data set."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_point_set
from kedict_jax.core.compiled import compiled
from kedict_jax.core.fields import static
from kedict_jax.core.pytree import Pytree, rebuilt
from kedict_jax.measures.empirical import Empirical
from kedict_jax.runtime.padding import pad
from kedict_jax.runtime.staging import namespace, row_of, to_host
from kedict_jax.runtime.types import Num, Tree
from kedict_jax.special.cube_points import categorical_index, hashed_cube

CHUNK_ENTRIES = 2**16  # of the rows' gradients that are held at once


class Table(NamedTuple):
    """Some (n, d) points, and any covariates beside them."""

    covariates: Tree  # an array, or the empty tree None
    points: Array


class Rows(Pytree):
    """A `sample`, and any `covariates`. Only the first `count` points have weight."""

    sample: Empirical
    covariates: Num | None
    count: Num
    is_weighted: bool = static()

    @classmethod
    def of(cls, sample: Empirical, covariates: Num | None = None) -> "Rows":
        count = np.asarray(len(sample.points), np.int32)
        return cls(sample, covariates, count, is_weighted=sample.weights is not None)

    def table(self) -> tuple[Table, Array]:
        """All rows, and their weights."""
        points, weights = self.sample.atoms()
        return Table(self.covariates, points), weights

    def shares(self) -> Num:
        """The weights, on the host where they are concrete."""
        if self.sample.weights is not None:
            return to_host(self.sample.weights, np.inf)
        points = self.sample.points
        return np.full(len(points), 1 / len(points), points.dtype)

    def reweighted(self, shares: Num) -> "Rows":
        return rebuilt(self, sample=rebuilt(self.sample, weights=shares))

    def subsample(self, key: Array, size: int) -> Table:
        """Random rows, which the weights choose."""
        is_hosted = all(isinstance(x, np.ndarray | np.generic) for x in jax.tree.leaves(self))
        return (
            _subsample(self, key, size) if is_hosted else to_host(_gather(self, key, size), np.inf)
        )


def logarithms(rows: Rows) -> Rows:
    """Points that have none count as far outliers."""
    points = to_host(rows.sample.points)
    xp = namespace(points)
    logs = xp.log(xp.where(points > 0, points, float(np.finfo(points.dtype).tiny)))
    return rebuilt(rows, sample=rebuilt(rows.sample, points=logs))


@pad.register
def _(rows: Rows, limit: int) -> Rows:
    return rebuilt(rows, covariates=pad(rows.covariates, limit), sample=pad(rows.sample, limit))


def _subsample(rows: Rows, key: Array, size: int) -> Table:
    points = as_point_set(rows.sample.points, "points")
    u = hashed_cube(key, size, 1, points.dtype)[:, 0]
    index: Num
    if rows.is_weighted:
        index = categorical_index(u, rows.sample.weights)[0]
    else:
        index = (u * rows.count.astype(u.dtype)).astype(np.int32)
    return row_of(Table(rows.covariates, points), index)


_gather = compiled(_subsample)

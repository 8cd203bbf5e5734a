"""The rows of a data set, at a size that small data sets share."""

from typing import Any

import jax
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_point_set
from kedict_jax.core.compiled import compiled
from kedict_jax.core.fields import static
from kedict_jax.core.pytree import Pytree
from kedict_jax.measures.empirical import Empirical, padded_measure
from kedict_jax.runtime.padding import pad_rows, padded_size
from kedict_jax.runtime.staging import row_of, to_host
from kedict_jax.special.cube_points import categorical_index, hashed_cube


class Rows(Pytree):
    """A `sample` whose first `count` points are real, and any `covariates` beside them."""

    sample: Empirical
    covariates: Any
    count: Any
    is_weighted: bool = static()

    @classmethod
    def of(cls, sample: Empirical, limit: int, covariates: Any = None) -> "Rows":
        count, is_weighted = np.int32(len(sample.points)), sample.weights is not None
        if covariates is None or padded_size(covariates, limit):
            sample = padded_measure(sample, limit)
        if covariates is not None:
            covariates = pad_rows(covariates, len(sample.points))
        return cls(sample, covariates, count, is_weighted)

    def table(self) -> tuple[tuple[Any, Array], Array]:
        """The covariates beside the (n, d) points, and the weights."""
        points, weights = self.sample.atoms()
        return (self.covariates, points), weights

    def subsample(self, key: Array, size: int) -> tuple[Any, Any]:
        """The covariates and (size, d) points of random rows, which the weights choose."""
        is_hosted = all(isinstance(x, np.ndarray | np.generic) for x in jax.tree.leaves(self))
        return (
            _subsample(self, key, size) if is_hosted else to_host(_gather(self, key, size), np.inf)
        )


def _subsample(rows: Rows, key: Array, size: int) -> tuple[Any, Any]:
    points = as_point_set(rows.sample.points, "points")
    u = hashed_cube(key, size, 1, points.dtype)[:, 0]
    if rows.is_weighted:
        index = categorical_index(u, rows.sample.weights)[0]
    else:
        index = (u * rows.count.astype(u.dtype)).astype(np.int32)
    return row_of((rows.covariates, points), index)


_gather = compiled(_subsample)

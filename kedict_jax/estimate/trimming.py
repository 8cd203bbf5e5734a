"""Weights that set suspect rows of a regression aside, so that they cannot decide its start."""

from typing import Any

import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_point_set
from kedict_jax.estimate.rows import Rows
from kedict_jax.estimate.sensitivity import remoteness
from kedict_jax.linalg.dense import matmul
from kedict_jax.optimize.search import lowest
from kedict_jax.runtime.staging import dense, namespace, to_host
from kedict_jax.special.order_statistics import median, median_size

_ROWS, _SUBSETS, _CONCENTRATIONS = 255, 192, 2
_MOST_COVARIATES = 16  # with more, hardly any random subset is free of outliers
# In `remoteness`: where a row's weight starts to fall, and beyond which it could decide a fit.
_REMOTE_COVARIATE, _REMOTE_RESIDUAL = (1.5, 4.0), (3.0, 7.0)


@dense
def _trimmed_coefficients(x: Any, y: Any) -> Any:
    """Least trimmed squares on random rows, as by Rousseeuw and Van Driessen (2006)."""
    xp, (count, size) = namespace(x, y), x.shape
    ridge = 100 * float(np.finfo(x.dtype).eps)

    def squares(kept: Any) -> tuple[Any, Any]:
        weighted = xp.swapaxes(kept[:, :, None] * x[None], 1, 2)
        normal = matmul(weighted, x[None])
        normal = normal + ridge * (1 + normal) * np.eye(size, dtype=x.dtype)[None]
        coefficients = xp.linalg.solve(normal, matmul(weighted, y[None]))
        return coefficients, ((y[None] - matmul(x[None], coefficients)) ** 2).sum(axis=2)

    ranks = np.random.default_rng(0).permuted(np.tile(np.arange(count), (_SUBSETS, 1)), axis=1)
    kept = ranks < size
    for _ in range(1 + _CONCENTRATIONS):
        coefficients, misfits = squares(kept.astype(x.dtype))
        kept = misfits <= xp.sort(misfits, axis=1)[:, (count + size) // 2, None]
    return coefficients[lowest(xp.where(kept, misfits, 0).sum(axis=1))]


def _residual_remoteness(rows: tuple[Any, Any], typical: tuple[Any, Any]) -> Any:
    """Under a linear model. If that is wrong, so is one start, and it loses to the others."""

    def standardised(x: Any, like: Any) -> Any:
        centre = median(like)[None]
        return (x - centre) / median_size(like - centre, 1)[None]

    def with_intercept(table: tuple[Any, Any]) -> tuple[Any, Any]:
        x, y = map(standardised, table, typical)
        return namespace(x).concatenate([namespace(x).ones_like(x[:, :1]), x], axis=1), y

    tables = with_intercept(rows), with_intercept(typical)
    coefficients = _trimmed_coefficients(*tables[1])
    return remoteness(*(y - matmul(x, coefficients) for x, y in tables))


def trimmings(rows: Rows, key: Array) -> tuple[Any, Any]:
    """Stacked factors for the rows' weights, and whether each sets any row aside.

    One discounts remote covariates, and one the rows that are far from a trimmed linear fit.
    """
    x, y = rows.subsample(key, _ROWS)
    x, covariates = x.reshape(_ROWS, -1), rows.covariates.reshape(len(rows.covariates), -1)
    found = [(remoteness(covariates, x), _REMOTE_COVARIATE)]
    if x.shape[1] <= _MOST_COVARIATES:
        table = covariates, as_point_set(rows.sample.points, "y")
        found.append((_residual_remoteness(table, (x, y)), _REMOTE_RESIDUAL))
    xp = namespace(*(distances for distances, _ in found))
    factors = [xp.maximum(distances / near, 1) ** -4 for distances, (near, _) in found]
    is_needed = [(distances > far).any() for distances, (_, far) in found]
    return to_host((xp.stack(factors), xp.stack(is_needed)))

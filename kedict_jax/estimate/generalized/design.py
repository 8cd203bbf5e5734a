"""The design matrix, in coordinates that are free of the covariates' origins and units."""

from typing import NamedTuple

import numpy as np
import scipy

# A column within this share of the span of the others is collinear; float32 rounding is below it.
_COLLINEAR = 1e-6


class Design(NamedTuple):
    """`matrix` is [1, x − centre] @ `basis`. `remoteness` is each row's distance from the bulk."""

    matrix: np.ndarray
    centre: np.ndarray
    basis: np.ndarray
    remoteness: np.ndarray
    offset: np.ndarray

    def link(self, coefficients: np.ndarray) -> np.ndarray:
        return self.matrix @ coefficients + self.offset


def standardise(x: np.ndarray, names: list[str], offset: np.ndarray) -> Design:
    """Centre, scale and decorrelate the columns, in a way that no wild row can dominate."""
    if len(x) < len(names) + 3:
        raise ValueError(
            f"{len(names) + 1} coefficients need at least {len(names) + 3} usable rows, "
            f"got {len(x)}"
        )
    centre = np.median(x, axis=0)
    gaps = abs(x - centre)
    for name, gap, level in zip(names, gaps.T, centre, strict=True):
        if gap.max() <= 4 * np.spacing(abs(level)):
            raise ValueError(
                f"column {name!r} of x is constant, and glm adds an intercept: drop it"
            )
    spread = np.array([np.median(gap[gap > 0]) for gap in gaps.T])
    scaled = np.column_stack([np.ones(len(x)), (x - centre) / spread])
    sizes = abs(scaled).max(axis=1)
    triangle = np.asarray(np.linalg.qr(scaled / sizes[:, None], mode="r"))
    _check_rank(triangle, ["intercept", *names])
    rotation = scipy.linalg.solve_triangular(triangle, np.eye(len(triangle))) * len(x) ** 0.5
    # The rare value of an indicator is not remote.
    remoteness = (gaps / spread)[:, np.median(gaps, axis=0) > 0].max(axis=1, initial=0)
    basis = rotation / np.r_[1, spread][:, None]
    return Design(scaled @ rotation, centre, basis, remoteness, offset)


def _check_rank(triangle: np.ndarray, names: list[str]) -> None:
    unit = triangle / np.linalg.norm(triangle, axis=0)
    for j in np.flatnonzero(abs(unit.diagonal()) < _COLLINEAR)[:1]:
        shares = scipy.linalg.solve_triangular(unit[:j, :j], unit[:j, j])
        others = [names[i] for i in np.flatnonzero(abs(shares) > 100 * _COLLINEAR)]
        raise ValueError(f"column {names[j]!r} of x is collinear with {others}: drop one of them")


def whitening(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A triangular A that makes the columns of `matrix @ A` orthonormal under the weighted mean."""
    triangle = np.linalg.qr(matrix * np.sqrt(weights / len(matrix))[:, None], mode="r")
    return scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)))

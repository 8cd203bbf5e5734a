"""Linear fits that resist outliers and leverage points, all by reweighted least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kedict_jax.linalg.dense import matmul
from kedict_jax.optimize.search import lowest
from kedict_jax.runtime.staging import dense, namespace
from kedict_jax.runtime.types import Num


@dataclass(frozen=True)
class Resistance:
    """Candidates pass through random subsets of the rows, and some steps improve each."""

    resistant_reach: float = 1.5476  # of the biweight, in standard deviations: 50% breakdown
    efficient_reach: float = 4.685  # the same, for 95% efficiency
    subsets: int = 200  # so that one is likely to be free of outliers
    trimmed_subsets: int = 192  # the same, for the trimmed fit
    screening_rows: int = 500  # with `screening_steps`, enough to tell the hopeless candidates
    screening_steps: int = 2
    finalists: int = 5  # only these see all rows
    final_steps: int = 20
    median_steps: int = 30  # least absolute deviations converge more slowly
    median_floor: float = 0.1  # of the median residual: smaller ones get no more weight
    rough_scale_steps: int = 4  # enough for weights
    settled: float = 1e-3  # in scales: a search follows, so a shorter step is the last
    scale_steps: int = 12  # enough to rank the candidates


RESISTANCE = Resistance()


class Working(NamedTuple):
    """What a step of reweighted least squares fits: for each row, a residual and a weight."""

    residuals: np.ndarray
    weights: np.ndarray


def least_squares(
    matrix: Num, target: Num, weights: Num, ridge: float = 0, centre: Num | float = 0
) -> Num:
    """A fit for each row of `weights` and `target`. It is zero in undetermined directions.

    A `ridge` pulls it towards `centre`.
    """
    xp, stack = namespace(matrix, target, weights), (None,) * (weights.ndim - 1)
    identity = np.eye(matrix.shape[1], dtype=matrix.dtype)[stack]
    weighted = matrix.T[stack] * weights[..., None, :]
    gram = matmul(weighted, matrix[stack]) + ridge * identity
    moments = matmul(weighted, target[..., None])[..., 0] + ridge * centre
    size = xp.sqrt(xp.diagonal(gram, axis1=-2, axis2=-1))
    size = xp.where(size > 0, size, 1)
    jitter = max(1e-12, 100 * float(np.finfo(matrix.dtype).eps))
    balanced = gram / size[..., None] / size[..., None, :] + jitter * identity
    return xp.linalg.solve(balanced, (moments / size)[..., None])[..., 0] / size


def reweighted(
    matrix: np.ndarray,
    start: np.ndarray,
    working: Callable[[np.ndarray], Working],
    steps: int,
    *,
    ridge: float = 0,
    longest: float = np.inf,
    settled: float = 1e-8,
) -> np.ndarray:
    """Reweighted least squares from one `start`, or from a stack of them.

    Args:
        matrix: The design.
        start: The first coefficients.
        working: Maps the fitted values to the next step's residuals and weights.
        steps: The most steps.
        ridge: The strength of a pull towards the start.
        longest: The most by which a step moves all but the 5% most remote fitted values.
        settled: A step that moves no fitted value by more is the last.
    """
    fit, columns = start, np.ascontiguousarray(matrix.T)
    for _ in range(steps):
        step = np.asarray(least_squares(columns.T, *working(fit @ columns), ridge, start - fit))
        moves = abs(step @ columns)
        if (length := moves.max()) > longest:
            step /= max(_quantile(moves, 0.95) / longest, 1)
        fit = fit + step
        if length <= settled:
            break
    return fit


def _quantile(values: np.ndarray, level: float) -> np.ndarray:
    """The nearest value along the last axis, several times sooner than by `np.quantile`."""
    rank = round(level * (values.shape[-1] - 1))
    return np.partition(values, rank)[..., rank]


@dense
def trimmed_fit(matrix: Num, y: Num) -> Num:
    """Least trimmed squares, as by Rousseeuw and Van Driessen (2006), for the columns of y.

    It takes few steps of one shape, and so is cheap to trace.
    """
    xp, (count, free) = namespace(matrix, y), matrix.shape
    ranks = np.tile(np.arange(count), (RESISTANCE.trimmed_subsets, 1))
    kept = np.random.default_rng(0).permuted(ranks, axis=1) < free
    for _ in range(1 + RESISTANCE.screening_steps):
        fits = least_squares(matrix, y.T[None], kept[:, None].astype(matrix.dtype))
        misfits = ((y.T[None] - matmul(fits, matrix.T[None])) ** 2).sum(axis=1)
        kept = misfits <= xp.sort(misfits, axis=1)[:, (count + free) // 2, None]
    return fits[lowest(xp.where(kept, misfits, 0).sum(axis=1))].T


def resistant_fit(matrix: np.ndarray, y: np.ndarray, least: float) -> tuple[np.ndarray, float]:
    """Rousseeuw and Yohai's S-estimate, and a scale of its residuals that is at least `least`.

    The candidates pass through random subsets of rows, as in the fast S algorithm. They are moves
    from a median fit, which holds where a subset says nothing, as about a rare indicator.
    """
    (count, free), rng = matrix.shape, np.random.default_rng(0)
    base = _median_fit(matrix, y, least)
    subsets = np.array([rng.choice(count, free, replace=False) for _ in range(RESISTANCE.subsets)])
    moves = np.linalg.pinv(matrix[subsets], 1e-9) @ (y - matrix @ base)[subsets][..., None]
    rows = rng.permutation(count)[: max(RESISTANCE.screening_rows, 5 * free)]
    candidates = base + moves[..., 0]
    screened, _ = _descend(matrix[rows], y[rows], candidates, least, RESISTANCE.screening_steps)
    finalists = np.vstack([base, screened[: RESISTANCE.finalists]])
    fits, scales = _descend(matrix, y, finalists, least, RESISTANCE.final_steps)

    def working(fitted: np.ndarray) -> Working:
        return Working(y - fitted, biweights(y - fitted, RESISTANCE.efficient_reach * scales[0]))

    settled = RESISTANCE.settled * scales[0]
    fit = reweighted(matrix, fits[0], working, RESISTANCE.final_steps, settled=settled)
    return fit, float(scales[0])


def biweights(residuals: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
    """Tukey's weights, which fall to zero at `reach`: one for each row of `residuals`."""
    return _closeness(residuals, reach) ** 2


def _closeness(residuals: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
    """The biweight's loss is 1 less the cube of this."""
    shares = residuals * (1 / np.asarray(reach)[..., None])
    np.square(shares.clip(-1, 1, out=shares), out=shares)
    return np.subtract(1, shares, out=shares)


def _rescaled(
    residuals: np.ndarray, scale: np.ndarray, free: int, least: float, steps: int
) -> np.ndarray:
    """Towards the scale at which the mean loss is half the share of the rows not `free`."""
    for _ in range(steps):
        near, count = _closeness(residuals, RESISTANCE.resistant_reach * scale), residuals.shape[-1]
        loss = np.maximum(count - np.vecdot(near * near, near), 0)
        scale = np.maximum(scale * np.sqrt(2 * loss / (count - free)), least)
    return scale


def _descend(
    matrix: np.ndarray, y: np.ndarray, fits: np.ndarray, least: float, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Steps from each of `fits`. The results come in the order of their scales."""
    (count, free), residuals = matrix.shape, y - fits @ matrix.T
    scales = np.maximum(_quantile(abs(residuals), 0.5 + free / count / 2), least)
    scales = _rescaled(residuals, scales, free, least, RESISTANCE.rough_scale_steps)

    def working(fitted: np.ndarray) -> Working:
        """The scales follow the fits, by one step for each of theirs."""
        scales[:] = _rescaled(residuals := y - fitted, scales, free, least, 1)
        return Working(residuals, biweights(residuals, RESISTANCE.resistant_reach * scales))

    fits = reweighted(matrix, fits, working, steps)
    scales = _rescaled(y - fits @ matrix.T, scales, free, least, RESISTANCE.scale_steps)
    order = np.argsort(scales, kind="stable")
    return fits[order], scales[order]


def _median_fit(matrix: np.ndarray, y: np.ndarray, least: float) -> np.ndarray:
    """Nearly the least absolute deviations, with remote rows weighted down."""
    trust = 1 / np.linalg.norm(matrix, axis=1)

    def working(fitted: np.ndarray) -> Working:
        sizes = abs(y - fitted)
        floor = max(RESISTANCE.median_floor * _quantile(sizes, 0.5), least)
        return Working(y - fitted, trust * floor / np.maximum(sizes, floor))

    return reweighted(matrix, np.zeros(matrix.shape[1]), working, RESISTANCE.median_steps)

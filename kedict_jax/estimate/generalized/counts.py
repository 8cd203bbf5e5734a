"""Host-side fits of counts, under a log link, or a logit link where the trials are finite."""

import numpy as np
import scipy

from kedict_jax.estimate.generalized.design import Design
from kedict_jax.estimate.generalized.resistant import least_squares, resistant_fit
from kedict_jax.estimate.generalized.responses import Response

NORMAL_MEDIAN = 0.6745  # of |Z|
LINK_RANGE = 30  # beyond it a mean is as good as zero or infinite
_HUBER = 1.5
_RIDGE = 0.05  # in units of one count's information; it keeps separated classes at a finite fit
_CENTRAL_SHARES = (1.0, 0.85, 0.6)
_UNEXPLAINED = 0.01  # the probability below which the fit has given a row up


def moments(link: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means, and their slopes in the link: the variances, or 0 where the link is out of range."""
    held = np.clip(link, -LINK_RANGE, LINK_RANGE)
    if np.isinf(trials[0]):
        return np.exp(held), np.exp(held) * (held == link)
    return trials * scipy.special.expit(held), trials * scipy.special.expit(
        held
    ) * scipy.special.expit(-held) * (held == link)


def _pearson(link: np.ndarray, y: Response) -> np.ndarray:
    """Residuals, with a floor on the variance so that a rare event is no outlier."""
    mean, variance = moments(link, y.trials)
    return (y.values - mean) / np.sqrt(variance + 0.25)


def _dispersion(residuals: np.ndarray) -> float:
    return max(float(np.median(abs(residuals))) / NORMAL_MEDIAN, 1)


def _huber_fit(matrix: np.ndarray, y: Response, rows: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Fisher scoring on some `rows`, with Huber's weights."""
    matrix, y, fit = matrix[rows], y._replace(is_supported=rows).supported(), start
    for _ in range(40):
        link = matrix @ fit
        (mean, variance), residuals = moments(link, y.trials), _pearson(link, y)
        weights = 1 / np.maximum(abs(residuals) / (_HUBER * _dispersion(residuals)), 1)
        information = (matrix.T * (weights * variance)) @ matrix + _RIDGE * np.eye(len(fit))
        score = matrix.T @ (weights * (variance > 0) * (y.values - mean)) - _RIDGE * (fit - start)
        step = np.linalg.lstsq(information, score)[0]
        size = np.quantile(abs(matrix @ step), 0.95)
        fit = fit + step / max(size, 1)
        if size < 1e-8:
            break
    return fit


def count_fit(design: Design, y: Response) -> np.ndarray:
    """The best of several fits, each of which leaves out other suspect rows."""
    matrix, failures = design.matrix, np.nan_to_num(y.trials - y.values, posinf=0.5)
    link = np.log((y.values + 0.5) / (failures + 0.5))
    subsets = [design.remoteness <= np.quantile(design.remoteness, q) for q in _CENTRAL_SHARES]
    starts = [least_squares(matrix, link, 1.0 * rows) for rows in subsets]
    if y.trials.max() > 1:  # single trials say nothing on the link scale
        start, scale = resistant_fit(matrix, link, 1e-6)
        subsets.append(abs(link - matrix @ start) <= 3 * scale + 2 / np.sqrt(y.values + 0.5))
        starts.append(start)
    fits = [_huber_fit(matrix, y, *pair) for pair in zip(subsets, starts, strict=True)]
    residuals = np.array([_pearson(matrix @ fit, y) for fit in fits])
    residuals /= min(map(_dispersion, residuals))
    return fits[np.argmax(np.exp(-(np.minimum(abs(residuals), 30) ** 2) / 2).sum(axis=1))]


def is_separated(matrix: np.ndarray, y: Response, fit: np.ndarray) -> bool:
    """Whether some direction improves the fit for ever, on the rows that it has not given up.

    Such a direction moves no row between the ends of the support, and the others only outwards.
    """
    side, link = 1.0 * (y.values == y.trials) - (y.values == 0), matrix @ fit
    if np.isinf(y.trials[0]):
        surprise = moments(link, y.trials)[0]
    else:
        surprise = y.trials * np.logaddexp(0, -side * link)
    matrix = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
    inner = matrix[side == 0]
    outward = (side[:, None] * matrix)[(side != 0) & (surprise < -np.log(_UNEXPLAINED))]
    if not len(outward) or (len(inner) and np.linalg.matrix_rank(inner) == matrix.shape[1]):
        return False
    best = scipy.optimize.linprog(
        -outward.sum(axis=0), -outward, np.zeros(len(outward)), inner, np.zeros(len(inner)), (-1, 1)
    )
    return bool(best.success and best.fun < -1e-4)

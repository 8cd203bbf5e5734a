"""Host-side fits of counts, under a log link, or a logit link where the trials are finite."""

from dataclasses import dataclass

import numpy as np
import scipy

from kedict_jax.estimate.generalized.design import Design
from kedict_jax.estimate.generalized.responses import Response
from kedict_jax.estimate.resistant import Working, least_squares, resistant_fit, reweighted

NORMAL_MEDIAN = 0.6745  # of |Z|
LINK_RANGE = 30  # beyond it a mean is as good as zero or infinite


@dataclass(frozen=True)
class Scoring:
    """Fisher scoring with Huber's weights, on several subsets of the rows."""

    huber: float = 1.5  # in standard deviations: about 96% efficiency
    ridge: float = 0.05  # in one count's information; it keeps separated classes at a finite fit
    steps: int = 40  # of at most 1 on the link scale, so they can cross `LINK_RANGE`
    settled: float = 1e-6  # on the link scale: below the noise of a count of a trillion
    central_shares: tuple[float, ...] = (1.0, 0.85, 0.6)  # for no, some and many leverage points
    least_variance: float = 0.25  # added to that of a count, so that a rare event is no outlier
    unexplained: float = 0.01  # the probability below which the fit has given a row up


SCORING = Scoring()


def moments(link: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means, and their slopes in the link: the variances, or 0 where the link is out of range."""
    held = np.clip(link, -LINK_RANGE, LINK_RANGE)
    if np.isinf(trials[0]):
        return np.exp(held), np.exp(held) * (held == link)
    mean = trials * scipy.special.expit(held)
    return mean, mean * scipy.special.expit(-held) * (held == link)


def _pearson(link: np.ndarray, y: Response) -> np.ndarray:
    mean, variance = moments(link, y.trials)
    return (y.values - mean) / np.sqrt(variance + SCORING.least_variance)


def _dispersion(residuals: np.ndarray) -> float:
    return max(float(np.median(abs(residuals))) / NORMAL_MEDIAN, 1)


def _huber_fit(design: Design, y: Response, rows: np.ndarray, start: np.ndarray) -> np.ndarray:
    y, matrix = y._replace(is_supported=rows).supported(), design.matrix[rows]

    def working(fitted: np.ndarray) -> Working:
        link = fitted + design.offset[rows]
        (mean, variance), residuals = moments(link, y.trials), _pearson(link, y)
        trust = 1 / np.maximum(abs(residuals) / (SCORING.huber * _dispersion(residuals)), 1)
        return Working((y.values - mean) / np.where(variance > 0, variance, 1), trust * variance)

    return reweighted(
        matrix,
        start,
        working,
        SCORING.steps,
        ridge=SCORING.ridge,
        longest=1,
        settled=SCORING.settled,
    )


def count_fit(design: Design, y: Response) -> np.ndarray:
    """The best of several fits, each of which leaves out other suspect rows."""
    matrix, failures = design.matrix, np.nan_to_num(y.trials - y.values, posinf=0.5)
    link = np.log((y.values + 0.5) / (failures + 0.5)) - design.offset
    limits = np.quantile(design.remoteness, SCORING.central_shares)
    subsets = [design.remoteness <= limit for limit in limits]
    starts = [np.asarray(least_squares(matrix, link, 1.0 * rows)) for rows in subsets]
    if y.trials.max() > 1:  # single trials say nothing on the link scale
        start, scale = resistant_fit(matrix, link, 1e-6)
        subsets.append(abs(link - matrix @ start) <= 3 * scale + 2 / np.sqrt(y.values + 0.5))
        starts.append(start)
    fits = [_huber_fit(design, y, *pair) for pair in zip(subsets, starts, strict=True)]
    residuals = np.array([_pearson(design.link(fit), y) for fit in fits])
    residuals /= min(map(_dispersion, residuals))
    return fits[np.argmax(np.exp(-(np.minimum(abs(residuals), 30) ** 2) / 2).sum(axis=1))]


def is_separated(design: Design, y: Response, fit: np.ndarray) -> bool:
    """Whether some direction improves the fit for ever, on the rows that it has not given up.

    Such a direction moves no row between the ends of the support, and the others only outwards.
    """
    side, link = 1.0 * (y.values == y.trials) - (y.values == 0), design.link(fit)
    if np.isinf(y.trials[0]):
        surprise = moments(link, y.trials)[0]
    else:
        surprise = y.trials * np.logaddexp(0, -side * link)
    matrix = design.matrix / np.linalg.norm(design.matrix, axis=1, keepdims=True)
    inner = matrix[side == 0]
    outward = (side[:, None] * matrix)[(side != 0) & (surprise < -np.log(SCORING.unexplained))]
    if not len(outward) or (len(inner) and np.linalg.matrix_rank(inner) == matrix.shape[1]):
        return False
    best = scipy.optimize.linprog(
        -outward.sum(axis=0), -outward, np.zeros(len(outward)), inner, np.zeros(len(inner)), (-1, 1)
    )
    return bool(best.success and best.fun < -1e-4)

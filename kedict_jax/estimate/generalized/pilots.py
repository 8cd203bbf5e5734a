"""For each family, a robust first fit, and the data as seen from it."""

from typing import NamedTuple

import numpy as np
import scipy

from kedict_jax.estimate.generalized.counts import LINK_RANGE, NORMAL_MEDIAN, count_fit, moments
from kedict_jax.estimate.generalized.design import Design
from kedict_jax.estimate.generalized.laws import ANSCOMBE, beta_angle, binomial_angle, poisson_root
from kedict_jax.estimate.generalized.responses import Response
from kedict_jax.estimate.resistant import RESISTANCE, Working, biweights, resistant_fit, reweighted

_SHAPES = np.geomspace(0.02, 1e10, 400)  # of the gamma laws among which a spread is looked up
_ANGLE_STEPS = 10  # they only correct a fit that is near


class Pilot(NamedTuple):
    """A fit, in terms of the scale on which the family's function in `laws` puts a response.

    Attributes:
        coefficients: Of the design matrix.
        responses: Each row's value on that scale.
        residuals: Their distances from the fit.
        spread: The typical size of a residual.
        slopes: How fast each row's law moves along that scale with its link.
        constants: The columns that the law reads before the covariates.
        log_dispersion: The start of the family's further parameter, if it has one.
        origin: The user's link is `origin` + `unit` times the one that is fitted.
        unit: See `origin`.
    """

    coefficients: np.ndarray
    responses: np.ndarray
    residuals: np.ndarray
    spread: float
    slopes: np.ndarray
    constants: tuple[np.ndarray, ...] = ()
    log_dispersion: float | None = None
    origin: float = 0.0
    unit: float = 1.0


def gaussian(design: Design, y: Response) -> Pilot:
    origin = float(np.median(y.values - design.offset))
    if not (gaps := y.values - design.offset - origin).any():
        raise ValueError("y less the offset is constant, so there is nothing to explain")
    size = float(np.median(abs(gaps[gaps != 0])))
    rounding = 1e-12 + 4 * np.spacing(abs(origin)) / size
    fit, scale = resistant_fit(design.matrix, gaps / size, rounding)
    residuals = (gaps / size - design.matrix @ fit) / scale
    ones = np.ones(len(gaps))
    return Pilot(fit / scale, residuals, residuals, 1.0, ones, (), 0.0, origin, size * scale)


def _log_quartiles(shape: np.ndarray | float) -> np.ndarray:
    """Those of log Y, for a gamma Y of mean 1."""
    return np.log([scipy.special.gammaincinv(shape, q) / shape for q in (0.25, 0.5, 0.75)])


def _log_linear(design: Design, y: Response, shape: float | None) -> Pilot:
    """log Y is the link plus noise whose law depends on the shape alone."""
    logs = np.log(y.values) - design.offset
    origin = float(np.median(logs))
    fit, spread = resistant_fit(design.matrix, logs - origin, _SHAPES[-1] ** -0.5)
    residuals = logs - origin - design.matrix @ fit
    low, _, high = _log_quartiles(_SHAPES if shape is None else shape)
    spreads = (high - low) / (2 * NORMAL_MEDIAN)
    log_shape = None
    if shape is None:
        log_shape = float(np.interp(-np.log(spread), -np.log(spreads), np.log(_SHAPES)))
        shape = np.exp(log_shape)
    else:
        spread = max(spread, spreads)
    shift = np.median(residuals[abs(residuals) <= 4 * spread]) - _log_quartiles(shape)[1]
    ones = np.ones(len(logs))
    return Pilot(fit, residuals - shift, residuals, spread, ones, (), log_shape, origin + shift)


def gamma(design: Design, y: Response) -> Pilot:
    return _log_linear(design, y, None)


def exponential(design: Design, y: Response) -> Pilot:
    return _log_linear(design, y, 1.0)


def beta(design: Design, y: Response) -> Pilot:
    """The angle has a variance near 1 / precision, whatever the mean.

    Near 0 and 1 the log odds scatter widely and below the link, so the angles correct their fit.
    """
    logits, least = scipy.special.logit(y.values), _SHAPES[-1] ** -0.5

    def seen_from(fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        link = (fitted + design.offset).clip(-LINK_RANGE, LINK_RANGE)
        angles, slopes = beta_angle(logits - link, link, np), 0.5 / np.cosh(link / 2)
        return link, angles, slopes, max(float(np.median(abs(angles))) / NORMAL_MEDIAN, least)

    def working(fitted: np.ndarray) -> Working:
        _, angles, slopes, spread = seen_from(fitted)
        trust = biweights(angles, RESISTANCE.efficient_reach * spread)
        return Working((angles / slopes).clip(-2, 2), trust * slopes**2)

    start, _ = resistant_fit(design.matrix, logits - design.offset, least)
    fit = reweighted(design.matrix, start, working, _ANGLE_STEPS)
    link, angles, slopes, spread = seen_from(design.matrix @ fit)
    return Pilot(fit, angles, angles, spread, slopes, (link,), -2 * np.log(spread))


def _of_counts(
    fit: np.ndarray, roots: np.ndarray, variance: np.ndarray, *constants: np.ndarray
) -> Pilot:
    """The roots have a spread of 1 under the model, and more if the counts are overdispersed."""
    spread = max(float(np.median(abs(roots))) / NORMAL_MEDIAN, 1)
    return Pilot(fit, roots, roots, spread, variance / np.sqrt(variance + ANSCOMBE), constants)


def poisson(design: Design, y: Response) -> Pilot:
    fit = count_fit(design, y)
    mean, variance = moments(design.link(fit), y.trials)
    anchor = mean.round()
    roots = poisson_root(y.values - anchor, anchor, np)
    return _of_counts(fit, roots, variance, mean, anchor, mean - anchor)


def binomial(design: Design, y: Response) -> Pilot:
    fit = count_fit(design, y)
    mean, variance = moments(design.link(fit), y.trials)
    anchor, mean_rest = mean.round(), moments(-design.link(fit), y.trials)[0]
    rest = y.trials - anchor
    angles = binomial_angle(y.values - anchor, anchor, rest, np)
    return _of_counts(fit, angles, variance, mean, anchor, mean - anchor, mean_rest, rest)


def logistic(design: Design, y: Response) -> Pilot:
    fit = count_fit(design, y)
    link = design.link(fit)
    mean, variance = moments(link, y.trials)
    return Pilot(
        fit, y.values, y.values - mean, 0.5, variance, (link.clip(-LINK_RANGE, LINK_RANGE),)
    )

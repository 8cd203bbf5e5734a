"""A Gaussian process on a `Sequence`, fitted and solved through its Gram matrix's eigenvalues.

Values are (integrands, n) arrays in float64, on the host.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from kedict_jax.bq.sequences.groups import Sequence


@dataclass(frozen=True)
class Tuning:
    """The constants of the fit and of the error bar."""

    fitted_points: int = 4096  # enough for the weights; the amplitude is fitted on all
    finest_share: float = 0.25  # of the frequencies, which are most like those of the error
    resolved: float = 30  # times its rounding, for an eigenvalue to count
    widening: float = 1.5  # the error is a sum of few terms, with heavier tails than a normal law's
    heavy_share: float = 0.04  # of the sum of squares: a node that holds so much shows a heavy tail


_TUNING = Tuning()
_EPS = float(np.finfo(float).eps)


class Spectrum(NamedTuple):
    """A kernel less its constant 1: its first column, and its Gram matrix's eigenvalues."""

    order: int
    weights: np.ndarray
    column: np.ndarray
    eigenvalues: np.ndarray
    rounding: float


def kernel_column(etas: Iterable[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Π_j (1 + γ_j η_j) − 1, without the cancellation of that subtraction."""
    column = np.zeros(())
    for eta, weight in zip(etas, weights, strict=True):
        column = column + weight * eta * (1 + column)
    return column


def _eigenvalues(sequence: Sequence, column: np.ndarray) -> tuple[np.ndarray, float]:
    rounding = 2 * _EPS * float(abs(column).sum())
    return np.maximum(sequence.transform(column), 0) + rounding, rounding


def spectrum_of(
    sequence: Sequence, order: int, weights: np.ndarray, offsets: np.ndarray
) -> Spectrum:
    column = kernel_column((sequence.eta(order, row) for row in offsets), weights)
    return Spectrum(order, weights, column, *_eigenvalues(sequence, column))


def restricted_loss(
    log_weights: np.ndarray, sequence: Sequence, etas: np.ndarray, power: np.ndarray
) -> tuple[float, np.ndarray]:
    """−2 / n times the log likelihood at the best amplitudes, up to a constant, and its gradient.

    `power` is the squared transform of the values, without the entry that holds their mean.
    """
    weights = np.exp(log_weights)
    column = kernel_column(etas, weights)
    eigenvalues = _eigenvalues(sequence, column)[0][1:]
    ratios = power / eigenvalues
    amplitudes = ratios.mean(axis=1, keepdims=True)
    slopes = (1 - (ratios / amplitudes).mean(axis=0)) / eigenvalues / len(eigenvalues)
    terms = weights[:, None] * etas
    gradient = terms / (1 + terms) @ (sequence.transform(np.append(0, slopes)) * (1 + column))
    return np.log(amplitudes).mean() + np.log(eigenvalues).mean(), gradient


def fit_spectrum(sequence: Sequence, offsets: np.ndarray, values: np.ndarray) -> Spectrum:
    """The likeliest order and weights, among kernels whose eigenvalues float64 resolves."""
    dim, fits = len(offsets), []
    power = sequence.transform(values[:, : _TUNING.fitted_points])[:, 1:] ** 2
    power = power[power.any(axis=1)] if power.any() else np.ones_like(power)
    power /= power.max(axis=1, keepdims=True)
    highest = np.log(np.expm1(min(300 / dim, 6)) / 4)  # the product must not overflow
    start = np.full(dim, np.log(0.3 / dim))
    for order in sequence.orders:
        found = scipy.optimize.minimize(
            restricted_loss,
            start,
            (sequence, sequence.eta(order, offsets[:, : _TUNING.fitted_points]), power),
            method="L-BFGS-B",
            jac=True,
            bounds=[(-20, highest)] * dim,
            options={"maxfun": 40, "ftol": 1e-5},
        )
        fits.append((found.fun, order, np.exp(found.x)))
    for _, order, weights in sorted(fits, key=lambda fit: fit[0]):
        spectrum = spectrum_of(sequence, order, weights, offsets)
        is_resolved = spectrum.eigenvalues > _TUNING.resolved * spectrum.rounding
        if order == sequence.orders[0] or is_resolved.mean() > 1 - _TUNING.finest_share / 2:
            break
    return spectrum


def amplitudes_of(sequence: Sequence, spectrum: Spectrum, values: np.ndarray) -> np.ndarray:
    """From the finest frequencies alone, so that a wrong smoothness matters little."""
    eigenvalues = spectrum.eigenvalues[1:]
    count = int(_TUNING.finest_share * len(eigenvalues))
    # The cut is gradual, or rounding would decide among equal eigenvalues.
    shares = np.clip(5 - 4 * eigenvalues / np.partition(eigenvalues, count)[count], 0, 1)
    shares /= shares.sum() * eigenvalues * values.shape[1]
    return _TUNING.widening**2 * np.array(
        [sequence.transform(row)[1:] ** 2 @ shares for row in values]
    )


def _tail_widening(residuals: np.ndarray) -> np.ndarray:
    """Up to 2. Under a heavy tail most runs meet no large value, and then look too calm."""
    squares = residuals**2
    share = squares.max(axis=1) / np.maximum(squares.sum(axis=1), np.finfo(float).tiny)
    return 1 + np.minimum(share / _TUNING.heavy_share, 1)


class Average(NamedTuple):
    """Weights (n,) that sum to 1, the variance of each error, and the prior behind it."""

    weights: np.ndarray
    variances: np.ndarray
    spectrum: Spectrum
    amplitudes: np.ndarray


def group_size(n: int) -> int:
    return 1 << (n.bit_length() - 1)


def residuals_of(values: np.ndarray, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the largest group, and the function on it that has the prior."""
    size = group_size(len(jacobian))
    values, jacobian = values[:, :size], jacobian[:size]
    means = (values * jacobian).sum(axis=1) / jacobian.sum()
    return means, (values - means[:, None]) * jacobian


def _level_variances(
    column: np.ndarray, residuals: np.ndarray, variances: np.ndarray
) -> list[float]:
    """Of the mean of 1, 2, 4, ... points up to twice the group, over that of the group.

    Each is the largest of what the prior expects, what the group's own parts show, and what
    independent points would have.
    """
    levels, means = [1.0], [residuals]
    while means[-1].shape[1] > 2:
        means.append((means[-1][:, ::2] + means[-1][:, 1::2]) / 2)
    whole = max(column.mean(), _EPS * abs(column).mean())
    for parts in reversed(means):
        shown = (parts**2).mean(axis=1) / np.where(variances > 0, variances, np.inf)
        expected = column[: len(column) // parts.shape[1]].mean() / whole
        levels.insert(0, max(expected, shown.max(), 2 * levels[0]))
    return [*levels, 1 / min(levels[-2], 4)]


def _block_weights(n: int, levels: list[float]) -> np.ndarray:
    """Each binary digit of n is a shifted group. These weights are the best that are level on each.

    A block of 2^k points and all later ones lie in the two halves of a group, so their covariance
    is 2 v_(k+1) − v_k.
    """
    bits = [bit for bit in range(n.bit_length()) if n >> bit & 1]
    shares, rest = np.ones(1), levels[bits[0]]
    for bit in bits[1:]:
        own, shared = levels[bit], 2 * levels[bit + 1] - levels[bit]
        share = (own - shared) / (own + rest - 2 * shared)
        shares, rest = np.append(1 - share, share * shares), own - share * (own - shared)
    counts = 2 ** np.array(bits[::-1])
    return np.repeat(shares / counts, counts)


def average(sequence: Sequence, values: np.ndarray, jacobian: np.ndarray) -> Average:
    """The posterior of the integral from the first n points. On a group it is the plain average."""
    n, size = len(jacobian), group_size(len(jacobian))
    residuals = residuals_of(values, jacobian)[1]
    spectrum = fit_spectrum(sequence, sequence.offsets(size), residuals)
    amplitudes = amplitudes_of(sequence, spectrum, residuals)
    least = sequence.least_ratio * np.quantile(spectrum.eigenvalues, _TUNING.finest_share)
    variances = (
        amplitudes * max(spectrum.eigenvalues[0], least) / size * _tail_widening(residuals) ** 2
    )
    weights = jacobian
    if n > size:
        blocks = _block_weights(n, _level_variances(spectrum.column, residuals, variances))
        # The further points are credited with no more than independent ones would gain.
        weights, variances = blocks * jacobian, variances * blocks[:size].sum()
    return Average(weights / weights.sum(), variances, spectrum, amplitudes)


def interpolate(
    sequence: Sequence, order: int, weights: np.ndarray, residuals: np.ndarray, digits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """At (d, q) points: the means (q, integrands), and the variances (q,) at amplitude 1."""
    size = residuals.shape[1]
    offsets = sequence.offsets(size)
    spectrum, points = spectrum_of(sequence, order, weights, offsets), sequence.shifted(offsets)
    eigenvalues = spectrum.eigenvalues[1:]
    solved = sequence.transform(residuals)[:, 1:] / eigenvalues / size
    means, variances = np.empty((digits.shape[1], len(residuals))), np.empty(digits.shape[1])
    for i, point in enumerate(digits.T):
        etas = (sequence.eta(order, row) for row in sequence.subtract(points, point[:, None]))
        cross = sequence.transform(kernel_column(etas, weights))
        explained = (cross[1:] ** 2 / eigenvalues).sum() + 2 * cross[0] - spectrum.eigenvalues[0]
        means[i], variances[i] = solved @ cross[1:], spectrum.column[0] - explained / size
    return means, np.maximum(variances, 64 * _EPS * spectrum.column[0])

"""A surrogate and a proposal for each mode, which improve each other in rounds."""

from typing import NamedTuple

import numpy as np
import scipy

from kedict_jax.bq.evidence.modes import Mode
from kedict_jax.bq.evidence.proposal import Mixture, fit_mixture, gaussian_fit, joined
from kedict_jax.bq.evidence.surrogate import Surrogate, fit_surrogate
from kedict_jax.bq.evidence.tuning import TUNING


def as_mixture(modes: list[Mode]) -> Mixture:
    centres, roots = np.array([m.centre for m in modes]), np.array([m.root for m in modes])
    return Mixture(centres, roots, np.full(len(modes), 1 / len(modes)))


class Basin(NamedTuple):
    """What is known around one mode. `frame` has its moments, and the bulk lies above `level`."""

    frame: Mode
    level: float
    log_mass: float
    proposal: Mixture
    surrogate: Surrogate | None = None


def _with_defence(frame: Mode, mixture: Mixture) -> Mixture:
    wide = as_mixture([frame._replace(root=TUNING.defensive_width * frame.root)])
    return joined([mixture, wide], np.array([1 - TUNING.defensive_share, TUNING.defensive_share]))


def _truncated(logs: np.ndarray) -> np.ndarray:
    """The largest √n log weights are cut to the least of them, so that no stray one rules."""
    return np.minimum(logs, np.sort(logs)[-int(len(logs) ** 0.5)])


def _effective_weights(logs: np.ndarray) -> np.ndarray:
    """Truncated weights that sum to their effective count."""
    weights = scipy.special.softmax(_truncated(logs))
    return weights * weights.sum() / np.sum(weights**2)


class Approximation:
    """Each point belongs to the mode that is nearest in that mode's own metric."""

    def __init__(self, modes: list[Mode], rng: np.random.Generator) -> None:
        masses = np.array([mode.height + mode.log_volume for mode in modes])
        kept = np.flatnonzero(masses - masses.max() > np.log(TUNING.least_mass))
        self._peaks, self._rng = as_mixture([modes[i] for i in kept]), rng
        depth = scipy.special.gammaincinv(len(modes[0].centre) / 2, TUNING.bulk)
        self.basins = [
            Basin(mode, mode.height - depth, mass, _with_defence(mode, as_mixture([mode])))
            for mode, mass in ((modes[i], masses[i]) for i in kept)
        ]

    def _owners(self, points: np.ndarray) -> np.ndarray:
        return self._peaks.log_terms(points).argmax(axis=0)

    @property
    def proposal(self) -> Mixture:
        """The root of a basin's mass keeps a light one resolved."""
        roots = scipy.special.softmax([basin.log_mass / 2 for basin in self.basins])
        return joined([basin.proposal for basin in self.basins], roots + 0.1 / len(roots))

    @property
    def log_mass(self) -> float:
        return float(np.logaddexp.reduce([basin.log_mass for basin in self.basins]))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The surrogates' log density."""
        heights, owners = np.full(len(points), -np.inf), self._owners(points)
        for index, basin in enumerate(self.basins):
            if basin.surrogate is not None:
                heights[owners == index] = basin.surrogate(points[owners == index])
        return heights

    def learn(self, points: np.ndarray, heights: np.ndarray) -> None:
        """Fit each surrogate to the true heights, and then each proposal to its surrogate."""
        owners = self._owners(points)
        for index, basin in enumerate(self.basins):
            if np.isfinite(heights[own := owners == index]).any():
                surrogate = fit_surrogate(
                    basin.frame, points[own], heights[own], basin.level, basin.surrogate
                )
                self.basins[index] = self._followed(index, basin, surrogate)

    def _followed(self, index: int, basin: Basin, surrogate: Surrogate) -> Basin:
        points = basin.proposal.draw(TUNING.draws, self._rng)
        points = points[self._owners(points) == index]
        if not len(points):
            return basin
        heights, densities = surrogate(points), basin.proposal.log_density(points)
        weights, old, dim = _effective_weights(heights - densities), basin.frame, points.shape[1]
        level = np.quantile(heights, 1 - TUNING.bulk, weights=weights, method="inverted_cdf")
        log_mass = scipy.special.logsumexp(_truncated(heights - densities)) - np.log(TUNING.draws)
        (centre,), (root,), _ = gaussian_fit(old.whiten(points), weights[None], np.eye(dim))
        frame = old._replace(centre=old.centre + old.root @ centre, root=old.root @ root)
        # A flattened surrogate sends the next nodes a little beyond the known mass.
        weights = _effective_weights(heights * dim / (dim + 1) - densities)
        centres, roots, shares = fit_mixture(frame.whiten(points), weights, self._rng)
        mixture = Mixture(frame.centre + centres @ frame.root.T, frame.root @ roots, shares)
        return Basin(frame, level, log_mass, _with_defence(frame, mixture), surrogate)

"""A surrogate and a proposal for each mode, which improve each other in rounds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from kedict_jax.bq.evidence.climb import Mode
from kedict_jax.bq.evidence.proposal import Mixture, fit_mixture, gaussian_fit, joined
from kedict_jax.bq.evidence.surrogate import Surrogate, fit_surrogate


@dataclass(frozen=True)
class Adaptation:
    least_mass: float = 1e-6  # of the heaviest mode's: a lesser one is left to the others' tails
    bulk: float = 0.95  # the share of the mass in which a surrogate has to be exact
    defensive_share: float = 0.15  # of the nodes go to one wide component, which bounds the ratios
    defensive_width: float = 2.0  # in stds of the posterior
    draws: int = 2048  # from a surrogate: many more than a round has nodes
    steps: int = 3  # for each surrogate, since one step cannot widen a proposal by much
    trusted_std: float = 1.0  # in nats: a surrogate is lowered by any doubt beyond this


ADAPTATION = Adaptation()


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
    wide = as_mixture([frame._replace(root=ADAPTATION.defensive_width * frame.root)])
    return joined(
        [mixture, wide], np.array([1 - ADAPTATION.defensive_share, ADAPTATION.defensive_share])
    )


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
        dim = len(modes[0].centre)
        heaviest = max(mode.log_mass for mode in modes)
        kept = [m for m in modes if m.log_mass - heaviest > np.log(ADAPTATION.least_mass)]
        self.peaks, self._rng = as_mixture(kept), rng
        depth = scipy.special.gammaincinv(dim / 2, ADAPTATION.bulk)
        self.basins = [
            Basin(mode, mode.height - depth, mode.log_mass, _with_defence(mode, as_mixture([mode])))
            for mode in kept
        ]

    def _owners(self, points: np.ndarray) -> np.ndarray:
        return self.peaks.log_terms(points).argmax(axis=0)

    @property
    def proposal(self) -> Mixture:
        """The root of a basin's mass keeps a light one resolved."""
        roots = scipy.special.softmax([basin.log_mass / 2 for basin in self.basins])
        return joined([basin.proposal for basin in self.basins], roots + 0.1 / len(roots))

    @property
    def log_mass(self) -> float:
        return float(np.logaddexp.reduce([basin.log_mass for basin in self.basins]))

    def __call__(self, points: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """The surrogates' log density, which exceeds the limits only where it is sure."""
        heights, owners = np.full(len(points), -np.inf), self._owners(points)
        for index, basin in enumerate(self.basins):
            if basin.surrogate is not None:
                own = owners == index
                heights[own] = basin.surrogate(points[own], limits[own])
        return heights

    def learn(self, points: np.ndarray, heights: np.ndarray) -> None:
        """Fit each surrogate to the true heights, and then each proposal to its surrogate."""
        owners = self._owners(points)
        for index, basin in enumerate(self.basins):
            if np.isfinite(heights[own := owners == index]).any():
                surrogate = fit_surrogate(
                    basin.frame, points[own], heights[own], basin.level, basin.surrogate
                )
                for _ in range(ADAPTATION.steps):
                    self.basins[index] = self._followed(index, self.basins[index], surrogate)

    def _followed(self, index: int, basin: Basin, surrogate: Surrogate) -> Basin:
        """The basin with the moments of the surrogate, and a proposal fitted to it."""
        points = basin.proposal.draw(ADAPTATION.draws, self._rng)
        points = points[self._owners(points) == index]
        if not len(points):
            return basin
        heights, densities = surrogate(points), basin.proposal.log_density(points)
        heights -= np.maximum(surrogate.std(points) - ADAPTATION.trusted_std, 0)
        weights, old, dim = _effective_weights(heights - densities), basin.frame, points.shape[1]
        level = np.quantile(heights, 1 - ADAPTATION.bulk, weights=weights, method="inverted_cdf")
        log_mass = scipy.special.logsumexp(_truncated(heights - densities), b=1 / ADAPTATION.draws)
        (centre,), (root,), _ = gaussian_fit(old.whiten(points), weights[None], np.eye(dim))
        frame = old._replace(centre=old.centre + old.root @ centre, root=old.root @ root)
        # A flattened surrogate sends the next nodes a little beyond the known mass.
        weights = _effective_weights(heights * dim / (dim + 1) - densities)
        centres, roots, shares = fit_mixture(frame.whiten(points), weights, self._rng)
        mixture = Mixture(frame.centre + centres @ frame.root.T, frame.root @ roots, shares)
        return Basin(frame, level, log_mass, _with_defence(frame, mixture), surrogate)

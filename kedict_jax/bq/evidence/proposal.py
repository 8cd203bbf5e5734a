"""A mixture over the modes of a density, under which that density is an easy integrand."""

from typing import NamedTuple

import numpy as np
import scipy

from kedict_jax.bq.evidence.modes import Mode

_LEAST_SHARE = 1e-6  # of the mass: a lesser mode is left to the others' tails
_VARIANCE_CHANGE = 0.4, 9.0  # the least and the most in one round


class Proposal(NamedTuple):
    """Each component is centre + root @ (sinh(κ z) / κ) for a standard normal z.

    Its tails are heavier than a Gaussian's, as a posterior's often are.
    """

    modes: list[Mode]
    log_shares: np.ndarray

    @property
    def _kappa(self) -> float:
        """The coordinates' mismatches multiply, so each gets less in a higher dimension."""
        return min(0.5, 0.6 / len(self.modes[0].centre) ** 0.5)

    def _stretched(self, z: np.ndarray) -> np.ndarray:
        return np.sinh(self._kappa * z) / self._kappa

    def place(self, index: int, z: np.ndarray) -> np.ndarray:
        return self.modes[index].centre + self._stretched(z) @ self.modes[index].root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        def of_mode(mode: Mode) -> np.ndarray:
            stretched = self._kappa * mode.whiten(points)
            z = np.arcsinh(stretched) / self._kappa
            return (
                -np.sum(z * z + np.log(2 * np.pi * (1 + stretched**2)), axis=1) / 2
                - mode.log_volume
            )

        terms = np.array([of_mode(mode) for mode in self.modes]) + self.log_shares[:, None]
        return np.logaddexp.reduce(terms, axis=0)

    def counts(self, total: int) -> np.ndarray:
        """Nodes for each component. The root of its share keeps a light one resolved."""
        roots = np.exp(self.log_shares / 2) + 0.1
        return np.diff(np.round(total * np.cumsum([0, *roots]) / roots.sum())).astype(int)

    def adapted(self, scores: list[np.ndarray], log_ratios: list[np.ndarray]) -> "Proposal":
        """Each component moved towards the moments of its part of the density."""
        modes, log_masses = [], []
        for mode, z, logs in zip(self.modes, scores, log_ratios, strict=True):
            if not np.isfinite(total := np.logaddexp.reduce(logs, initial=-np.inf)):
                modes.append(mode)
                log_masses.append(-np.inf)
                continue
            modes.append(_matched(mode, z, self._stretched(z), np.exp(logs - total)))
            log_masses.append(total - np.log(len(z)))
        return (
            _mixture(modes, self.log_shares + np.array(log_masses))
            if np.isfinite(log_masses).any()
            else self
        )


def _matched(mode: Mode, z: np.ndarray, points: np.ndarray, weights: np.ndarray) -> Mode:
    """The design's own moments, which should be 0 and I, are taken off to cancel its noise."""
    dim, effective = z.shape[1], 1 / np.sum(weights**2)
    trust = effective / (effective + dim * (dim + 1) / 4)
    mean = weights @ points - z.mean(axis=0)
    second = points.T @ (weights[:, None] * points) - z.T @ z / len(z)
    values, vectors = np.linalg.eigh(np.eye(dim) + trust * (second - np.outer(mean, mean)))
    root = mode.root @ vectors * np.sqrt(np.clip(values, *_VARIANCE_CHANGE))
    return mode._replace(centre=mode.centre + trust * mode.root @ mean, root=root)


def _mixture(modes: list[Mode], log_masses: np.ndarray) -> Proposal:
    log_shares = scipy.special.log_softmax(log_masses)
    kept = np.flatnonzero(log_shares >= np.log(_LEAST_SHARE))
    return Proposal([modes[i] for i in kept], scipy.special.log_softmax(log_shares[kept]))


def laplace_proposal(modes: list[Mode]) -> Proposal:
    """With the shares that Laplace's method gives."""
    return _mixture(modes, np.array([mode.height + mode.log_volume for mode in modes]))

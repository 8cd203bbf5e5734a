"""A mixture of Student laws that follows the mass of a posterior, and has heavier tails."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy


@dataclass(frozen=True)
class Shape:
    dof: float = 5.0  # tails heavier than most posteriors', which waste few nodes on a Gaussian
    components: int = 10  # at most, for one mode: enough to follow a long bend
    em_steps: int = 8  # a proposal need only be near


SHAPE = Shape()


def even_cube(count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """Scrambled Sobol points in the open unit cube."""
    points = scipy.stats.qmc.Sobol(dim, seed=rng).random_base2((count - 1).bit_length())
    return points[:count] + 2.0**-31


class Mixture(NamedTuple):
    """Component k has the scale matrix roots[k] @ roots[k]ᵀ."""

    centres: np.ndarray
    roots: np.ndarray
    shares: np.ndarray

    def log_terms(self, points: np.ndarray, dof: float = SHAPE.dof) -> np.ndarray:
        """Each component's log density times its share, as (components, points)."""
        dim = points.shape[1]
        white = (points - self.centres[:, None]) @ np.linalg.inv(self.roots).mT
        squares = np.einsum("kni,kni->kn", white, white)
        scales = np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        if dof == np.inf:
            return scales[:, None] - (squares + dim * np.log(2 * np.pi)) / 2
        scales += np.log(scipy.special.poch(dof / 2, dim / 2)) - dim / 2 * np.log(dof * np.pi)
        return scales[:, None] - (dof + dim) / 2 * np.log1p(squares / dof)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        terms = self.log_terms(points)
        top = terms.max(axis=0)
        return top + np.log(np.exp(terms - top).sum(axis=0))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Each point follows the mixture, and together they are as even as Sobol's."""
        u = even_cube(count, self.centres.shape[1] + 2, rng)
        which = np.searchsorted(np.cumsum(self.shares)[:-1], u[:, 0])
        spreads = np.sqrt(SHAPE.dof / 2 / scipy.special.gammaincinv(SHAPE.dof / 2, u[:, 1:2]))
        steps = spreads * scipy.special.ndtri(u[:, 2:])
        return self.centres[which] + np.einsum("nij,nj->ni", self.roots[which], steps)


def joined(mixtures: list[Mixture], shares: np.ndarray) -> Mixture:
    centres, roots, within = zip(*mixtures, strict=True)
    scaled = [each * share for each, share in zip(within, shares / shares.sum(), strict=True)]
    return Mixture(*map(np.concatenate, (centres, roots, scaled)))


def gaussian_fit(points: np.ndarray, weights: np.ndarray, guess: np.ndarray) -> Mixture:
    """The moments under each row of weights, which count effective points.

    The covariance `guess` counts as one point more, so none is singular.
    """
    counts = weights.sum(axis=1) + np.finfo(float).eps
    centres = weights @ points / counts[:, None]
    offsets = points - centres[:, None]
    scatter = (offsets.mT * weights[:, None]) @ offsets + guess
    roots = np.linalg.cholesky(scatter / (counts + 1)[:, None, None])
    return Mixture(centres, roots, counts / counts.sum())


def fit_mixture(points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Mixture:
    """By expectation-maximisation, for whitened points whose weights count effective points."""
    dim = points.shape[1]
    size = int(np.clip(weights.sum() / (dim * (dim + 3)), 1, SHAPE.components))
    centres = rng.choice(points, size, p=weights / weights.sum())
    mixture = Mixture(centres, np.tile(np.eye(dim), (size, 1, 1)), np.full(size, 1 / size))
    for _ in range(SHAPE.em_steps):
        members = scipy.special.softmax(mixture.log_terms(points, np.inf), axis=0)
        mixture = gaussian_fit(points, members * weights, np.eye(dim))
    return mixture

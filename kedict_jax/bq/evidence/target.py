"""The posterior whose mass is sought, as a function of standard coordinates."""

import numpy as np
import scipy
from jax import Array

from kedict_jax.bq.evaluations import Evaluations
from kedict_jax.bq.evidence.coordinates import NormalScores, Scaled
from kedict_jax.bq.evidence.proposal import even_cube
from kedict_jax.measures.base import Measure


class Target:
    """The unnormalised log posterior. It keeps all its `points`, and their `heights`.

    `values` are those of the log-likelihood, and `draws` are `count` points spread like the prior.
    """

    def __init__(
        self, calls: Evaluations, prior: Measure, count: int, key: Array, rng: np.random.Generator
    ) -> None:
        self._calls, self._shape = calls, prior.event_shape
        self._place: NormalScores | Scaled = NormalScores(prior)
        self.draws = scipy.special.ndtri(even_cube(count, prior.event_size, rng))
        try:
            self._place(self.draws[:1])
        except NotImplementedError:
            self._place = Scaled(prior, key, count)
            self.draws = self._place.draws
        self.points, self.heights, self.values = self.draws[:0], np.zeros(0), np.zeros(0)

    @property
    def eps(self) -> float:
        """The relative rounding of the nodes or of the values, whichever is coarser."""
        return max(float(np.finfo(x.dtype).eps) for x in (self._calls.nodes, self._calls.values))

    def nodes_at(self, points: np.ndarray) -> np.ndarray:
        """The user's points for these coordinates."""
        return self._place(points)[0].reshape(-1, *self._shape)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        nodes, log_prior = self._place(points)
        values = np.full(len(points), -np.inf)
        if (inside := np.isfinite(log_prior) & np.isfinite(nodes).all(axis=1)).any():
            found = self._calls.evaluate(nodes[inside].reshape(-1, *self._shape))
            if found.size != inside.sum():
                raise ValueError(
                    f"log_likelihood must give one number for a point, got shape {found.shape[1:]}"
                )
            values[inside] = found.ravel()
        heights = values + np.where(inside, log_prior, 0)
        self.points = np.vstack([self.points, points])
        self.heights, self.values = np.append(self.heights, heights), np.append(self.values, values)
        return heights

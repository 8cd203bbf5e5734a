"""The posterior whose mass is sought, as a function of standard coordinates."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from kedict_jax.bq.design import folded_lattice
from kedict_jax.bq.evaluations import Evaluations
from kedict_jax.bq.evidence.tuning import TUNING
from kedict_jax.core.compiled import compiled
from kedict_jax.measures.base import Measure
from kedict_jax.measures.numerical import probe
from kedict_jax.runtime.padding import CUBIC, LINEAR, padded
from kedict_jax.runtime.precision import float_type
from kedict_jax.runtime.types import Num
from kedict_jax.special.order_statistics import mean_absolute_deviation


@padded(LINEAR, "z", result="z", least=CUBIC)
@compiled
def _from_scores(prior: Measure, z: Num) -> tuple[Array, Array]:
    """Points, and the prior's log density in the coordinates z."""
    density = jnp.sum(jax.scipy.stats.norm.logpdf(z), axis=1) + jnp.log(
        jnp.asarray(prior.mass, z.dtype)
    )
    return jax.vmap(prior.from_normal_scores)(jnp.asarray(z)), density


@padded(LINEAR, "t", result="t", least=CUBIC)
@compiled
def _from_scaled(prior: Measure, t: Num, centre: Num, spread: Num) -> tuple[Array, Array]:
    points = jnp.asarray(t) * spread[None] + centre[None]
    return points, jax.vmap(prior.log_prob_at)(points) + jnp.sum(jnp.log(spread))


_probes = compiled(probe)


class Target:
    """The unnormalised log posterior, in coordinates where the prior has a spread of about 1.

    It starts with a look at the prior, and keeps all its `points` and their `heights`.
    """

    def __init__(self, calls: Evaluations, prior: Measure, key: Array, first_count: int) -> None:
        self._calls, self._prior, self.dtype = calls, prior, float_type(prior)
        dim = prior.event_size
        self._place: Callable[[Num], tuple[Array, Array]] = lambda z: _from_scores(prior, z)
        u = folded_lattice(first_count, dim, key, np.dtype(float))
        first = scipy.special.ndtri(u.points)
        try:
            self.locate(first)
        except NotImplementedError:  # no quantiles, as with a mixture
            points = np.asarray(_probes(prior, key, first_count))
            centre, spread = points.mean(axis=0), mean_absolute_deviation(points)
            self._place = lambda t: _from_scaled(prior, t, centre, spread)
            first = ((points - centre) / spread).astype(float)
        self.points, self.heights, self._penalties = np.zeros((0, dim)), np.zeros(0), np.zeros(0)
        self._look_at(first)

    def _look_at(self, first: np.ndarray) -> None:
        """A very low value that recurs is a penalty. It may exceed true values far from a mode."""
        self(first)
        values = self._calls.values.ravel().astype(float)
        levels, counts = np.unique(values, return_counts=True)
        self._penalties = levels[(counts > 1) & (levels <= TUNING.highest_penalty)]
        inside = np.flatnonzero(self.locate(first)[1] > -np.inf)
        self.heights[inside[np.isin(values, self._penalties)]] = -np.inf
        if not np.isfinite(self.heights).any():
            raise ValueError(
                f"log_likelihood is −inf at all of the first {len(first)} nodes, or a constant "
                "penalty that stands for it: raise n"
            )

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's points for these coordinates, and the log prior there."""
        nodes, log_prior = map(np.array, self._place(points.astype(self.dtype)))
        return nodes.reshape(-1, *self._prior.event_shape), log_prior.astype(float)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        nodes, heights = self.locate(points)
        if (inside := heights > -np.inf).any():
            values = self._calls.evaluate(nodes[inside])
            if values.size != inside.sum():
                raise ValueError(
                    f"log_likelihood must give one number for a point, got shape {values.shape[1:]}"
                )
            heights[inside] += np.where(np.isin(values, self._penalties), -np.inf, values).ravel()
        self.points = np.vstack([self.points, points])
        self.heights = np.append(self.heights, heights)
        return heights

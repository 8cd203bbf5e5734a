"""Coordinates in which a prior has a spread of about 1, and its density in them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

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
    densities = jnp.sum(jax.scipy.stats.norm.logpdf(z), axis=1)
    log_mass = jnp.log(jnp.asarray(prior.mass, z.dtype))
    return jax.vmap(prior.from_normal_scores)(jnp.asarray(z)), densities + log_mass


@padded(LINEAR, "x", result="x", least=CUBIC)
@compiled
def _log_probs(prior: Measure, x: Num) -> Array:
    return jax.vmap(prior.log_prob_at)(jnp.asarray(x))


@compiled
def _tangents(prior: Measure, z: Num) -> Array:
    return jax.vmap(jax.jacfwd(prior.from_normal_scores))(jnp.asarray(z))


_probes = compiled(probe)


class NormalScores:
    """The prior is standard normal in these, and its bounds lie at infinity.

    A quantile function loses its digits in the tails, and then stops moving. So past a `limit`
    the map goes on along its tangent, where the prior's own density takes over.
    """

    def __init__(self, prior: Measure) -> None:
        self._prior, self._dtype = prior, float_type(prior)
        self._limit = -scipy.special.ndtri(float(np.finfo(self._dtype).eps) ** 0.5)

    def _mapped(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nodes, densities = map(np.array, _from_scores(self._prior, z.astype(self._dtype)))
        return nodes, densities.astype(float)

    @functools.cached_property
    def _tails(self) -> tuple[np.ndarray, np.ndarray]:
        """The limits and the tangents, first below and then above."""
        dim = self._prior.event_size
        axes = np.vstack([-np.eye(dim), np.eye(dim)])
        middle, edge, far, farther = (self._mapped(z * axes)[0] for z in (0, self._limit, 40, 41))
        limits, tangents = np.full(2 * dim, np.inf), np.zeros((2, dim, dim))
        if (has_stopped := (far == farther).all(axis=1)).any():
            try:
                has_room = np.isfinite(_log_probs(self._prior, 2 * edge - middle))
                if (goes_on := has_stopped & has_room).any():
                    corners = np.where(goes_on, self._limit, 0).reshape(2, dim) * [[-1], [1]]
                    tangents = np.asarray(_tangents(self._prior, corners.astype(self._dtype)))
                    limits[goes_on] = self._limit
            except NotImplementedError:  # no density, as with a map that has no inverse
                pass
        return limits.reshape(2, dim), tangents

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's points, and the prior's log density in z."""
        if abs(z).max() <= self._limit:
            return self._mapped(z)
        (below, above), (down, up) = self._tails
        inner = np.clip(z, -below, above)
        nodes, densities = self._mapped(inner)
        if (is_far := (inner != z).any(axis=1)).any():
            excess, edges = (z - inner)[is_far], nodes[is_far]
            nodes[is_far] += np.minimum(excess, 0) @ down.T + np.maximum(excess, 0) @ up.T
            there, here = (np.asarray(_log_probs(self._prior, x)) for x in (nodes[is_far], edges))
            with np.errstate(invalid="ignore"):
                densities[is_far] += np.where(np.isfinite(here), there - here, -np.inf)
        return nodes, densities


class Scaled:
    """For a prior without quantiles, such as a mixture. `draws` are points spread like it."""

    def __init__(self, prior: Measure, key: Array, count: int) -> None:
        points = np.asarray(_probes(prior, key, count))
        self._prior, self._dtype = prior, points.dtype
        self._centre, self._spread = points.mean(axis=0), mean_absolute_deviation(points)
        self.draws = ((points - self._centre) / self._spread).astype(float)

    def __call__(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's points, and the prior's log density in t."""
        nodes = (self._centre + t * self._spread).astype(self._dtype)
        return nodes, np.array(_log_probs(self._prior, nodes), float) + np.log(self._spread).sum()

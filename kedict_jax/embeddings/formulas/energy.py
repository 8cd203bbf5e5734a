"""The energy kernel, from the mean distances E‖x − Y‖ and E‖X − Y‖."""

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.coordinates import independent_normals, interval, normal
from kedict_jax.embeddings.registry import no_closed_form, register_means
from kedict_jax.integrals.gamma import mean_norm
from kedict_jax.integrals.powers import distance_power_mean, mean_distance
from kedict_jax.integrals.smoothing import normal_tails
from kedict_jax.kernels.energy import Energy, norm
from kedict_jax.measures.boxes import Uniform
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.special.elementary import hypot, right_abs, typed_where
from kedict_jax.special.gauss_rules import gauss_mean
from kedict_jax.sums.batches import map_points

Known = Uniform | Gaussian


def _folded(t: Array, std: Array) -> Array:
    """E |t + std Z|."""
    return right_abs(t) + 2 * normal_tails(right_abs(t), std, 0, 1)[1]


def _normals(k: Energy, P: Gaussian) -> tuple[Array, Array]:
    """The mean, and a std that stays a scalar where it is one."""
    centre, std = independent_normals(k, P)
    return centre, P.std if P.cov is None else std


def _normal_distances(offsets: Array, std: Array) -> Array:
    if offsets.shape[1] == 1:
        return _folded(offsets[:, 0], std.reshape(()))

    def one(offset: Array) -> Array:
        if std.ndim:
            return mean_norm(offset**2, std**2, 1)
        return mean_norm(jnp.sum(offset**2, keepdims=True), std[None] ** 2, len(offset))

    return map_points(one, offsets)


def _distances(k: Energy, P: Known, points: Array) -> Array:
    if isinstance(P, Gaussian):
        centre, std = _normals(k, P)
        return _normal_distances(points - centre[None], std)
    if P.event_size > 1:
        raise no_closed_form(k, P, reason="A box has one on the line only.")
    return mean_distance(points[:, 0], *interval(P))


def _from_origin(k: Energy, P: Known) -> Array:
    return _distances(k, P, jnp.zeros_like(jax.tree.leaves(P)[0], shape=(1, P.event_size)))[0]


def _interval_to_normal(a: Array, b: Array, centre: Array, std: Array) -> Array:
    ends = jnp.stack([a, b]) - centre
    excess = typed_where(ends < 0, -1, 1, ends) * (
        std**2 / 2 - 2 * normal_tails(right_abs(ends), std, 0, 2)[2]
    )
    wide = mean_distance(centre, a, b) + (excess[1] - excess[0]) / (b - a)
    narrow = gauss_mean(lambda t: _folded(t, std), ends[0], b - a, jnp.zeros(0, a.dtype))
    return jnp.where(b - a < std, narrow, wide)


def energy_mean(k: Energy, P: Known, points: Array) -> Array:
    return norm(points) + (_from_origin(k, P) - _distances(k, P, points))


def energy_pair(k: Energy, P: Known, Q: Known) -> Array:
    own = _from_origin(k, P) + _from_origin(k, Q)
    if isinstance(P, Gaussian) and isinstance(Q, Gaussian):
        (m, s), (n, t) = _normals(k, P), _normals(k, Q)
        return own - _normal_distances((m - n)[None], hypot(s, t))[0]
    assert isinstance(P, Uniform)
    if isinstance(Q, Uniform):
        return own - distance_power_mean(*interval(P), *interval(Q), 1)
    return own - _interval_to_normal(*interval(P), *normal(Q))


register_means(Energy, (Uniform, Gaussian), energy_mean, energy_pair)

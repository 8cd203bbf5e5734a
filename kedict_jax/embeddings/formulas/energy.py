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

BoxOrGaussian = Uniform | Gaussian


def _folded_mean(t: Array, std: Array) -> Array:
    """E |t + std Z| = |t| + 2 E (std Z − |t|)₊, a sum of positive terms."""
    return right_abs(t) + 2 * normal_tails(right_abs(t), std, 0, 1)[1]


def _mean_and_std(k: Energy, P: Gaussian) -> tuple[Array, Array]:
    """The mean, and a std that stays a scalar where it is one."""
    centre, std = independent_normals(k, P)
    return centre, P.std if P.cov is None else std


def _normal_distances(offsets: Array, std: Array) -> Array:
    """E ‖offset + std Z‖ for each row of `offsets`."""
    if offsets.shape[1] == 1:
        return _folded_mean(offsets[:, 0], std.reshape(()))

    def at_offset(offset: Array) -> Array:
        if std.ndim:
            return mean_norm(offset**2, std**2, 1)
        return mean_norm(jnp.sum(offset**2, keepdims=True), std[None] ** 2, len(offset))

    return map_points(at_offset, offsets)


def _mean_distances(k: Energy, P: BoxOrGaussian, points: Array) -> Array:
    """E ‖x − Y‖ for Y ~ P, at each row x of `points`."""
    if isinstance(P, Gaussian):
        centre, std = _mean_and_std(k, P)
        return _normal_distances(points - centre[None], std)
    if P.event_size > 1:
        raise no_closed_form(k, P, reason="A box has one on the line only.")
    return mean_distance(points[:, 0], *interval(P))


def _mean_norm_of(k: Energy, P: BoxOrGaussian) -> Array:
    return _mean_distances(k, P, jnp.zeros_like(jax.tree.leaves(P)[0], shape=(1, P.event_size)))[0]


def _interval_to_normal(a: Array, b: Array, centre: Array, std: Array) -> Array:
    """E |X − Y| for X on [a, b] and a normal Y: E |X − centre|, plus what the noise adds.

    That excess is a difference of Gaussian tails. It cancels on an interval narrower than std,
    which takes a Gauss rule.
    """
    ends = jnp.stack([a, b]) - centre
    excess = typed_where(ends < 0, -1, 1, ends) * (
        std**2 / 2 - 2 * normal_tails(right_abs(ends), std, 0, 2)[2]
    )
    wide = mean_distance(centre, a, b) + (excess[1] - excess[0]) / (b - a)
    narrow = gauss_mean(lambda t: _folded_mean(t, std), ends[0], b - a, jnp.zeros(0, a.dtype))
    return jnp.where(b - a < std, narrow, wide)


def energy_mean(k: Energy, P: BoxOrGaussian, points: Array) -> Array:
    """K_P(x) = ‖x‖ + E‖Y‖ − E‖x − Y‖."""
    return norm(points) + (_mean_norm_of(k, P) - _mean_distances(k, P, points))


def energy_pair(k: Energy, P: BoxOrGaussian, Q: BoxOrGaussian) -> Array:
    """K_PQ = E‖X‖ + E‖Y‖ − E‖X − Y‖."""
    norms = _mean_norm_of(k, P) + _mean_norm_of(k, Q)
    if isinstance(P, Gaussian) and isinstance(Q, Gaussian):
        (m, s), (n, t) = _mean_and_std(k, P), _mean_and_std(k, Q)
        return norms - _normal_distances((m - n)[None], hypot(s, t))[0]
    assert isinstance(P, Uniform)
    if isinstance(Q, Uniform):
        return norms - distance_power_mean(*interval(P), *interval(Q), 1)
    return norms - _interval_to_normal(*interval(P), *normal(Q))


register_means(Energy, (Uniform, Gaussian), energy_mean, energy_pair)

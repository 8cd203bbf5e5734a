"""The energy kernel, from the mean distances E‖x − Y‖ and E‖X − Y‖."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.coordinates import box_ends, interval, normal
from kedict_jax.embeddings.norms import correlated_mean_norms, mean_norm, norm_from_expquad
from kedict_jax.embeddings.registry import lookup_double_mean, lookup_mean, register_means
from kedict_jax.integrals.powers import distance_power_mean, mean_distance
from kedict_jax.integrals.smoothing import normal_tails
from kedict_jax.kernels.energy import Energy, norm
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.measures.boxes import Uniform
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.special.elementary import hypot, right_abs, typed_where
from kedict_jax.special.gauss_rules import gauss_mean
from kedict_jax.sums.batches import map_points

BoxOrGaussian = Uniform | Gaussian


def _folded_mean(t: Array, std: Array) -> Array:
    """E |t + std Z| = |t| + 2 E (std Z − |t|)₊, a sum of positive terms."""
    return right_abs(t) + 2 * normal_tails(right_abs(t), std, 0, 1)[1]


def _normal_distances(offsets: Array, *normals: Gaussian) -> Array:
    """E ‖offset + noise‖ for each row of `offsets`; the noise has the summed covariance."""
    if offsets.shape[1] == 1:
        return _folded_mean(offsets[:, 0], functools.reduce(hypot, (normal(P)[1] for P in normals)))
    if any(P.cov is not None for P in normals):
        first, *rest = (P.covariance for P in normals)
        return correlated_mean_norms(offsets, sum(rest, first))
    std = functools.reduce(hypot, (P.std for P in normals))

    def at_offset(offset: Array) -> Array:
        if std.ndim:
            return mean_norm(offset**2, std**2, 1)
        return mean_norm(jnp.sum(offset**2, keepdims=True), std[None] ** 2, len(offset))

    return map_points(at_offset, offsets)


def _centre_and_spread(P: BoxOrGaussian) -> tuple[Array, Array]:
    """The mean, and the mean squared distance from it."""
    if isinstance(P, Gaussian):
        return P.mean, jnp.trace(P.covariance)
    a, b = box_ends(P)
    return (a + b) / 2, jnp.sum((b - a) ** 2) / 12


def _magnified(P: BoxOrGaussian, centre: Array, rate: Array) -> BoxOrGaussian:
    """The law of rate (Y − centre)."""
    if isinstance(P, Uniform):
        return Uniform((P.lower - centre) * rate, (P.upper - centre) * rate)
    if P.cov is None:
        return Gaussian((P.mean - centre) * rate, std=P.std * rate)
    return Gaussian((P.mean - centre) * rate, cov=P.cov * rate**2)


def _mean_distances(k: Energy, P: BoxOrGaussian, points: Array) -> Array:
    """E ‖x − Y‖ for Y ~ P, at each row x of `points`."""
    if isinstance(P, Gaussian):
        return _normal_distances(points - jnp.ravel(P.mean)[None], P)
    if P.event_size == 1:
        return mean_distance(points[:, 0], *interval(P))
    centre, spread = _centre_and_spread(P)

    def at_point(x: Array) -> Array:
        def embed(rate: Array) -> Array:
            unit = ExpQuad(jnp.ones_like(rate))
            return lookup_mean(unit, _magnified(P, x, rate), jnp.zeros_like(x)[None])[0]

        return norm_from_expquad(embed, spread + jnp.sum((x - centre) ** 2))

    return map_points(at_point, points)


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


def _box_distance(P: Uniform, Q: BoxOrGaussian) -> Array:
    """E ‖X − Y‖ in several dimensions, from the closed forms of ExpQuad."""
    (m, s), (n, t) = _centre_and_spread(P), _centre_and_spread(Q)

    def embed(rate: Array) -> Array:
        pair = (_magnified(R, jax.lax.stop_gradient(m), rate) for R in (P, Q))
        return lookup_double_mean(ExpQuad(jnp.ones_like(rate)), *pair)

    return norm_from_expquad(embed, s + t + jnp.sum((m - n) ** 2))


def energy_mean(k: Energy, P: BoxOrGaussian, points: Array) -> Array:
    """K_P(x) = ‖x‖ + E‖Y‖ − E‖x − Y‖."""
    return norm(points) + (_mean_norm_of(k, P) - _mean_distances(k, P, points))


def energy_pair(k: Energy, P: BoxOrGaussian, Q: BoxOrGaussian) -> Array:
    """K_PQ = E‖X‖ + E‖Y‖ − E‖X − Y‖."""
    norms = _mean_norm_of(k, P) + _mean_norm_of(k, Q)
    if isinstance(P, Gaussian) and isinstance(Q, Gaussian):
        return norms - _normal_distances((P.mean - Q.mean).reshape(1, -1), P, Q)[0]
    assert isinstance(P, Uniform)
    if P.event_size > 1:
        return norms - _box_distance(P, Q)
    if isinstance(Q, Uniform):
        return norms - distance_power_mean(*interval(P), *interval(Q), 1)
    return norms - _interval_to_normal(*interval(P), *normal(Q))


register_means(Energy, (Uniform, Gaussian), energy_mean, energy_pair)

"""A centred kernel under a law: the law is moved, so that no large terms cancel."""

import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.registry import (
    has_own_mean,
    lookup_double_mean,
    lookup_mean,
    register_means,
)
from kedict_jax.kernels.centred import Centred
from kedict_jax.kernels.polynomial import PolynomialIncrements
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Lebesgue, Uniform
from kedict_jax.measures.discrete import Discrete
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.measures.location import seen_from
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.pushforward import Pushforward

_MOST_NODES = 81


def _is_a_sum(P: Measure) -> bool:
    """Whether the rule for any kernel takes P apart."""
    if isinstance(P, Pushforward):
        return isinstance(P.base, Empirical)
    return isinstance(P, Empirical | Discrete | Mixture | Lebesgue)


def _takes_quadrature(k: Centred, P: Measure) -> bool:
    """Whether the plain kernel would go to the rule on the line, which serves this one better."""
    return P.event_size == 1 and not has_own_mean(k.kernel, P) and P.chart() is not None


def _offsets(k: Centred, P: Measure) -> Measure | None:
    """The law of X − c, or for a polynomial a Gauss rule that is exact for it."""
    moved, kernel = seen_from(k.centre, P), k.of_offsets
    if moved is None or not isinstance(kernel, PolynomialIncrements):
        return moved
    nodes = kernel.degree // 2 + 1
    if isinstance(moved, Gaussian | Uniform) and nodes**P.event_size <= _MOST_NODES:
        return Empirical(*moved.gauss_rule(nodes))
    return moved if _takes_quadrature(k, P) else None


def centred_mean(k: Centred, P: Measure, points: Array) -> Array:
    """K_P(x) − K_P(c) − mass (K(x, c) − K(c, c))."""
    if _is_a_sum(P):
        return NotImplemented
    if (moved := _offsets(k, P)) is not None:
        return lookup_mean(k.of_offsets, moved, points - k.centre[None])
    if _takes_quadrature(k, P):
        return NotImplemented
    points = jnp.vstack([points, k.centre])
    atom = Empirical(k.centre[None])
    gaps = lookup_mean(k.kernel, P, points) - P.mass * lookup_mean(k.kernel, atom, points)
    return gaps[:-1] - gaps[-1]


def centred_pair(k: Centred, P: Measure, Q: Measure) -> Array:
    """K_PQ − mass(Q) K_P(c) − mass(P) K_Q(c) + mass(P) mass(Q) K(c, c)."""
    if _is_a_sum(P) or _is_a_sum(Q):
        return NotImplemented
    first = _offsets(k, P)
    second = first if Q is P else _offsets(k, Q)
    if first is not None and second is not None:
        return lookup_double_mean(k.of_offsets, first, second)
    if (_takes_quadrature(k, P) or _takes_quadrature(k, Q)) and P.chart() and Q.chart():
        return NotImplemented
    total, centre = lookup_double_mean(k.kernel, P, Q), k.centre[None]
    to_P, to_Q, own = (lookup_mean(k.kernel, R, centre)[0] for R in (P, Q, Empirical(centre)))
    return (total - Q.mass * to_P) - P.mass * (to_Q - Q.mass * own)


register_means(Centred, (Measure,), centred_mean, centred_pair)

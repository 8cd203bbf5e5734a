"""The kernels of quasi-Monte Carlo theory under any box, a whole period or not."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.coordinates import box_ends
from kedict_jax.embeddings.registry import register_batch_mean, register_double_mean, register_means
from kedict_jax.integrals.dyadic import shared_digit_double_integral, shared_digit_integral
from kedict_jax.integrals.intervals import box_mean, two_interval_mean
from kedict_jax.integrals.periodic import KorobovProfile
from kedict_jax.kernels.periodic import (
    PeriodicSobolev,
    Sobolev,
    UnanchoredSobolev,
    Walsh,
    WeightedProduct,
)
from kedict_jax.measures.boxes import Uniform
from kedict_jax.special.gauss_rules import legendre_rule
from kedict_jax.sums.batches import product_over_coordinates


def _product(k: WeightedProduct, deviation: Callable[..., Array], *arguments: Array) -> Array:
    """Π_i (1 + γ_i deviation(arguments at i))."""
    weights = jnp.broadcast_to(k.coordinate_weights, arguments[-1].shape)
    return product_over_coordinates(
        lambda *row: 1 + row[-1] * deviation(*row[:-1]), *arguments, weights
    )


def _trend_means(k: Sobolev, a: Array, b: Array) -> list[Array]:
    """The means of B_τ(y) / τ! on [a, b], for τ = 1 to r; a periodic kernel has none."""
    nodes, weights = legendre_rule(k.r // 2 + 1, a.dtype)  # exact for these polynomials
    return [jnp.sum(weights * trend) for trend in k.trends(a + (b - a) * nodes)]


def sobolev_mean(k: Sobolev, P: Uniform, points: Array) -> Array:
    """K_P(x) = Π_i (1 + γ_i E η(x_i, Y_i)), which is 1 on the unit cube.

    η is a multiple of the Korobov profile at x − y. The unanchored kernel adds Σ_τ B_τ(x) B_τ(y) /
    τ!².
    """

    def deviation(x: Array, a: Array, b: Array) -> Array:
        periodic = box_mean(KorobovProfile(k.r), x[:, None], a, b, jnp.ones_like(a))
        trends = map(jnp.multiply, k.trends(x), _trend_means(k, a, b))
        return sum(trends, k.periodic_share * periodic)

    return _product(k, deviation, points, *box_ends(P))


def sobolev_pair(k: Sobolev, P: Uniform, Q: Uniform) -> Array:
    """K_PQ = Π_i (1 + γ_i E η(X_i, Y_i)), with η as in `sobolev_mean`."""

    def deviation(a: Array, b: Array, c: Array, d: Array) -> Array:
        periodic = two_interval_mean(KorobovProfile(k.r), a, b, c, d, jnp.ones_like(a))
        trends = map(jnp.multiply, _trend_means(k, a, b), _trend_means(k, c, d))
        return sum(trends, k.periodic_share * periodic)

    return _product(k, deviation, *box_ends(P), *box_ends(Q))


register_means(PeriodicSobolev, (Uniform,), sobolev_mean, sobolev_pair)
register_means(UnanchoredSobolev, (Uniform,), sobolev_mean, sobolev_pair)


@register_batch_mean(Walsh, Uniform)
def walsh_mean(k: Walsh, P: Uniform, points: Array) -> Array:
    """K_P(x) = Π_i (1 + γ_i ((2 − q) E W(x_i, Y_i) − 1)), with q = 2^(1−α) and W of `dyadic`."""

    def deviation(x: Array, a: Array, b: Array) -> Array:
        to_b, to_a = (shared_digit_integral(x, end, k.level_ratio) for end in (b, a))
        return (2 - k.level_ratio) * (to_b - to_a) / (b - a) - 1 + 0 * x  # a NaN in x is kept

    return _product(k, deviation, jax.vmap(k.features)(points), *map(k.features, box_ends(P)))


@register_double_mean(Walsh, Uniform, Uniform)
def walsh_pair(k: Walsh, P: Uniform, Q: Uniform) -> Array:
    """K_PQ = Π_i (1 + γ_i ((2 − q) E W(X_i, Y_i) − 1)), from ∫∫W at a rectangle's four corners."""

    def deviation(a: Array, b: Array, c: Array, d: Array) -> Array:
        corner = functools.partial(shared_digit_double_integral, q=k.level_ratio)
        v = jax.vmap(corner)(jnp.stack([b, a, a, b]), jnp.stack([d, d, c, c]))
        return (2 - k.level_ratio) * ((v[0] - v[1]) + (v[2] - v[3])) / ((b - a) * (d - c)) - 1

    return _product(k, deviation, *map(k.features, box_ends(P) + box_ends(Q)))

"""Brownian and fractional Brownian motion under any interval."""

import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.coordinates import interval
from kedict_jax.embeddings.registry import register_batch_mean, register_double_mean
from kedict_jax.integrals.powers import distance_power_mean, mean_power_gap, power, power_mean
from kedict_jax.kernels.brownian import Brownian, BrownianFamily, FractionalBrownian
from kedict_jax.measures.boxes import Uniform
from kedict_jax.sums.batches import map_in_chunks


@register_batch_mean(FractionalBrownian, Uniform)
def uniform_mean(k: BrownianFamily, P: Uniform, points: Array) -> Array:
    """K_P(x) = (|x|^e + E[|Y|^e − |Y − x|^e]) / 2, with e = 2H.

    The two means are taken together, since they cancel for x near the anchor.
    """
    x, a, b = (v - k.anchor for v in (points[:, 0], *interval(P)))

    def embed(x: Array) -> Array:
        return (power(x, k.exponent) + mean_power_gap(x, a, b, k.exponent)) / 2

    return map_in_chunks(embed, x)


@register_batch_mean(Brownian, Uniform)
def brownian_uniform_mean(k: Brownian, P: Uniform, points: Array) -> Array:
    """K_P(x) = E min(x, Y₊), after mirroring a negative x.

    The part of the interval below x gives its mean, and the part above gives x. Unlike the
    fractional formula at H = ½, this subtracts no large terms.
    """
    x, a, b = (v - k.anchor for v in (points[:, 0], *interval(P)))
    x, low, high = (jnp.where(x < 0, -q, p) for p, q in ((x, x), (a, b), (b, a)))
    low, high = jnp.where(low < 0, 0, low), jnp.where(high <= 0, 0, high)
    capped = jnp.where(x > high, high, x)
    split = jnp.where(capped < low, low, capped)
    general = ((split - low) * (split + low) / 2 + capped * (high - split)) / (b - a)
    # Narrow intervals would lose the digits of their derivatives in the general form.
    one_signed = jnp.where(x >= high, (low + high) / 2, x - (split - low) ** 2 / (2 * (b - a)))
    return jnp.where(low > 0, one_signed, general)


@register_double_mean(Brownian, Uniform, Uniform)
@register_double_mean(FractionalBrownian, Uniform, Uniform)
def uniform_uniform(k: BrownianFamily, P: Uniform, Q: Uniform) -> Array:
    """K_PQ = (E|X|^e + E|Y|^e − E|X − Y|^e) / 2, with e = 2H."""
    a, b, c, d = (v - k.anchor for v in (*interval(P), *interval(Q)))
    lower, upper = jnp.stack([a, c]), jnp.stack([b, d])
    variances = jnp.sum(power_mean(lower, upper, upper - lower, k.exponent))
    return (variances - distance_power_mean(a, b, c, d, k.exponent)) / 2

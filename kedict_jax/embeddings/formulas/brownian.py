"""Brownian and fractional Brownian motion under any interval."""

import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.coordinates import interval
from kedict_jax.embeddings.registry import register_batch_mean, register_double_mean
from kedict_jax.integrals.powers import distance_power_mean, power, power_mean, shifted_power_drop
from kedict_jax.kernels.brownian import Brownian, BrownianFamily, FractionalBrownian
from kedict_jax.measures.boxes import Uniform
from kedict_jax.sums.batches import map_in_chunks


@register_batch_mean(FractionalBrownian, Uniform)
def uniform_mean(k: BrownianFamily, P: Uniform, points: Array) -> Array:
    x, a, b = (v - k.anchor for v in (points[:, 0], *interval(P)))

    def embed(x: Array) -> Array:
        return (power(x, k.exponent) + shifted_power_drop(x, a, b, k.exponent)) / 2

    return map_in_chunks(embed, x)


@register_batch_mean(Brownian, Uniform)
def brownian_uniform_mean(k: Brownian, P: Uniform, points: Array) -> Array:
    """The mean of min(x, y₊), after mirroring a negative x. No term is subtracted."""
    x, a, b = (v - k.anchor for v in (points[:, 0], *interval(P)))
    x, low, high = (jnp.where(x < 0, -q, p) for p, q in ((x, x), (a, b), (b, a)))
    low, high = jnp.where(low < 0, 0, low), jnp.where(high <= 0, 0, high)
    held = jnp.where(x > high, high, x)
    split = jnp.where(held < low, low, held)
    mixed = ((split - low) * (split + low) / 2 + held * (high - split)) / (b - a)
    # Narrow intervals would lose the digits of their derivatives in the general form.
    whole = jnp.where(x >= high, (low + high) / 2, x - (split - low) ** 2 / (2 * (b - a)))
    return jnp.where(low > 0, whole, mixed)


@register_double_mean(Brownian, Uniform, Uniform)
@register_double_mean(FractionalBrownian, Uniform, Uniform)
def uniform_uniform(k: BrownianFamily, P: Uniform, Q: Uniform) -> Array:
    a, b, c, d = (v - k.anchor for v in (*interval(P), *interval(Q)))
    lower, upper = jnp.stack([a, c]), jnp.stack([b, d])
    variances = jnp.sum(power_mean(lower, upper, upper - lower, k.exponent))
    return (variances - distance_power_mean(a, b, c, d, k.exponent)) / 2

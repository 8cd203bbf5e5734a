"""Loops whose length the numbers decide, with derivatives in reverse mode."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

_FAN = 24  # the most steps of one loop


@custom_vmap
def largest_in_batch(counts: Array) -> Array:
    """The integers as they are, and under `vmap` their maxima, so that a `cond` stays one."""
    return counts


@largest_in_batch.def_vmap
def _over_batch(size: int, is_batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return largest_in_batch(jnp.max(counts, axis=0, initial=0)), False


def sum_below(term: Callable[[Array], Array], count: Array, limit: int, zero: Array) -> Array:
    """Σ term(i) over i < count, for a traced count that is at most `limit`.

    Even a skipped step costs a gradient one pass over all that `term` reads. So the loops are
    nested, and skip whole ranges.
    """
    depth = max(math.ceil(math.log(limit, _FAN)), 1)
    fan = math.ceil(limit ** (1 / depth))

    def over_range(start: Array, level: int) -> Array:
        if level == 0:
            return term(start)

        @jax.checkpoint
        def part(first: Array) -> Array:
            return jax.lax.cond(first < count, lambda: over_range(first, level - 1), lambda: zero)

        starts = start + fan ** (level - 1) * jnp.arange(fan, dtype=count.dtype)
        return jax.lax.scan(lambda total, first: (total + part(first), None), zero, starts)[0]

    return over_range(jnp.zeros_like(count), depth)

"""A product measure as a list of laws on the line."""

from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.pytree import map_per_coordinate
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Box, Uniform
from kedict_jax.measures.gaussian import Gaussian, NormalFamily
from kedict_jax.measures.laws import Coordinatewise
from kedict_jax.measures.product import Product
from kedict_jax.measures.pushforward import Pushforward
from kedict_jax.runtime.trees import Packed, signature
from kedict_jax.transforms import Affine

Index = Array | np.integer | int
Factors = tuple[
    tuple[Measure, ...], Index
]  # those of the measures at one coordinate, and its place


def has_vector_parameters(P: object) -> bool:
    """Whether P has independent coordinates, with an entry of each parameter for each."""
    return isinstance(P, Box | Coordinatewise) or (isinstance(P, NormalFamily) and P.cov is None)


def _coordinate(P: Measure, i: Index) -> Measure:
    return P if P.event_size == 1 else map_per_coordinate(lambda leaf: jnp.asarray(leaf)[i], P)


def _blocks(P: Measure) -> list[Measure]:
    if isinstance(P, Product):
        return [block for component in P.components for block in _blocks(component)]
    return [P]


def has_charted_factors(P: Measure) -> bool:
    """Whether P is a product of laws on the line that have charts, and has no plainer form."""
    is_affine = isinstance(P, Pushforward) and isinstance(P.transform, Affine)
    if is_affine and isinstance(vars(P)["base"], Uniform | Gaussian):
        return False
    return all(
        has_vector_parameters(block) or (block.event_size == 1 and block.chart() is not None)
        for block in _blocks(P)
    )


def map_factors(function: Callable[..., Array], measures: Sequence[Measure], *rows: Array) -> Array:
    """Stack function(laws, *rows at i) over the coordinates i, with like laws in one loop.

    `laws` holds the factor of each of the `measures`; one object twice gives one factor twice.
    """
    distinct = list(measures[:1] if measures[0] is measures[-1] else measures)

    def apply(laws: Sequence[Measure], i: Index) -> Array:
        return function((laws[0], laws[-1])[: len(measures)], *(row[i] for row in rows))

    if (size := measures[0].event_size) == 1:
        return apply([_blocks(P)[0] for P in distinct], 0)[None]
    if not any(isinstance(P, Product) for P in distinct):
        indices = np.arange(size, dtype=np.int32)
        return jax.lax.map(lambda i: apply([_coordinate(P, i) for P in distinct], i), indices)
    columns = [
        [_coordinate(B, i) for B in _blocks(P) for i in range(B.event_size)] for P in distinct
    ]
    groups: dict[Hashable, list[Factors]] = {}
    for i, laws in enumerate(zip(*columns, strict=True)):
        groups.setdefault(signature(laws), []).append((laws, np.int32(i)))
    values = [_map_like(apply, group) for group in groups.values()]
    return jnp.concatenate(values)[
        np.argsort([int(i) for group in groups.values() for _, i in group])
    ]


def _map_like(function: Callable[..., Array], group: list[Factors]) -> Array:
    if len(group) == 1:
        return function(*group[0])[None]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(Packed, group))
    return jax.lax.map(lambda item: function(*item.unpack()), stacked)

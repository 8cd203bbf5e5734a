"""Independent blocks of coordinates."""

from collections.abc import Callable, Iterable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import Shape
from kedict_jax.core.stacks import (
    Members,
    block_indices,
    examples,
    grouped,
    regrouped,
    sizes_of,
)
from kedict_jax.core.types import Converted
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.mixture import as_measures
from kedict_jax.runtime.types import Tree


class Product(Measure):
    """The product measure P_1 ⊗ ... ⊗ P_m: a point holds the components' coordinates in order.

    Args:
        components: A sequence of measures, one measure stacked by `jax.vmap`, or another
            library's distribution with one batch axis.

    Raises:
        TypeError: If a component is not a measure.
        ValueError: If there are no components.

    Examples:
        >>> Product([measures.Uniform(0, 1), measures.Gaussian([0, 0], std=1)]).event_shape
        (3,)
    """

    components: Converted[Members, Iterable[MeasureLike] | MeasureLike]

    def validate(self) -> dict[str, object]:
        return {"components": as_measures(self.components, "Product: components")}

    @property
    def block_sizes(self) -> tuple[int, ...]:
        """The number of coordinates of each component."""
        return sizes_of(self.components, lambda P: P.event_size)

    @property
    def event_shape(self) -> Shape:
        return (sum(self.block_sizes),)

    @property
    def has_full_support(self) -> bool:
        return all(P.has_full_support for P in examples(self.components))

    @property
    def mass(self) -> Array | float:
        if all(isinstance(P.mass, float) and P.mass == 1 for P in examples(self.components)):
            return 1.0
        masses = [jnp.prod(group.map(lambda P: P.mass)) for group in grouped(self.components)]
        return jnp.prod(jnp.stack(masses))

    def _map_blocks(
        self, function: Callable[..., Tree], x: Array, sizes: tuple[int, ...]
    ) -> list[Tree]:
        """For each group, `function` of its members and their blocks of x."""
        groups = grouped(self.components)
        return [group.map(function, x[block_indices(sizes, group.places)]) for group in groups]

    def _join(self, blocks: list[Array]) -> Array:
        """The blocks that `_map_blocks` gives, back in the order of the coordinates."""
        places = [
            block_indices(self.block_sizes, g.places).ravel() for g in grouped(self.components)
        ]
        joined = jnp.concatenate([block.reshape(-1, *block.shape[2:]) for block in blocks])
        return joined[np.argsort(np.concatenate(places))]

    def log_prob_at(self, x: Array) -> Array:
        log_probs = self._map_blocks(lambda P, v: P.log_prob_at(v), x, self.block_sizes)
        return jnp.sum(jnp.concatenate(log_probs))

    def cdf_at(self, x: Array) -> Array:
        return self._join(self._map_blocks(lambda P, v: P.cdf_at(v), x, self.block_sizes))

    def normal_scores_at(self, x: Array) -> Array:
        return self._join(self._map_blocks(lambda P, v: P.normal_scores_at(v), x, self.block_sizes))

    def from_normal_scores(self, z: Array) -> Array:
        return self._join(
            self._map_blocks(lambda P, v: P.from_normal_scores(v), z, self.block_sizes)
        )

    def quantile_at(self, u: Array) -> Array:
        return self._join(self._map_blocks(lambda P, v: P.quantile_at(v), u, self.block_sizes))

    @property
    def cube_size(self) -> int:
        return sum(sizes_of(self.components, lambda P: P.cube_size))

    def from_cube(self, u: Array) -> tuple[Array, Array]:
        sizes = sizes_of(self.components, lambda P: P.cube_size)
        points, shares = zip(*self._map_blocks(lambda P, v: P.from_cube(v), u, sizes), strict=True)
        return self._join(list(points)), jnp.prod(jnp.concatenate(shares, dtype=u.dtype))

    def relocated(self, shift: Array, scale: Array) -> Self:
        both = jnp.stack([shift, scale], axis=1)
        groups = self._map_blocks(
            lambda P, v: P.relocated(v[:, 0], v[:, 1]), both, self.block_sizes
        )
        return self.replace(components=regrouped(self.components, groups))

    def gauss_rule(self, n: int) -> tuple[Array, Array]:
        points, weights = self.components[0].gauss_rule(n)
        for P in self.components[1:]:
            x, w = P.gauss_rule(n)
            points = jnp.hstack([jnp.repeat(points, len(x), 0), jnp.tile(x, (len(points), 1))])
            weights = jnp.outer(weights, w).ravel()
        return points, weights

    def draw(self, key: Array, n: int) -> Array:
        keys = jax.random.split(key, len(self.components))
        groups = grouped(self.components)
        blocks = [g.map(lambda P, key: P.draw(key, n).T, keys[np.array(g.places)]) for g in groups]
        return self._join(blocks).T

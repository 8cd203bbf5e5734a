"""Weighted sums of measures."""

import math
from collections.abc import Callable, Iterable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from kedict_jax.core.arrays import Shape, as_float
from kedict_jax.core.fields import simplex
from kedict_jax.core.foreign import native
from kedict_jax.core.stacks import (
    Members,
    Stack,
    as_members,
    examples,
    grouped,
    map_members,
    regrouped,
)
from kedict_jax.core.types import Converted, OptionalParameter
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.runtime.types import Tree
from kedict_jax.special.cube_points import categorical_index

# Below the log of the largest float. A component of weight zero may have by far the most density.
_HEADROOM = 8


def as_measures(value: Tree, name: str) -> Members:
    """From a sequence, one measure stacked by `jax.vmap`, or a batch of another library."""
    value = native(value, name, members=True)
    if not isinstance(value, Measure | Stack):
        value = [native(member, f"one of {name}") for member in value]
    return as_members(value, Measure, name)


class Mixture(Measure):
    """The weighted sum of measures Σ_j w_j P_j.

    Args:
        components: A sequence of like or unlike measures, one measure stacked by `jax.vmap`, or
            another library's distribution with one batch axis.
        weights: The w_j, which are not negative and sum to one; by default equal.

    Raises:
        TypeError: If a component is not a measure.
        ValueError: If there are no components, their points differ in shape, or the weights are
            invalid.

    Examples:
        >>> P = Mixture([measures.Uniform(0, 1), measures.Uniform(0, 2)], [0.5, 0.5])
        >>> print(f"{P.log_prob(0.5):.4f}")
        -0.2877
    """

    components: Converted[Members, Iterable[MeasureLike] | MeasureLike]
    weights: OptionalParameter = simplex(default=None)

    def validate(self) -> dict[str, object]:
        components = as_measures(self.components, "Mixture: components")
        shapes = {P.event_shape for P in examples(components)}
        if len({shape or (1,) for shape in shapes}) > 1:
            raise ValueError(f"Mixture: the components' points differ in shape: {sorted(shapes)}")
        n = len(components)
        weights = as_float([1 / n] * n, "weights") if self.weights is None else self.weights
        if weights.shape != (n,):
            raise ValueError(f"Mixture: weights has shape {weights.shape}, but expected {(n,)}")
        return {"components": components, "weights": weights}

    @property
    def event_shape(self) -> Shape:
        return min(P.event_shape for P in examples(self.components))

    @property
    def has_full_support(self) -> bool:
        return all(P.has_full_support for P in examples(self.components))

    @property
    def _masses(self) -> Array:
        dtype = self.weights.dtype
        return self.weights * map_members(lambda P: jnp.asarray(P.mass, dtype), self.components)

    @property
    def mass(self) -> Array | float:
        if all(isinstance(P.mass, float) and P.mass == 1 for P in examples(self.components)):
            return 1.0
        return jnp.sum(self._masses)

    def log_prob_at(self, x: Array) -> Array:
        log_probs = map_members(lambda P: P.log_prob_at(x), self.components)
        used = jnp.where(self.weights > 0, jax.lax.stop_gradient(log_probs), -jnp.inf)
        shift = jnp.where(jnp.isfinite(jnp.max(used)), jnp.max(used), 0)
        limit = math.log(jnp.finfo(log_probs.dtype).max) - _HEADROOM
        ratios = jnp.exp(jnp.minimum(log_probs - shift, limit))
        return shift + jnp.log(jnp.sum(self.weights * ratios))

    @property
    def cube_size(self) -> int:
        return 1 + max(P.cube_size for P in examples(self.components))

    def _choose(self, u: Array) -> tuple[Array, Array]:
        return categorical_index(u, self._masses)

    def _pick(self, u: Array, make: Callable[[Measure], Tree]) -> tuple[Tree, Array]:
        """`make` of the component that a uniform u chooses."""
        index, share = self._choose(u)
        result = None
        for group in grouped(self.components):
            matches = np.array(group.places, index.dtype) == index
            made = make(group.member(jnp.argmax(matches)))
            keep = jax.tree_util.Partial(jnp.where, jnp.any(matches))
            result = made if result is None else jax.tree.map(keep, made, result)
        return result, share

    def from_cube(self, u: Array) -> tuple[Array, Array]:
        (point, inner), share = self._pick(u[0], lambda P: P.from_cube(u[1 : 1 + P.cube_size]))
        return point, inner * share

    def relocated(self, shift: Array, scale: Array) -> Self:
        groups = [g.map(lambda P: P.relocated(shift, scale)) for g in grouped(self.components)]
        return self.replace(components=regrouped(self.components, groups))

    def gauss_rule(self, n: int) -> tuple[Array, Array]:
        shares, points, weights = self._masses / self.mass, [], []
        for group in grouped(self.components):
            x, w = group.map(lambda P: P.gauss_rule(n))
            points.append(x.reshape(-1, self.event_size))
            weights.append(jnp.ravel(w * shares[np.array(group.places), None]))
        return jnp.concatenate(points), jnp.concatenate(weights)

    def draw(self, key: Array, n: int) -> Array:
        def one(key: Array) -> Array:
            choice_key, point_key = jax.random.split(key)
            u = 1 - jax.random.uniform(choice_key, dtype=self.weights.dtype)
            return self._pick(u, lambda P: P.draw(point_key, 1)[0])[0]

        return jax.vmap(one)(jax.random.split(key, n))


def density_corners(P: Measure, dtype: DTypeLike) -> Array:
    """On the line, a vector of the points where P's density is known to end or not to be smooth."""
    if isinstance(P, Mixture):
        groups = [g.map(lambda part: density_corners(part, dtype)) for g in grouped(P.components)]
        return jnp.concatenate([corners.ravel() for corners in groups])
    chart = P.chart() if P.event_size == 1 else None
    return jnp.array([] if chart is None else chart.corners, dtype).ravel()

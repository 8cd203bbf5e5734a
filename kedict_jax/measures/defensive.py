"""Random rules that also visit the components and atoms of weight zero.

The slope in such a weight is an integral over its component, so it needs nodes there. They get the
weight zero. Where no weight is zero, the rule is the plain one.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.pytree import nodes, unchecked
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.mixture import Mixture
from kedict_jax.runtime.restricted import restricted
from kedict_jax.special.cube_points import categorical_index

_SPARE = 0.25  # the odds of a node for the members of weight zero
_FEWEST_NODES = 16  # a smaller rule might be left with no node of any weight


def _choice(u: Array, shares: Array, spare: Array) -> tuple[Array, Array]:
    """The index that a uniform u picks, and its share over its chance of being picked."""
    fixed = jax.lax.stop_gradient(shares)
    unused = jnp.sum(fixed == 0).astype(fixed.dtype)
    odds = jnp.where(fixed == 0, spare / jnp.maximum(unused, 1), fixed)
    index = categorical_index(u, odds)[0]
    return index, shares[index] / odds[index] * (1 + spare * jnp.minimum(unused, 1))


class _DefensiveMixture(Mixture):
    spare: Any = None

    def _choose(self, u: Array) -> tuple[Array, Array]:
        return _choice(u, self._masses / self.mass, self.spare)


class _DefensiveEmpirical(Empirical):
    spare: Any = None

    def from_cube(self, u: Array) -> tuple[Array, Array]:
        points, weights = self.atoms()
        index, share = _choice(u[0], weights / self.mass, self.spare)
        return points[index] + 0 * super().from_cube(u)[0], share  # for its check of the weights


def _has_weights(node: Any) -> bool:
    return type(node) in (Mixture, Empirical) and node.weights is not None


def _defended(tree: Any, spare: Array) -> Any:
    def visit(node: Any) -> Any:
        if not _has_weights(node):
            return node
        fields = vars(node) | {"spare": jnp.broadcast_to(spare, node.weights.shape[:-1])}
        if isinstance(node, Empirical):
            return unchecked(_DefensiveEmpirical, fields)
        fields["components"] = _defended(node.components, spare)
        return unchecked(_DefensiveMixture, fields)

    return jax.tree.map(visit, tree, is_leaf=_has_weights)


def rule_from_cube(P: Measure, u: Array, count: Any) -> tuple[Array, Any]:
    """The point of each row of u, and shares whose mean over the first `count` rows is 1."""
    if not any(map(_has_weights, nodes(P))):
        return jax.vmap(P.from_cube)(u)
    spare = jnp.where(count < _FEWEST_NODES, 0, u.dtype.type(_SPARE))
    points, shares = jax.vmap(_defended(P, spare).from_cube)(u)
    shares = jnp.asarray(shares, u.dtype)
    is_kept = jnp.arange(len(u), dtype=u.dtype) < count
    excess = jnp.sum(jnp.where(is_kept, jax.lax.stop_gradient(shares) - 1, 0)) / count
    return points, shares / (1 + excess)


def rule_from_draws(P: Measure, key: Array, n: int, dtype: Any) -> tuple[Array, Array]:
    """Draws, and shares of 1. A draw does not tell its component, so a weight's slope is NaN."""
    weights = [vars(node)["weights"] for node in nodes(P) if _has_weights(node)]
    gaps = [w - jax.lax.stop_gradient(w) for w in weights]
    return P.draw(key, n), restricted(jnp.ones(n, dtype), gaps)

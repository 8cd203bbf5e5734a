"""Reading and changing all the lengthscales of a kernel, however deeply they are nested."""

from collections.abc import Callable

import jax
from jax import Array

from kedict_jax.core.pytree import KeyPath, owners
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.radial import Radial
from kedict_jax.kernels.warped import Warped
from kedict_jax.runtime.staging import namespace
from kedict_jax.runtime.types import Num


def map_lengths(function: Callable[[Array], Num], k: Kernel, warped: bool = True) -> Kernel:
    """Apply `function` to each lengthscale; to those inside a warp only if `warped`."""
    skipped = [] if warped else [path for path, node in owners(k) if isinstance(node, Warped)]

    def visit(path: KeyPath, leaf: Array) -> Num:
        name = getattr(path[-1], "name", None)
        if any(path[: len(prefix)] == prefix for prefix in skipped):
            return leaf
        if name == "matrix":
            diagonal = namespace(leaf).sqrt(leaf.diagonal())
            ratio = function(diagonal) / diagonal
            return leaf * (ratio[:, None] * ratio[None])
        return function(leaf) if name == "lengthscale" else leaf

    return jax.tree.map_with_path(visit, k)


def lengths(k: Kernel, warped: bool = True) -> list[Array]:
    """Every lengthscale of k; a `matrix` counts as the root of its diagonal."""
    found = []

    def record(length: Array) -> Array:
        found.append(length)
        return length

    map_lengths(record, k, warped)
    return found


def stretched(k: Kernel, factor: Num | float) -> Kernel:
    """k with every lengthscale multiplied by `factor`."""
    return map_lengths(lambda length: factor * length, k)


def shortest_length(k: Kernel) -> Array | None:
    """In the points' own units: the one lengthscale, the least of several, or None."""
    found = lengths(k, warped=False)
    if len(found) == 1 and isinstance(k, Radial):
        return found[0]
    return namespace(*found).concatenate([x.ravel() for x in found]).min() if found else None


def in_units(k: Kernel, spread: Num) -> Kernel:
    """The kernel with the spread of each coordinate for its lengthscales."""
    xp = namespace(spread)
    geometric_mean = xp.exp(xp.log(spread).mean())
    return map_lengths(
        lambda old: spread if old.shape == spread.shape else xp.full(old.shape, geometric_mean),
        k,
        warped=False,
    )

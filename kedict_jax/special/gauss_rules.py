"""Gauss-Legendre means over intervals so short that the rule is exact to rounding."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

# These many nodes are exact to rounding on a narrow interval, and on one panel of a graded rule.
NARROW_NODES = 8
_PANEL_NODES = 12
SUMMATION_LEVELS = 33


@functools.cache
def legendre_rule(n: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in [0, 1] and weights that sum to one."""
    roots = np.polynomial.legendre.leggauss if n < 100 else scipy.special.roots_legendre
    nodes, weights = roots(n)
    return ((nodes + 1) / 2).astype(dtype), (weights / weights.sum()).astype(dtype)


def panel_rule(edges: Array) -> tuple[Array, Array]:
    """Twelve Gauss nodes, with their weights, between each two of the sorted edges."""
    nodes, weights = legendre_rule(_PANEL_NODES, edges.dtype)
    lengths = jnp.diff(edges)[:, None]
    return jnp.ravel(edges[:-1, None] + lengths * nodes[None]), jnp.ravel(lengths * weights[None])


def tensor_rule(nodes: np.ndarray, weights: np.ndarray, dim: int) -> tuple[Array, Array]:
    """The rule on each of `dim` coordinates, as (n^dim, dim) nodes and their weights."""
    index = jnp.indices((len(nodes),) * dim).reshape(dim, -1).T
    return jnp.asarray(nodes)[index], jnp.prod(jnp.asarray(weights)[index], axis=1)


def gauss_mean(
    f: Callable[[Array], Array], start: Array, width: Array, breaks: Array, *, loop: bool = False
) -> Array:
    """The mean of a continuous f on [start, start + width], split at the sorted `breaks`.

    The split points are held at fixed fractions of the interval under differentiation, since
    moving them subtracts nearly equal numbers. That is exact up to one order above the
    smoothness of f. `loop` visits the nodes in turn, to bound memory on large batches.
    """
    start, width = jnp.broadcast_arrays(start, width)
    breaks = breaks.reshape(breaks.shape + (1,) * (start.ndim + 1 - breaks.ndim))
    tiny = float(jnp.finfo(start.dtype).tiny)
    cuts = jnp.clip((breaks - start[None]) / jnp.maximum(width[None], tiny), 0, 1)
    ends = jnp.zeros_like(start)[None]
    edges = jax.lax.stop_gradient(jnp.concatenate([ends, cuts, ends + 1]))
    lengths = edges[1:] - edges[:-1]

    def term(node: Array, weight: Array) -> Array:
        return weight * lengths * f(start[None] + width[None] * (edges[:-1] + lengths * node))

    rule = tuple(map(jnp.asarray, legendre_rule(NARROW_NODES, start.dtype)))
    if loop:
        panels = jax.lax.scan(lambda s, r: (s + term(*r), None), jnp.zeros_like(lengths), rule)[0]
        return jnp.sum(panels, axis=0)
    return jnp.sum(jax.vmap(term)(*rule), axis=(0, 1))


def corner_term(start: Array, width: Array, corner: float, slope_jump: float) -> Array:
    """What the second derivatives of `gauss_mean` lack where f has a corner. Its value is 0."""
    fraction = (corner - start) / width
    shift = fraction - jax.lax.stop_gradient(fraction)
    inside = (fraction >= 0) & (fraction <= 1)
    return jnp.where(inside, slope_jump / 2 * width * shift * shift, 0)


@functools.cache
def summation_rules(n: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """In row m, n nodes and weights for the mean over 0, 1, ..., 2^m n − 1.

    They are exact up to degree 2n − 1, and come from the recurrence of the discrete Chebyshev
    polynomials by Golub and Welsch's method. Row 0 has the integers themselves.
    """
    j, nodes, weights = np.arange(1, n), [np.arange(n, dtype=float)], [np.full(n, 1 / n)]
    for length in n * 2.0 ** np.arange(1, SUMMATION_LEVELS):
        couplings = j / 2 * np.sqrt((length**2 - j**2) / (4 * j**2 - 1))
        offsets, vectors = scipy.linalg.eigh_tridiagonal(np.zeros(n), couplings)
        nodes.append(offsets + (length - 1) / 2)
        weights.append(vectors[0] ** 2)
    return np.array(nodes, dtype), np.array(weights, dtype)

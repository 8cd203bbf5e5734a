"""Monomials, and their means from the moments of a law."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.linalg.dense import matmul
from kedict_jax.runtime.types import Scalar

Exponents = tuple[tuple[int, ...], ...]


class Moments(NamedTuple):
    """The moments of independent coordinates. Each array has the measure's `event_shape`.

    A measure that returns these from `moments` has an embedding with every polynomial kernel.

    Attributes:
        centre: Any point c. The mean keeps the most digits.
        about: E (X − c)^j for j = 0, 1, ..., with any finite number where it does not exist.
        limit: Only the moments of an order below it exist.

    Examples:
        >>> class Sign(measures.Measure):
        ...     def moments(self, top):
        ...         return measures.Moments(0.0, [1.0 - j % 2 for j in range(top + 1)])
        >>> print(kernel_mean(kernels.Polynomial(2), Sign(), 3.0))
        10.0
    """

    centre: Scalar
    about: Sequence[Scalar]
    limit: Scalar = math.inf

    def raw(self) -> Array:
        """E X^j, with a row for each j and a column for each coordinate."""
        orders = np.arange(len(self.about))
        about = jnp.stack([jnp.ravel(jnp.asarray(moment)) for moment in self.about])
        shifts = jnp.stack(powers(jnp.ravel(jnp.asarray(self.centre)), len(orders) - 1))
        ways = np.array([[math.comb(n, j) for j in orders] for n in orders], about.dtype)
        gaps = np.maximum(orders[:, None] - orders, 0)
        return jnp.sum(ways[:, :, None] * shifts[gaps] * about[None], axis=1)


def powers(x: Array, top: int) -> list[Array]:
    """x^j for j ≤ top."""
    return [x**j for j in range(top + 1)]


def pick_products(table: Sequence[Array] | Array, exponents: Exponents) -> Array:
    """Π_i table[α_i][i] for each multi-index α; every entry of `table` has shape (d,)."""
    index = np.array(exponents)
    return jnp.prod(jnp.asarray(table)[index, np.arange(index.shape[1])[None]], axis=-1)


def gaussian_moments(mean: Array, variance: Array, top: int) -> list[Array]:
    """E y^j for j ≤ top, by the recurrence M_(j+1) = mean M_j + j variance M_(j−1)."""
    moments = [jnp.ones_like(mean), mean]
    for j in range(1, top):
        moments.append(mean * moments[-1] + j * variance * moments[-2])
    return moments[: top + 1]


def moment_of_sum(offset: Array, moments: Sequence[Array]) -> Array:
    """The top moment of offset + Σ_i X_i for independent X_i, whose moments have i first."""

    def add(total: list[Array], term: Sequence[Array]) -> tuple[list[Array], None]:
        return [
            sum((float(math.comb(n, j)) * total[n - j] * term[j] for j in range(1, n + 1)), old)
            for n, old in enumerate(total)
        ], None

    start, count = powers(offset, len(moments) - 1), len(moments[0])
    return jax.lax.scan(add, start, list(moments), unroll=count * len(moments) <= 32)[0][-1]


def moment_of_inner_product(
    offset: Array, m: Array, S: Array, n: Array, T: Array, degree: int
) -> Array:
    """E (offset + x·y)^degree for independent x ~ N(m, S) and y ~ N(n, T), from its cumulants."""
    product, product_power = matmul(T, S), jnp.eye(len(m), dtype=m.dtype)
    # Entry k − 1 is the k-th cumulant over (k − 1)!.
    cumulants = []
    for j in range(1, (degree + 1) // 2 + 1):
        left = matmul(m, product_power)
        quadratic = matmul(left, matmul(T, m)) + matmul(matmul(n, S), matmul(product_power, n))
        product_power = matmul(product_power, product)
        cumulants += [(2 * j - 1) * matmul(left, n), jnp.trace(product_power) + j * quadratic]
    moments = [jnp.ones_like(offset)]
    for top in range(degree):
        terms = (float(math.perm(top, k)) * cumulants[k] * moments[top - k] for k in range(top + 1))
        moments.append(sum(terms, offset * moments[top]))
    return moments[-1]


@functools.cache
def _isserlis_plan(exponents: Exponents) -> tuple[list[tuple[np.ndarray, ...]], np.ndarray]:
    """For each degree, the index arrays that build its moments from those of lower degree."""

    def lower(alpha: tuple[int, ...], i: int) -> tuple[int, ...]:
        return (*alpha[:i], max(alpha[i] - 1, 0), *alpha[i + 1 :])

    dim, top = len(exponents[0]), max(map(sum, exponents))
    levels: list[dict[tuple[int, ...], tuple]] = [{} for _ in range(top + 1)]
    pending = [(0,) * dim, *exponents]
    while pending:
        alpha = pending.pop()
        if alpha not in levels[sum(alpha)]:
            i = int(np.argmax(alpha))
            parent = lower(alpha, i)
            below = [lower(parent, j) for j in range(dim)]
            levels[sum(alpha)][alpha] = i, parent, below
            pending += [parent, *below]
    place = {alpha: n for n, alpha in enumerate(a for level in levels for a in level)}
    rows = (
        [(i, place[p], p, [place[b] for b in below]) for i, p, below in level.values()]
        for level in levels[1:]
    )
    steps = [tuple(map(np.array, zip(*level, strict=True))) for level in rows if level]
    return steps, np.array([place[alpha] for alpha in exponents])


def correlated_moments(mean: Array, cov: Array, exponents: Exponents) -> Array:
    """E y^α by Isserlis's theorem as a recursion: E y_i f = m_i E f + Σ_j C_ij E ∂_j f."""
    steps, wanted = _isserlis_plan(exponents)
    known = jnp.ones(1, mean.dtype)
    for i, parent, counts, below in steps:
        paired = jnp.sum(cov[i] * counts.astype(mean.dtype) * known[below], axis=1)
        known = jnp.concatenate([known, mean[i] * known[parent] + paired])
    return known[wanted]

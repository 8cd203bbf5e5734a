"""Any kernel under a law on the integers: sums over the law's window."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.embeddings.registry import (
    lookup_double_mean,
    lookup_mean,
    register_batch_mean,
    register_double_mean,
)
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.matrices import gram
from kedict_jax.kernels.radial import ExpQuad, Radial
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure
from kedict_jax.measures.discrete import (
    Binomial,
    Discrete,
    GeometricLaw,
    Grid,
    Poisson,
    WindowedLaw,
)
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.mixture import Mixture
from kedict_jax.runtime.staging import select
from kedict_jax.runtime.trees import Packed
from kedict_jax.special.elementary import hypot
from kedict_jax.special.exponential import exp_neg
from kedict_jax.sums.batches import map_points
from kedict_jax.sums.series import Term, series_sum

Fixed = TypeVar("Fixed")
Other = TypeVar("Other")
Operands = Packed[tuple[Kernel, WindowedLaw, Other]]


class _Tuning(NamedTuple):
    most_toeplitz_atoms: int = 2048  # their dense Gram matrix takes 32 MiB in float64
    most_block_pairs: int = 2**20  # some seconds of work
    reach: int = 12  # in lengthscales; beyond it ExpQuad is below 1e-31
    frequencies: int = 48  # of the midpoint rule for a spectrum, which is then exact to rounding
    depth: int = 50  # that spectrum is cut off at exp(−50) of its peak
    short: float = 0.5  # below this lengthscale five lags reach rounding, above it eight aliases


_TUNING = _Tuning()


class _Route(NamedTuple):
    """So many `blocks`: the first `extra` from `coarse`, then those of `fine` from `skipped` on.

    Where a sum leaves out the blocks that the kernel does not reach, `coarse` gives the total mass.
    """

    fine: Grid
    coarse: Grid
    extra: Array
    skipped: Array
    blocks: Array


@register_batch_mean(Kernel, Discrete)
def discrete_mean(k: Kernel, P: Discrete, points: Array) -> Array:
    """K_P(x) = Σ p(j) K(x, j)."""
    if not isinstance(P, WindowedLaw) or P.fixed_terms:
        return lookup_mean(k, P.finite_support(), points)
    route = _route(*jax.lax.stop_gradient((k, P, points)))
    holds = P.can_sum(route.fine, route.blocks)
    return map_points(lambda x: _mean(_at_point, holds, route.blocks, route, k, P, x), points)


def _route(k: Kernel, P: WindowedLaw, points: Array) -> _Route:
    """A search tries laws far wider than its data, and these must not cost more than others."""
    fine, coarse = P.grid(_smoothness(k)), P.grid(math.inf)
    reach = _TUNING.reach * _length(k) if type(k) is ExpQuad else math.inf
    low, high = points.min(initial=math.inf) - reach, points.max(initial=-math.inf) + reach
    start = jnp.clip(jnp.floor(fine.blocks_before(low)), 0, fine.blocks)
    stop = jnp.clip(jnp.floor(fine.blocks_before(high)) + 1, start, fine.blocks)
    count = coarse.blocks + (stop - start)
    saves = count < fine.blocks
    extra, skipped = jnp.where(saves, coarse.blocks, 0), jnp.where(saves, start, 0)
    return _Route(fine, coarse, extra, skipped, jnp.where(saves, count, fine.blocks))


@register_double_mean(Kernel, Discrete, Measure)
def discrete_against_any(k: Kernel, P: Discrete, Q: Measure) -> Array:
    """K_PQ = Σ p(j) K_Q(j)."""
    if not isinstance(P, WindowedLaw) or P.fixed_terms:
        return _over_fixed_support(k, P, Q)
    if isinstance(Q, WindowedLaw) and not Q.fixed_terms:
        return _between_windows(k, P, Q)
    if isinstance(Q, Empirical | Mixture | Discrete):  # their own rules come back for K_P
        return NotImplemented
    grid = P.grid(_smoothness(k))
    return _mean(_against_measure, P.can_sum(grid), grid.blocks, grid, k, P, Q)


def _over_fixed_support(k: Kernel, P: Discrete, Q: Measure) -> Array:
    """For a radial kernel, K_PP = pᵀ T p with the Toeplitz Tᵢⱼ = K(i − j)."""
    atoms = P.finite_support()
    if P is Q and isinstance(k, Radial) and len(atoms.points) <= _TUNING.most_toeplitz_atoms:
        # This matrix does not depend on the parameters, so a regression's rows all share it.
        steps = jnp.arange(len(atoms.points), dtype=jnp.int32)
        by_gap = gram(k, steps.astype(atoms.points.dtype), jnp.zeros(1, atoms.points.dtype))[:, 0]
        matrix = by_gap[jnp.abs(steps[:, None] - steps[None])]
        return jnp.sum(atoms.weights * matmul(matrix, atoms.weights))
    return lookup_double_mean(k, atoms, atoms if P is Q else Q)


def _between_windows(k: Kernel, P: WindowedLaw, Q: WindowedLaw) -> Array:
    if isinstance(k, Radial) and isinstance(P, GeometricLaw) and type(Q) is type(P):
        return _between_geometrics(k, P, Q)
    if type(k) is ExpQuad and P is Q and isinstance(P, Poisson | Binomial):
        return _by_spectrum(_length(k), P.mean_and_std()[1], P.power_spectrum)
    inner = outer = _smoothness(k)
    if (
        isinstance(k, Radial)
        and not isinstance(P, GeometricLaw)
        and not isinstance(Q, GeometricLaw)
    ):
        # On the integers K_Q is a convolution with Q, and so as smooth as Q under any profile.
        outer = jnp.maximum(inner, Q.mean_and_std()[1])
    grids = P.grid(outer), Q.grid(inner)
    count = grids[0].blocks * grids[1].blocks
    holds = P.can_sum(grids[0]) & Q.can_sum(grids[1]) & (count <= _TUNING.most_block_pairs)
    return _mean(_against_window, holds, count, grids, k, P, None if P is Q else Q)


def _spectrum(length: Array, frequency: Array) -> Array:
    """Σ exp(−d² / 2ℓ²) cos(dω) over the integers d, as it stands or by Poisson summation."""
    is_short = length < _TUNING.short
    short, long = (
        jnp.where(is_short, length, _TUNING.short),
        jnp.where(is_short, _TUNING.short, length),
    )
    lags = np.arange(1, 6, dtype=frequency.dtype)[:, None]
    shifts = (2 * math.pi * np.arange(-4, 4)).astype(frequency.dtype)[:, None]
    direct = exp_neg((lags / short) ** 2 / 2) * jnp.cos(lags * frequency[None])
    aliases = exp_neg((long * (frequency[None] + shifts)) ** 2 / 2)
    return jnp.where(is_short, 1 + 2 * sum(direct), math.sqrt(2 * math.pi) * long * sum(aliases))


def _by_spectrum(length: Array, std: Array, power: Callable[[Array], Array]) -> Array:
    """E exp(−(X − Y)² / 2ℓ²), by Parseval's identity and the midpoint rule on [0, π].

    `power` gives the squared characteristic function from s = sin²(ω / 2). It must be at most
    exp(−4 std² s), and the law's tails no heavier than Poisson's.
    """
    decay = hypot(2 / math.pi * std, length / math.sqrt(2))
    top = jax.lax.stop_gradient(jnp.minimum(math.pi, math.sqrt(_TUNING.depth) / decay))
    frequency = top * ((np.arange(_TUNING.frequencies) + 0.5) / _TUNING.frequencies).astype(
        top.dtype
    )
    values = power(jnp.sin(frequency / 2) ** 2) * _spectrum(length, frequency)
    return top / math.pi * jnp.mean(values)


def _between_geometrics(k: Radial, P: GeometricLaw, Q: GeometricLaw) -> Array:
    """K_PQ = (q K_P(1) + p K_Q(1) − pq K(0)) / (p + q − pq): X − Y is geometric on each side."""
    one = P.grid().first.reshape(1, 1)  # or 0, for a law that starts there
    first = discrete_mean(k, P, one)[0]
    second = first if P is Q else discrete_mean(k, Q, one)[0]
    share = Q.p / (P.p + Q.p - P.p * Q.p)
    return share * (first - P.p * _gram(k, one, one)[0, 0]) + share * (P.p / Q.p) * second


def _length(k: ExpQuad) -> Array:
    return (k.lengthscale if k.matrix is None else jnp.sqrt(k.matrix)).reshape(())


def _smoothness(k: Kernel) -> Array | float:
    """The std of a Gaussian that is no smoother than the kernel, or 0 if none is known."""
    return _length(k) if type(k) is ExpQuad else 0.0


def _mean(
    term: Term[Fixed, Operands[Other]],
    holds: Array,
    count: Array,
    grid: Fixed,
    k: Kernel,
    P: WindowedLaw,
    other: Other,
) -> Array:
    """The ratio of two sums over `count` blocks: of weighted values, and of the weights."""
    size, operands = math.prod(k.output_shape) + 1, Packed((k, P, other))
    sums = series_sum(term, size, jnp.where(holds, count, 0), grid, operands)
    return P.checked(holds, (sums[:-1] / sums[-1]).reshape(k.output_shape))


def _weighted(weights: Array, values: Array) -> Array:
    """One term for `_mean`."""
    totals = jnp.sum(weights[:, None] * values.reshape(len(weights), -1), axis=0)
    return jnp.append(totals, jnp.sum(weights))


def _gram(k: Kernel, rows: Array, columns: Array) -> Array:
    return k.gram_block(jax.vmap(k.features)(rows), jax.vmap(k.features)(columns))


def _at_point(i: Array, route: _Route, operands: Operands[Array]) -> Array:
    k, P, x = operands.unpack()
    is_extra = i < route.extra
    grid, index = select(is_extra, (route.coarse, i), (route.fine, i - route.extra + route.skipped))
    nodes, weights = P.block(grid, index)
    sums = _weighted(grid.step * weights, _gram(k, x[None], nodes[:, None])[0])
    has_mass = is_extra | (route.extra == 0)
    return jnp.append(jnp.where(is_extra, 0, sums[:-1]), jnp.where(has_mass, sums[-1], 0))


def _against_measure(i: Array, grid: Grid, operands: Operands[Measure]) -> Array:
    k, P, Q = operands.unpack()
    nodes, weights = P.block(grid, i)
    return _weighted(weights, lookup_mean(k, Q, nodes[:, None]))


def _against_window(
    i: Array, grids: tuple[Grid, Grid], operands: Operands[WindowedLaw | None]
) -> Array:
    k, P, Q = operands.unpack()
    row, column = jnp.divmod(i, grids[1].blocks)
    rows, row_weights = P.block(grids[0], row)
    columns, weights = (P if Q is None else Q).block(grids[1], column)
    inner = jax.vmap(_weighted, (None, 0))(weights, _gram(k, rows[:, None], columns[:, None]))
    return jnp.sum(row_weights[:, None] * inner, axis=0)

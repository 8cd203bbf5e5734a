"""Weighted means on the line, by Gauss panels that split until they are exact to rounding.

The search for the panels gives the value. Each panel is a fixed share of the gap between two
breaks, so a second sum over them has true derivatives, even where a corner of the integrand moves.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from kedict_jax.runtime.derivatives import batched_like, partial_jvp
from kedict_jax.runtime.inspection import slow_to_optimise
from kedict_jax.runtime.types import Tree
from kedict_jax.special.gauss_rules import legendre_rule
from kedict_jax.sums.series import series_sum

T = TypeVar("T")
Parts = TypeVar("Parts", "_Panels", "_Survey")


class _Rule(NamedTuple):
    nodes: int = 24  # exact to rounding between the distances 1 and 5 from a singularity
    splits: int = 4  # panels that split in one round
    rounds: int = 24  # each has its own slots, so this bounds the memory
    towards_corner: float = 1 / 6  # where to cut a panel that starts at a corner
    thin: float = 1e-9  # a panel that is thinner may still widen under a derivative
    tolerance_in_float32: float = 1e-6  # of an estimate that is far above the true error
    tolerance_in_float64: float = 1e-12
    noise_floor: int = 20  # in tolerances: a smaller Legendre coefficient calls for no split
    node_rounding: int = 8  # in eps: how far a computed node may be from its place


_RULE = _Rule()
_BLOCK = 2 * _RULE.splits  # panels that are evaluated together


class Heights(NamedTuple):
    """At some z: the function's values, the log weights, and the points that it was given."""

    values: Array
    log_weights: Array
    points: Array


Integrand = Callable[[T, Array, Array], Heights]  # from what all rows share, a row, and z


class Mean(NamedTuple):
    """For each row: Σ w f / Σ w, and what is needed to trust it.

    Attributes:
        value: The mean, with derivatives.
        mass: Σ w.
        size: The mean of |f|.
        error: An estimate of the error in `value`.
        beyond: The part of `size` that lies outside the `bulk`.
    """

    value: Array
    mass: Array
    size: Array
    error: Array
    beyond: Array


class _Panels(NamedTuple):
    """Each covers the shares from `start` to `stop` of the gap after the break number `gap`."""

    gap: Array
    start: Array
    stop: Array

    def take(self, index: Array) -> "_Panels":
        return _Panels(*(field[index] for field in self))

    def nodes(self, breaks: Array) -> tuple[Array, Array]:
        """A row of nodes for each panel, and its width."""
        first, length = breaks[self.gap], breaks[self.gap + 1] - breaks[self.gap]
        low, width = first + length * self.start, length * (self.stop - self.start)
        return low[:, None] + width[:, None] * legendre_rule(_RULE.nodes, breaks.dtype)[0][
            None
        ], width


class _Survey(NamedTuple):
    """For each panel: the mean height, the integral and its error, of w and of |f| w; and ∫ f w."""

    height: Array
    integral: Array
    error: Array
    signed: Array

    def share(self, part: Array) -> Array:
        """Of w's total or that of |f| w, whichever share is larger."""
        totals = self.integral.sum(axis=0, keepdims=True)
        return jnp.max(part / (totals + jnp.finfo(totals.dtype).tiny ** 0.8), axis=1)


class _Plan(NamedTuple):
    """One row's sorted breaks, their places before sorting (the corners first), and its panels."""

    breaks: Array
    order: Array
    panels: _Panels
    survey: _Survey


class _Search(NamedTuple):
    """The panels of all rows, of which those before `slot` have been surveyed."""

    slot: Array
    panels: _Panels
    survey: _Survey


class _Moving(NamedTuple):
    """All in which a mean has derivatives."""

    shared: Tree
    row: Array
    corners: Array


class _Chosen(NamedTuple):
    """A row's breaks and their order, and the panels that carry its derivatives, in blocks."""

    breaks: Array
    order: Array
    panels: _Panels
    is_real: Array


def tolerance(dtype: DTypeLike) -> float:
    """The estimated relative error at which splitting stops. The true one is smaller."""
    return _RULE.tolerance_in_float64 if dtype == jnp.float64 else _RULE.tolerance_in_float32


def adaptive_mean(
    integrand: Integrand[T], shared: T, rows: Array, corners: Array, breaks: Array, bulk: Array
) -> Mean:
    """∫ f w dz / ∫ w dz for each of n `rows`, where `integrand(shared, row, z)` gives f and w.

    The integrand is smooth between the (n, c) `corners`. The (n, m) `breaks`, in any order, hold
    both ends and mark its peaks. `bulk` has two z for each row. Dividing by the same rule's ∫ w
    spares a normalising constant.
    """
    fixed = jax.lax.stop_gradient((shared, rows))
    ends, bulk = jax.lax.stop_gradient((jnp.hstack([corners, breaks]), bulk))
    order = jax.lax.broadcasted_iota(jnp.int32, ends.shape, 1)
    ends, order = jax.lax.sort((ends, order), num_keys=1)
    is_corner = jnp.any(ends[:, :, None] == jax.lax.stop_gradient(corners)[:, None], axis=2)
    with slow_to_optimise():
        plans = _Plan(ends, order, *_refined(integrand, *fixed, ends, is_corner))
        return jax.vmap(functools.partial(_total, integrand, shared))(rows, corners, bulk, plans)


def _refined(
    integrand: Integrand[T], shared: T, rows: Array, breaks: Array, is_corner: Array
) -> tuple[_Panels, _Survey]:
    """Each round surveys a block of slots: first the gaps, then the parts of the worst panels."""
    dtype, slots = breaks.dtype, _BLOCK * (-(-breaks.shape[1] // _BLOCK) + _RULE.rounds)
    # Breaks that were clipped to an end leave empty gaps there.
    first = jnp.sum(breaks == breaks[:, :1], axis=1, dtype=jnp.int32) - 1
    stop = jnp.sum(breaks < breaks[:, -1:], axis=1, dtype=jnp.int32)
    gap = first[:, None] + jnp.arange(slots, dtype=jnp.int32)[None]
    is_real, gaps = gap < stop[:, None], jnp.max(stop - first, initial=0)
    zeros = jnp.zeros(gap.shape, dtype)
    panels = _Panels(jnp.where(is_real, gap, first[:, None]), zeros, is_real.astype(dtype))
    pairs = jnp.zeros((*gap.shape, 2), dtype)
    survey = _Survey(pairs, pairs, pairs, zeros[..., None])

    def put(whole: Parts, part: Parts, slot: Array) -> Parts:
        write = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=slot, axis=1)
        return jax.tree.map(write, whole, part)

    def is_unfinished(state: _Search) -> Array:
        slot, _, survey = state
        errors = jax.vmap(_Survey.share)(survey, survey.error).sum(axis=1)
        return (slot < gaps) | ((slot < slots) & jnp.any(errors > tolerance(dtype)))

    def advance(state: _Search) -> _Search:
        slot, panels, survey = state

        def next_gaps() -> tuple[_Panels, _Survey]:
            read = functools.partial(jax.lax.dynamic_slice_in_dim, slice_size=_BLOCK, axis=1)
            return _Panels(*(read(field, slot) for field in panels)), survey

        def parts() -> tuple[_Panels, _Survey]:
            return jax.vmap(_split)(panels, survey, is_corner)

        new, survey = jax.lax.cond(slot < gaps, next_gaps, parts)
        seen = jax.vmap(functools.partial(_surveyed, integrand, shared))(rows, breaks, new)
        return _Search(slot + _BLOCK, put(panels, new, slot), put(survey, seen, slot))

    found = jax.lax.while_loop(is_unfinished, advance, _Search(jnp.int32(0), panels, survey))
    return found.panels, found.survey


def _split(panels: _Panels, survey: _Survey, is_corner: Array) -> tuple[_Panels, _Survey]:
    """The two parts of each of the worst panels, and the survey without those panels.

    A row that is finished gets empty panels in their place.
    """
    shares = survey.share(survey.error)
    errors, worst = jax.lax.top_k(
        shares.astype(jnp.float32), _RULE.splits
    )  # float64 would be sorted
    is_split = errors > tolerance(shares.dtype) / len(shares)
    gap, start, stop = panels.take(worst)
    from_corner, to_corner = (start == 0) & is_corner[gap], (stop == 1) & is_corner[gap + 1]
    side = from_corner.astype(start.dtype) - to_corner.astype(start.dtype)
    lean = side * (0.5 - _RULE.towards_corner)
    cut = start + (stop - start) * (0.5 - lean)
    start, cut, stop = (jnp.where(is_split, share, 0) for share in (start, cut, stop))
    parts = _Panels(jnp.tile(gap, 2), jnp.append(start, cut), jnp.append(cut, stop))
    kept = jnp.ones(len(survey.error), bool).at[worst].set(~is_split)
    return parts, _Survey(*(jnp.where(kept[:, None], field, 0) for field in survey))


@functools.cache
def _legendre_probes(dtype: np.dtype) -> np.ndarray:
    """Rows that give the last two Legendre coefficients, and the two that are four orders lower."""
    nodes, weights = legendre_rule(_RULE.nodes, np.dtype(float))
    orders = _RULE.nodes - np.array([1, 2, 5, 6])
    polynomials = np.polynomial.legendre.legvander(2 * nodes - 1, _RULE.nodes)[:, orders].T
    return (polynomials * weights * np.sqrt(2 * orders + 1)[:, None]).astype(dtype)


def _evaluated(
    integrand: Integrand[T], shared: T, row: Array, z: Array
) -> tuple[Array, Array, Array]:
    values, log_weights, points = (
        part.reshape(z.shape) for part in integrand(shared, row, z.ravel())
    )
    return values, jnp.exp(log_weights), points


def _surveyed(
    integrand: Integrand[T], shared: T, row: Array, breaks: Array, panels: _Panels
) -> _Survey:
    """The error continues the decay of the Legendre coefficients for eight more orders."""
    z, width = panels.nodes(breaks)
    values, weights, points = _evaluated(integrand, shared, row, z)
    terms = jnp.stack([weights, values * weights], axis=1)
    weighted = terms * legendre_rule(_RULE.nodes, z.dtype)[1][None, None]
    height, signed = abs(weighted).sum(axis=2), weighted[:, 1:].sum(axis=2)
    coefficients = abs(jnp.sum(terms[:, :, None] * _legendre_probes(z.dtype)[None, None], axis=3))
    last, earlier = coefficients[..., :2].sum(axis=2), coefficients[..., 2:].sum(axis=2)
    decay = last / jnp.maximum(jnp.maximum(last, earlier), jnp.finfo(z.dtype).tiny)
    is_noise = last <= _noise(z, points, values)[:, None] * height
    error = jnp.where(is_noise, 0, last * decay**2)
    height = jnp.where((panels.start < panels.stop)[:, None], height, 0)
    return _Survey(height, *(part * width[:, None] for part in (height, error, signed)))


def _noise(z: Array, points: Array, values: Array) -> Array:
    """The relative size of what rounding the nodes does to a panel. No splitting can lessen it."""
    limits = jnp.finfo(z.dtype)

    def over_range(size: Array, of: Array) -> Array:
        return size / jnp.maximum(jnp.ptp(of, axis=1), limits.eps * size + limits.tiny)

    variation = jnp.ptp(values, axis=1) / (abs(values).max(axis=1) + limits.tiny)
    in_z = over_range(1 + abs(z).max(axis=1), z)
    in_points = variation * over_range(abs(points).max(axis=1), points)
    rounding = _RULE.node_rounding * float(limits.eps)
    return _RULE.noise_floor * tolerance(z.dtype) + rounding * (in_z + in_points)


def _total(
    integrand: Integrand[T], shared: T, row: Array, corners: Array, bulk: Array, plan: _Plan
) -> Mean:
    survey, middle = plan.survey, plan.panels.nodes(plan.breaks)[0][:, _RULE.nodes // 2]
    (mass, size), errors = survey.integral.sum(axis=0), survey.error.sum(axis=0)
    beyond = jnp.sum(jnp.where((middle < bulk[0]) | (middle > bulk[1]), survey.integral[:, 1], 0))
    error = (errors[1] + size / mass * errors[0]) / mass
    value = _with_slopes(integrand, plan, survey.signed.sum() / mass, _Moving(shared, row, corners))
    return Mean(value, mass, size / mass, error, beyond / mass)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slopes(integrand: Integrand[T], plan: _Plan, value: Array, moving: _Moving) -> Array:
    return batched_like(moving.corners.sum() > moving.row.sum(), value)


@functools.partial(_with_slopes.defjvp, symbolic_zeros=True)
def _slopes(
    integrand: Integrand[T],
    primals: tuple[_Plan, Array, _Moving],
    tangents: tuple[_Plan, Array, _Moving],
) -> tuple[Array, Array]:
    """Those of the sum over the panels that matter, or that would if they widened."""
    breaks, order, panels, survey = jax.lax.stop_gradient(primals[0])
    worth = survey.share(survey.height * jnp.maximum(panels.nodes(breaks)[1], _RULE.thin)[:, None])
    matters = worth > jnp.finfo(worth.dtype).eps / len(worth)
    count = jnp.sum(matters, dtype=jnp.int32)
    # The last block is filled with copies of one panel, which get no weight.
    chosen = panels.take(jnp.nonzero(matters, size=len(worth), fill_value=jnp.argmax(worth))[0])
    is_chosen = jnp.arange(len(worth), dtype=jnp.int32) < count
    blocks = jax.tree.map(lambda field: field.reshape(-1, _BLOCK), (chosen, is_chosen))
    term, terms = functools.partial(_block_sums, integrand), -(-count // _BLOCK)

    def mean(value: Array, moving: _Moving) -> Array:
        total, mass = series_sum(
            term, 2, terms.astype(value.dtype), _Chosen(breaks, order, *blocks), moving
        )
        # `value` has a tangent only if the integrand closes over something that is varied.
        return value + total / mass

    return _with_slopes(integrand, *primals), partial_jvp(mean, primals[1:], tangents[1:])[1]


def _block_sums(integrand: Integrand[T], i: Array, fixed: _Chosen, moving: _Moving) -> Array:
    """Σ w f and Σ w over block i. Of the breaks, only the corners move."""
    (breaks, order, *blocks), corners = fixed, moving.corners
    panels, is_chosen = jax.tree.map(lambda field: field[i.astype(jnp.int32)], blocks)
    is_corner = order[:, None] == jnp.arange(len(corners), dtype=jnp.int32)[None]
    moves = jnp.where(is_corner, (corners - jax.lax.stop_gradient(corners))[None], 0)
    z, width = panels.nodes(breaks + moves.sum(axis=1))
    values, weights, _ = _evaluated(integrand, moving.shared, moving.row, z)
    weights *= (
        jnp.where(is_chosen, width, 0)[:, None] * legendre_rule(_RULE.nodes, z.dtype)[1][None]
    )
    return jnp.stack([jnp.sum(values * weights), jnp.sum(weights)])

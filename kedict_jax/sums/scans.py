"""Sums over all pairs of points on the line, by one sort and one scan.

The scan works in blocks, and moves a state only by the difference of two points. So its rounding
grows like log n, and nothing depends on the origin.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.runtime.chunks import in_chunks

State = list[Array]
Vectors = Callable[[Array, int], State]
Move = Callable[[State, Array], State]

_BLOCK = 32  # points that are scanned in turn, which bounds the rounding in a block


class Recurrence(NamedTuple):
    """A symmetric K with K(x, y) = readers(x, side) · move(sources(y, side), |x − y|).

    The side is 1 for y ≤ x and −1 for y ≥ x. Two moves must equal one by the sum of their gaps.
    A gap has no derivative, so the readers and sources carry all of those in the points.
    """

    readers: Vectors
    move: Move
    sources: Vectors


class Ranking(NamedTuple):
    """The points in order, and for each given point a slot that holds its value."""

    ordered: Array
    slots: Array


def _flip_negatives(bits: Array) -> Array:
    """Between the bits of floats, and integers in the same order."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def ranking(points: Array) -> Ranking:
    """On a CPU, XLA sorts bare integers and searches them much sooner than it finds an argsort."""
    points = jax.lax.stop_gradient(points)
    integer = np.dtype(f"int{8 * points.dtype.itemsize}")
    keys = _flip_negatives(jnp.where(points == 0, 0, points).view(integer))
    ordered = jax.lax.sort(keys, is_stable=False)
    first = _first_places(ordered, keys)
    # Ties are dealt out over their slots: added up in a single one, they would lose digits.
    ties = jnp.zeros_like(first).at[first].add(1)[first]
    slots = first + jax.lax.rem(jnp.arange(len(points), dtype=first.dtype), ties)
    return Ranking(_flip_negatives(ordered).view(points.dtype), slots)


def _first_places(ordered: Array, keys: Array) -> Array:
    """Bisection, with one array of state where `searchsorted` has two."""

    def halve(below: Array, step: Array) -> tuple[Array, None]:
        is_below = ordered.at[below + (step - 1)].get(mode="clip") < keys
        return jnp.where(is_below, below + step, below), None

    steps = 2 ** np.arange(len(keys).bit_length(), dtype=np.int32)[::-1]
    return jax.lax.scan(halve, jnp.zeros(len(keys), jnp.int32), jnp.asarray(steps), unroll=4)[0]


def _added(first: State, second: State) -> State:
    return list(map(jnp.add, first, second))


def _earlier_sums(move: Move, points: Array, sources: State) -> State:
    """Σ_(j < i) move(sources_j, points_(i − 1) − points_j), by Hillis and Steele's doubling."""
    n = len(points)

    def delayed(values: Array, lag: Array | int, mode: str = "constant") -> Array:
        return jax.lax.dynamic_slice_in_dim(jnp.pad(values, (n, 0), mode), n - lag, n)

    def double(state: State, lag: Array) -> tuple[State, None]:
        gaps = points - delayed(points, lag, "edge")
        return _added(state, move([delayed(part, lag) for part in state], gaps)), None

    lags = jnp.asarray(2 ** np.arange((n - 1).bit_length(), dtype=np.int32))
    return [jnp.pad(part[:-1], (1, 0)) for part in jax.lax.scan(double, sources, lags)[0]]


def _from_the_left(move: Move, ordered: Array, slots: Array, sources: State) -> State:
    """The state at each place, from sources in the given slots. See `_places` for the layout.

    A slot's own sources count half, since they belong to both sides.
    """
    points = in_chunks(ordered, _BLOCK).T
    places, empty = _places(slots, len(ordered)), jnp.zeros(points.size, points.dtype)
    blocks = [empty.at[places].add(source).reshape(points.shape) for source in sources]
    starts = jnp.concatenate([ordered[:1], points[-1, :-1]])

    @jax.checkpoint
    def step(carry: tuple[State, Array], row: tuple[State, Array]) -> tuple[tuple, State]:
        before = move(carry[0], row[1] - carry[1])
        halves = [a + own / 2 for a, own in zip(before, row[0], strict=True)]
        return (_added(before, row[0]), row[1]), halves

    zeros = [jnp.zeros_like(starts) for _ in sources]
    (totals, ends), within = jax.lax.scan(step, (zeros, starts), (blocks, points))
    earlier = [part[None] for part in _earlier_sums(move, ends, totals)]
    return [part.ravel() for part in _added(within, move(earlier, points - starts[None]))]


def _places(slots: Array, count: int) -> Array:
    """Each block is a column, so that a step of the scan works on one contiguous row."""
    block = np.int32(_BLOCK)
    return jax.lax.rem(slots, block) * -(-count // _BLOCK) + jax.lax.div(slots, block)


def _one_side(move: Move, ranks: Ranking, readers: State, sources: State, weights: Array) -> Array:
    """The row sums over the left. The readers have the leading slots, and the sources the last."""
    weighted = [weights * source for source in sources]
    state = _from_the_left(move, ranks.ordered, ranks.slots[-len(weights) :], weighted)
    places = _places(ranks.slots[: len(readers[0])], len(ranks.ordered))
    first, *rest = (reader * part[places] for reader, part in zip(readers, state, strict=True))
    return sum(rest, first)


def scanned_form(kernel: Recurrence, ranks: Ranking, points: Array, weights: Array) -> Array:
    """Σ_ij w_i w_j K(x_i, x_j), given the ranking of the points. One side is half of it."""
    readers, sources = kernel.readers(points, 1), kernel.sources(points, 1)
    return 2 * jnp.sum(weights * _one_side(kernel.move, ranks, readers, sources, weights))


def scanned_rows(kernel: Recurrence, ranks: Ranking, x: Array, y: Array, weights: Array) -> Array:
    """Σ_j w_j K(x_i, y_j) for each i, given the ranking of x and y joined in this order."""
    mirrored = Ranking(-ranks.ordered[::-1], len(ranks.slots) - 1 - ranks.slots)
    left = ranks, kernel.readers(x, 1), kernel.sources(y, 1)
    right = mirrored, kernel.readers(x, -1), kernel.sources(y, -1)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), left, right)
    # As a loop, the two sides compile once.
    sides = jax.lax.map(
        lambda side: _one_side(kernel.move, side[0], side[1], side[2], weights), both
    )
    return sides[0] + sides[1]

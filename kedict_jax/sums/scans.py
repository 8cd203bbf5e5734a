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

State = list[Array]
Move = Callable[[State, Array], State]

_BLOCK = 32


class Recurrence(NamedTuple):
    """A symmetric K with K(x, y) = readers(x, side) · move(sources(y, side), |x − y|).

    The side is 1 for y ≤ x and −1 for y ≥ x. Two moves must equal one by the sum of their gaps.
    A gap has no derivative, so the readers and sources carry all of those in the points.
    """

    readers: Callable[[Array, int], State]
    move: Move
    sources: Callable[[Array, int], State]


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
    return jax.lax.scan(halve, jnp.zeros(len(keys), jnp.int32), steps)[0]


def _added(first: State, second: State) -> State:
    return list(map(jnp.add, first, second))


def _running_sums(move: Move, points: Array, sources: State) -> State:
    """Σ_(j ≤ i) move(sources_j, points_i − points_j), for sorted points."""
    n = len(points)
    size = min(n, _BLOCK)

    def in_blocks(values: Array, mode: str) -> Array:
        return jnp.pad(values, (0, -n % size), mode).reshape(-1, size).T

    def step(state: State, row: tuple[Array, State]) -> tuple[State, State]:
        state = _added(move(state, row[0]), row[1])
        return state, state

    gaps = in_blocks(jnp.diff(points, prepend=points[:1]), "constant")
    blocks = [in_blocks(source, "constant") for source in sources]
    totals, sums = jax.lax.scan(step, [jnp.zeros_like(b[0]) for b in blocks], (gaps, blocks))
    if n > size:
        places = in_blocks(points, "edge")
        earlier = [jnp.pad(s[:-1], (1, 0))[None] for s in _running_sums(move, places[-1], totals)]
        starts = jnp.concatenate([points[:1], places[-1, :-1]])
        sums = _added(sums, move(earlier, places - starts[None]))
    return [values.T.ravel()[:n] for values in sums]


def _in_slots(ranks: Ranking, slots: Array, sources: State, weights: Array) -> State:
    return [jnp.zeros_like(ranks.ordered).at[slots].add(weights * source) for source in sources]


def _from_the_left(move: Move, points: Array, sources: State) -> State:
    """A slot's own sources count half, since they belong to both sides."""
    sums = _running_sums(move, points, sources)
    return [total - own / 2 for total, own in zip(sums, sources, strict=True)]


def _read(readers: State, state: State, slots: Array) -> Array:
    first, *rest = (reader * part[slots] for reader, part in zip(readers, state, strict=True))
    return sum(rest, first)


def scanned_form(kernel: Recurrence, ranks: Ranking, points: Array, weights: Array) -> Array:
    """Σ_ij w_i w_j K(x_i, x_j), given the ranking of the points. One side is half of it."""
    sources = _in_slots(ranks, ranks.slots, kernel.sources(points, 1), weights)
    state = _from_the_left(kernel.move, ranks.ordered, sources)
    return 2 * jnp.sum(weights * _read(kernel.readers(points, 1), state, ranks.slots))


def scanned_rows(kernel: Recurrence, ranks: Ranking, x: Array, y: Array, weights: Array) -> Array:
    """Σ_j w_j K(x_i, y_j) for each i, given the ranking of x and y joined in this order."""

    def one_side(side: tuple[Array, Array, State, State]) -> Array:
        ordered, slots, readers, sources = side
        sources = _in_slots(ranks, slots[len(x) :], sources, weights)
        return _read(readers, _from_the_left(kernel.move, ordered, sources), slots[: len(x)])

    mirrored = -ranks.ordered[::-1], len(ranks.slots) - 1 - ranks.slots
    left = *ranks, kernel.readers(x, 1), kernel.sources(y, 1)
    right = *mirrored, kernel.readers(x, -1), kernel.sources(y, -1)
    # As a loop, the two sides compile once.
    sides = jax.lax.map(one_side, jax.tree.map(lambda *both: jnp.stack(both), left, right))
    return sides[0] + sides[1]

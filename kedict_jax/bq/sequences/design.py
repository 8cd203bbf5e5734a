"""The nodes of a run past the dense limit: a `Sequence` carried to P, and matched to any known."""

from typing import NamedTuple

import numpy as np
import scipy
from jax import Array

from kedict_jax.bq.design import placed
from kedict_jax.bq.sequences.groups import LEVELS, Net, sequence_for
from kedict_jax.gp.observations import MAX_NODES
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Box
from kedict_jax.runtime.precision import float_type
from kedict_jax.runtime.tracing import evaluated_now, is_traced
from kedict_jax.runtime.types import Num

MOST_POINTS = 2**LEVELS
_PIECE = 16_384  # points that are placed at once
_MARGIN = 16  # how many times wider than an unresolved end is the zone that it is compared with


def _fingerprints(nodes: Num) -> np.ndarray:
    """64 bits for each node, which sort far sooner than its row. The mixing is SplitMix64's."""
    marks = np.zeros(len(nodes), np.uint64)
    for column in nodes.reshape(len(nodes), -1).T if len(nodes) else ():
        marks += (column.astype(float) + 0.0).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            marks ^= marks >> np.uint64(shift)
            marks *= np.uint64(factor)
    return marks


class Points(NamedTuple):
    """A row for each point. Points may share a node, by rounding or under a discrete measure.

    `zones` is 2e + 1 at an end e of a coordinate that floats cannot resolve, 2e + 2 beside it,
    and otherwise 0.
    """

    nodes: np.ndarray
    jacobian: np.ndarray
    zones: np.ndarray


class Match(NamedTuple):
    """How some points stand to the nodes seen so far.

    `new` indexes the points that bring a node. Once those follow the seen ones, `rows` has the
    node of each point. `others` are the distinct seen nodes that no point has.
    """

    new: np.ndarray
    rows: np.ndarray
    others: np.ndarray


class LongDesign:
    """Up to n points, which are made as they are asked for."""

    def __init__(self, P: Measure, n: int, key: Array) -> None:
        if is_traced((P, key)):
            raise ValueError(
                "past 8,192 nodes, the measure and the key cannot be traced. Move the parameters "
                "into f, or give a fixed proposal="
            )
        self._P, self._dtype = P, float_type(P)
        with evaluated_now():
            self.sequence = sequence_for(P.cube_size, min(max(n, _PIECE), MOST_POINTS), key)
        self._pieces: list[Points] = []
        self._count = 0

    def _zones(self, levels: np.ndarray) -> np.ndarray:
        info = np.finfo(self._dtype)
        widths = np.full((2, len(levels), 1), float(info.epsneg))
        if isinstance(self._P, Box):
            ends = np.array(np.broadcast_arrays(self._P.lower, self._P.upper), float)
            ends = ends.reshape(2, -1, 1)
            widths = np.maximum(widths, float(info.eps) * abs(ends) / (ends[1] - ends[0]))
        near = np.minimum(levels, 1 - levels).min(axis=0) <= _MARGIN * widths.max()
        depths = np.concatenate(np.stack([levels[:, near], 1 - levels[:, near]]) / widths)
        zones, depth = np.zeros(levels.shape[1], np.int32), depths.min(axis=0)
        zones[near] = np.where(depth <= _MARGIN, 2 * depths.argmin(axis=0) + 1 + (depth > 1), 0)
        return zones

    def _piece(self, offsets: np.ndarray) -> Points:
        levels, jacobian = self.sequence.levels(self.sequence.shifted(offsets), self._dtype)
        with evaluated_now():
            return Points(np.asarray(placed(self._P, levels.T)), jacobian, self._zones(levels))

    def points(self, n: int) -> Points:
        """The first n. Pieces of one size share a compiled program, and so round alike."""
        if n > self._count or not self._pieces:
            count = max(-(-n // _PIECE), 1) * _PIECE
            offsets, starts = self.sequence.offsets(count), range(self._count, count, _PIECE)
            self._pieces += [self._piece(offsets[:, i : i + _PIECE]) for i in starts]
            self._pieces = [Points(*map(np.concatenate, zip(*self._pieces, strict=True)))]
            self._count = count
        return Points(*(part[:n] for part in self._pieces[0]))

    def match(self, n: int, seen: Num) -> Match:
        count = len(seen)
        marks = np.concatenate([_fingerprints(seen), _fingerprints(self.points(n).nodes)])
        order = np.argsort(marks)
        marks = marks[order]
        starts = np.flatnonzero(np.append(True, marks[1:] != marks[:-1]))
        firsts = np.empty_like(order)  # the first entry with the same node
        firsts[order] = np.repeat(
            np.minimum.reduceat(order, starts), np.diff(starts, append=len(order))
        )
        is_first = firsts == np.arange(len(firsts))
        new = np.flatnonzero(is_first[count:])
        rows = np.arange(len(firsts))
        rows[count + new] = count + np.arange(len(new))
        rows = rows[firsts[count:]]
        is_first[rows[rows < count]] = False
        return Match(new, rows, np.flatnonzero(is_first[:count]))

    def _adopt(self, seen: Num) -> None:
        """A dense run has the same Sobol points, but may have rounded them otherwise."""
        own = self.points(MAX_NODES).nodes
        plan, given = (x.reshape(len(x), -1).astype(float) for x in (own, seen))
        sizes = np.median(np.abs(plan), axis=0) + np.finfo(self._dtype).tiny
        tree = scipy.spatial.KDTree(np.arcsinh(plan / sizes))
        bound = 16 * float(np.finfo(self._dtype).eps)
        gaps, places = tree.query(np.arcsinh(given / sizes), p=np.inf, distance_upper_bound=bound)
        own[places[gaps < bound]] = seen[gaps < bound]

    def covered(self, seen: Num) -> tuple[int, int]:
        """How many points it takes to pass all their nodes that are seen, and the others' count."""
        if not len(seen):
            return 0, 0
        if isinstance(self.sequence, Net):
            self._adopt(seen[:MAX_NODES])
        match = self.match(min(reach(len(seen)), MOST_POINTS), seen)
        rows, places = np.unique(match.rows, return_index=True)
        return int(places[rows < len(seen)].max(initial=-1)) + 1, len(match.others)


def reach(count: int) -> int:
    """How far along the sequence to look for so many nodes, given repeats and failed values."""
    return 2 * count + 4 * _PIECE

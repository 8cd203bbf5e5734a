"""A formula at thousands of points in few dimensions, with its whole gradient from one loop."""

import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.linalg.dense import matmul
from kedict_jax.runtime.placement import platform
from kedict_jax.runtime.pullbacks import Places, plain_pullback, with_pullback
from kedict_jax.runtime.types import Num, Tree
from kedict_jax.special.fusion import doubled, in_one_loop
from kedict_jax.sums.batches import CHUNK_SIZE, NEEDS_NO_CHUNKS, map_in_chunks

T = TypeVar("T")


class _Tuning(NamedTuple):
    fewest_points: int = 4096  # from there on, the passes over a batch cost more than compiling
    most_coordinates: int = 16  # in one step of the loop, each of which is compiled
    most_stored: int = 3 * 2**19  # 12 MiB in float64: a larger buffer is paged in at each call


_TUNING = _Tuning()
TALL = _TUNING.fewest_points

# XLA splits a loop over the cores. Unequal shares get bounds checks, and are not vectorised.
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

Gradients = dict[int, Array]  # by the operand's place; the points come first


@dataclass(frozen=True)
class TallFormula:
    """A function of at least `TALL` points, of shape (n, d), and of parameters of shape () or (d,).

    `by_coordinates` is elementwise, and takes each of these as a list of its d coordinates. Where
    it does not hold, `fallback` takes the arrays themselves, in chunks of rows. One step of the
    gradient's loop adds `folds` points, which stores less but takes longer to compile.
    """

    by_coordinates: Callable[..., Array]
    folds: int
    fallback: Callable[..., Array] | None = None

    def __call__(self, *operands: Array, falls_back: Array | bool = False) -> Array:
        if platform() != "cpu":
            return self._either(falls_back, self._in_large_chunks, self._plain, *operands)
        with jax.named_scope(NEEDS_NO_CHUNKS):
            return with_pullback(self._value, self._pullback, *operands, jnp.asarray(falls_back))

    def _either(
        self,
        falls_back: Array | bool,
        slow: Callable[..., T],
        fast: Callable[..., T],
        *operands: object,
    ) -> T:
        if self.fallback is None:
            return fast(*operands)
        return jax.lax.cond(falls_back, slow, fast, *operands)

    def _of_lists(self, points: list[Array], *parameters: list[Array]) -> Array:
        """A scalar parameter stands for every coordinate."""
        return self.by_coordinates(points, *(p * (len(points) // len(p)) for p in parameters))

    def _plain(self, *operands: Array) -> Array:
        return self._of_lists(*map(_coordinates, operands))

    def _slow(self, *operands: Array) -> Array:
        assert self.fallback is not None
        return self.fallback(*operands)

    def _in_large_chunks(self, points: Array, *parameters: Array) -> Array:
        return map_in_chunks(lambda rows: self._slow(rows, *parameters), points, TALL)

    def _value(self, *operands: Array) -> Array:
        return self._either(operands[-1], self._fallback_value, self._fused_value, *operands[:-1])

    def _fused_value(self, points: Array, *parameters: Array) -> Array:
        if not (rest := len(points) % _CORES):
            return self._plain(points, *parameters)
        parts = [self._plain(rows, *parameters) for rows in (points[:-rest], points[-rest:])]
        return jnp.concatenate(jax.lax.optimization_barrier(parts))

    def _fallback_value(self, points: Array, *parameters: Array) -> Array:
        """The last two chunks overlap."""

        def fill(values: Array, start: Num) -> tuple[Array, None]:
            chunk = self._slow(jax.lax.dynamic_slice_in_dim(points, start, TALL), *parameters)
            return jax.lax.dynamic_update_slice_in_dim(values, chunk, start, 0), None

        return jax.lax.scan(fill, jnp.zeros_like(points[:, 0]), np.arange(0, len(points), TALL))[0]

    def _pullback(self, moving: Places, operands: Sequence[Array], cotangent: Array) -> list[Array]:
        pulls = (functools.partial(f, moving) for f in (self._fallback_pull, self._fused_pull))
        gradients = self._either(operands[-1], *pulls, operands[:-1], cotangent)
        return [gradients[i] for i in moving]

    def _fallback_pull(
        self, moving: Places, operands: Sequence[Array], cotangent: Array
    ) -> Gradients:
        def add_chunk(totals: Gradients, start: Num) -> tuple[Gradients, None]:
            chunk = jax.lax.dynamic_slice_in_dim(operands[0], start, TALL), *operands[1:]
            slopes = plain_pullback(self._slow, moving, chunk, _weights(cotangent, start, TALL))
            return _added(totals, dict(zip(moving, slopes, strict=True)), start), None

        zeros = {i: jnp.zeros_like(operands[i]) for i in moving}
        return jax.lax.scan(add_chunk, zeros, np.arange(0, len(cotangent), TALL))[0]

    def _fused_pull(self, moving: Places, operands: Sequence[Array], cotangent: Array) -> Gradients:
        """Each point gets its own copy of the parameters, so that reverse mode sums nothing."""
        points, *parameters = operands
        n, dim = points.shape
        folds = max(min(self.folds, _TUNING.most_coordinates // dim), 1) if n > CHUNK_SIZE else 1
        results = sum(folds * dim if i == 0 else operands[i].size for i in moving)
        is_one_chunk = results * n <= folds * _TUNING.most_stored and (folds > 1 or n % _CORES == 0)
        chunks = 1 if is_one_chunk else max(-(-n // (folds * CHUNK_SIZE)), 2)
        size = _CORES * -(-n // (_CORES * folds * chunks))

        def slopes_from(start: Num) -> dict[int, Tree]:
            columns = [_column(points, start, size, i) for i in range(dim)]
            copies = [[jnp.full(size, c) for c in _coordinates(p)] for p in parameters]
            lists = jax.tree.map(doubled, [columns, *copies])
            weights = doubled(_weights(cotangent, start, size))
            slopes = plain_pullback(self._of_lists, moving, lists, weights)
            return dict(zip(moving, slopes, strict=True))

        def add_chunk(totals: Gradients, starts: Num) -> tuple[Gradients, None]:
            parts = [slopes_from(start) for start in starts]
            by_points = {j: part.pop(0) for j, part in enumerate(parts) if 0 in part}
            by_parameters = functools.reduce(functools.partial(jax.tree.map, jnp.add), parts)
            by_points, by_parameters = in_one_loop((by_points, by_parameters))
            for i, terms in by_parameters.items():
                sums = jnp.stack([matmul(term, jnp.ones_like(term)) for term in terms])
                totals[i] += sums.reshape(totals[i].shape)
            for j, columns in by_points.items():
                totals = _added(totals, {0: jnp.stack(columns, axis=1)}, starts[j])
            return totals, None

        zeros = {i: jnp.zeros_like(operands[i]) for i in moving}
        starts = size * np.arange(chunks * folds).reshape(chunks, folds)
        return jax.lax.scan(add_chunk, zeros, starts)[0]


def _coordinates(array: Array) -> list[Array]:
    return [array[..., i] for i in range(array.shape[-1])] if array.ndim else [array]


def _column(points: Array, start: Num, size: int, i: int) -> Array:
    """One slice for each column, since XLA fuses a dynamic slice only if it has one reader."""
    corner = start, start.dtype.type(i)
    return jax.lax.dynamic_slice(points, corner, (size, 1), allow_negative_indices=False)[:, 0]


def _weights(cotangent: Array, start: Num, size: int) -> Array:
    """A slice that passes the end is moved back, so its first rows have been counted before."""
    is_repeated = jnp.arange(size, dtype=start.dtype) < start + size - len(cotangent)
    return jnp.where(is_repeated, 0, _column(cotangent[:, None], start, size, 0))


def _added(totals: Gradients, slopes: Gradients, start: Num) -> Gradients:
    """The slopes in the points are those of the rows from `start`."""
    sums = {i: totals[i] + slope for i, slope in slopes.items() if i}
    if 0 in slopes:
        rows = slopes[0] + jax.lax.dynamic_slice_in_dim(totals[0], start, len(slopes[0]))
        sums[0] = jax.lax.dynamic_update_slice_in_dim(totals[0], rows, start, 0)
    return totals | sums

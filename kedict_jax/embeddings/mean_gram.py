"""The matrix of K_PQ between two lists of measures."""

import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.compiled import compiled
from kedict_jax.core.foreign import is_foreign
from kedict_jax.core.stacks import Group, Stack, grouped
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.means import check_pair
from kedict_jax.embeddings.registry import lookup_double_mean
from kedict_jax.kernels.base import Kernel
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.empirical import as_measure
from kedict_jax.measures.mixture import as_measures
from kedict_jax.runtime.trees import Packed
from kedict_jax.sums.batches import map_in_chunks

Measures = Iterable[MeasureLike | ArrayLike] | MeasureLike

_CHUNK = 1024  # pairs of laws, each of which may take an adaptive rule
_MOST_ENTRIES = 2**22  # in a chunk of pairs of samples


def mean_gram(k: Kernel, Ps: Measures, Qs: Measures | None = None) -> Array:
    """The matrix of K_PQ, for every P in Ps and Q in Qs. Like measures share one compiled loop.

    Args:
        k: The kernel.
        Ps: A sequence of measures or samples, one measure stacked by `jax.vmap`, or another
            library's distribution with one batch axis.
        Qs: Further measures, by default Ps.

    Returns:
        An (n, m) array, or (n, m, T, T) for a matrix-valued kernel.

    Raises:
        ValueError: If a sequence is empty, or the dimensions do not match.
        NoClosedForm: If the kernel has no formula under one of the pairs.

    Examples:
        >>> bins = [measures.Uniform(0, 1), measures.Uniform(1, 3)]
        >>> mean_gram(kernels.Linear(), bins).tolist()
        [[0.25, 1.0], [1.0, 4.0]]
    """
    return _mean_gram(k, as_stack(Ps, "Ps"), None if Qs is None else as_stack(Qs, "Qs"))


def as_stack(measures: Measures, name: str) -> Stack:
    """The measures, in groups of one structure."""
    if not (isinstance(measures, Measure | Stack) or is_foreign(measures)):
        if not isinstance(measures, Iterable):
            raise TypeError(f"{name} must be a sequence of measures, got {measures!r:.80}")
        measures = list(map(as_measure, measures))
    return Stack(*map(tuple, zip(*grouped(as_measures(measures, name)), strict=True)))


@compiled
def _mean_gram(k: Kernel, Ps: Stack, Qs: Stack | None) -> Array:
    rows, columns = grouped(Ps), grouped(Ps if Qs is None else Qs)
    blocks: dict[tuple[int, int], Array] = {}
    for i, row in enumerate(rows):
        for j, column in enumerate(columns):
            is_known = Qs is None and j < i
            blocks[i, j] = blocks[j, i].swapaxes(0, 1) if is_known else _block(k, row, column)
    strips = [jnp.hstack([blocks[i, j] for j in range(len(columns))]) for i in range(len(rows))]
    orders = (np.argsort(np.concatenate([g.places for g in side])) for side in (rows, columns))
    matrix = jnp.vstack(strips)[next(orders)][:, next(orders)]
    return (matrix + matrix.swapaxes(0, 1)) / 2 if Qs is None else matrix


def _block(k: Kernel, rows: Group, columns: Group) -> Array:
    shape, pair = (len(rows.places), len(columns.places)), (rows.member(0), columns.member(0))
    check_pair(k, *pair)

    def entry(index: Array) -> Array:
        return lookup_double_mean(
            k, rows.member(index // shape[1]), columns.member(index % shape[1])
        )

    entries = math.prod([sum(int(np.size(x)) for x in Packed(P).numbers) for P in pair])
    chunk = int(np.clip(_MOST_ENTRIES // max(entries, 1), 1, _CHUNK))
    values = map_in_chunks(jax.vmap(entry), jnp.arange(shape[0] * shape[1], dtype="i4"), chunk)
    return values.reshape(shape + values.shape[1:])

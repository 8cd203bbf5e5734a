"""The test by kernel Stein discrepancy."""

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import as_count, default_key
from kedict_jax.core.compiled import compiled
from kedict_jax.core.padding import (
    QUADRATIC,
)
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.sizes import at_shared_sizes
from kedict_jax.gof.result import Result, compare, unweighted
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.matrices import gram
from kedict_jax.kernels.stein import as_target, check_target, with_scores
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.special.elementary import clamp_at_zero

_ROWS = 256


def ksd_test(
    base: Kernel,
    target: Measure | ArrayLike,
    data: ArrayLike,
    key: Array,
    *,
    replicates: int = 999,
    flip_probability: float = 0.5,
) -> Result:
    """Test whether the data are a sample of `target`, by `ksd2` and a wild bootstrap.

    `target` is a measure or its scores at the data. For a Markov chain, lower `flip_probability`
    well below one over its correlation time.
    """
    if not 0 < flip_probability <= 0.5:
        raise ValueError(f"flip_probability must be in (0, 0.5], got {flip_probability}")
    count = as_count(replicates, "replicates")
    sample, target = unweighted(data), as_target(target)
    check_target(target, sample.points)
    target, sample = at_shared_sizes(QUADRATIC, base, target, sample)
    return _ksd_test(base, target, sample, default_key(key), count, float(flip_probability))


@compiled
def _ksd_test(
    base: Kernel,
    target: Measure | Array,
    data: Empirical,
    key: Array,
    replicates: int,
    flip: float,
) -> Result:
    k, points = with_scores(base, target, data.points)
    flips = jax.random.bernoulli(key, flip, (len(points), replicates))
    # The first column has no flips, and gives the statistic itself.
    is_flipped = jnp.pad(jnp.cumsum(flips, axis=0, dtype=jnp.int32) % 2 == 1, [(0, 0), (1, 0)])
    weights = data.atoms()[1][:, None]
    signed = jnp.where(is_flipped, -weights, weights)

    def share(row: tuple[Array, Array]) -> Array:
        return row[1] * matmul(gram(k, row[0][None], points)[0], signed)

    forms = jnp.sum(jax.lax.map(share, (points, signed), batch_size=_ROWS), axis=0)
    return compare(clamp_at_zero(forms[0]), forms[1:])

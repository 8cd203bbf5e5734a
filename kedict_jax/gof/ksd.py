"""The test by kernel Stein discrepancy."""

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import as_count, default_key
from kedict_jax.core.compiled import compiled
from kedict_jax.core.padding import QUADRATIC
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.sizes import at_shared_sizes
from kedict_jax.gof.result import Result, bootstrap_result, unweighted
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.matrices import gram
from kedict_jax.kernels.stein import as_target, check_target, with_scores
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.special.elementary import clamp_at_zero

_ROWS_AT_ONCE = 256  # of the Gram matrix, which is never held whole


def ksd_test(
    base: Kernel,
    target: Measure | ArrayLike,
    data: ArrayLike | Empirical,
    key: Array | int | None,
    *,
    replicates: int = 999,
    flip_probability: float = 0.5,
) -> Result:
    """Test whether the data are a sample of `target`, by `ksd2` and a wild bootstrap.

    Each replicate is ΣΣ εᵢ εⱼ K(xᵢ, xⱼ) / n², for the Stein kernel K and random signs ε.

    Args:
        base: A differentiable kernel.
        target: A measure with a density, which need not be normalised, or its scores at the data.
        data: Unweighted points, of shape (n,) or (n, d).
        key: A random key or a seed.
        replicates: The number of sequences of signs.
        flip_probability: The chance that a sign differs from the one before. 0.5 suits independent
            data. For a Markov chain, go well below one over its correlation time.

    Returns:
        The statistic, its replicates and the p-value.

    Raises:
        ValueError: If the data are weighted or do not fit the target, or `flip_probability` is
            outside (0, 0.5].

    Examples:
        >>> k, P = kernels.ExpQuad(1.0), measures.Gaussian(0, std=1)
        >>> result = gof.ksd_test(k, P, np.linspace(3, 5, 20), key=0, replicates=99)
        >>> print(result.p_value < 0.05)
        True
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
    flip_probability: float,
) -> Result:
    k, points = with_scores(base, target, data.points)
    flips = jax.random.bernoulli(key, flip_probability, (len(points), replicates))
    # The first column has no flips, and gives the statistic itself.
    is_flipped = jnp.pad(jnp.cumsum(flips, axis=0, dtype=jnp.int32) % 2 == 1, [(0, 0), (1, 0)])
    weights = data.atoms()[1][:, None]
    signed = jnp.where(is_flipped, -weights, weights)

    def row_terms(row: tuple[Array, Array]) -> Array:
        point, own_weights = row
        return own_weights * matmul(gram(k, point[None], points)[0], signed)

    statistics = jnp.sum(jax.lax.map(row_terms, (points, signed), batch_size=_ROWS_AT_ONCE), axis=0)
    return bootstrap_result(clamp_at_zero(statistics[0]), statistics[1:])

"""The test by maximum mean discrepancy."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_count, as_point_set, default_key
from kedict_jax.core.columns import matched
from kedict_jax.core.compiled import compiled
from kedict_jax.core.foreign import native
from kedict_jax.core.pytree import rebuilt
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.discrepancy import mmd2
from kedict_jax.embeddings.means import check_pair
from kedict_jax.gof.result import Result, bootstrap_result, unweighted
from kedict_jax.gof.two_sample import two_sample_test
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.empirical import Empirical, as_empirical
from kedict_jax.runtime.functions import as_callable
from kedict_jax.runtime.padding import CUBIC, padded
from kedict_jax.runtime.staging import cond, namespace, to_host
from kedict_jax.runtime.types import Flag, Num

_METHOD = "MMD test"


def mmd_test(
    k: Kernel,
    P: MeasureLike | ArrayLike,
    data: ArrayLike | Empirical,
    key: Array | int | None,
    *,
    replicates: int = 999,
    refit: Callable[[Array], MeasureLike] | None = None,
) -> Result:
    """Test whether the data are a sample of P, by `mmd2` and a parametric bootstrap.

    Each replicate is the squared MMD between P and a fresh sample of it, as large as the data.

    An array or an unweighted `Empirical` in place of P is a second sample, with noise of its own,
    and the test is then `two_sample_test` with `k`. An `Empirical` is a known law if it has
    weights, or lists once each value that the data take, like the faces of a die.

    Args:
        k: A scalar-valued kernel.
        P: The null hypothesis: a measure that can be sampled, or a sample.
        data: Independent, unweighted points, of shape (n,) or (n, d).
        key: A random key or a seed.
        replicates: The number of bootstrap samples.
        refit: If P was fitted to these data, the JAX function that maps a sample to its fit. Each
            replicate is then compared with its own fit.

    Returns:
        The statistic, its replicates and the p-value.

    Raises:
        ValueError: If the data are weighted, or do not have P's dimension or column names.
        NoClosedForm: If `k` has no formula under P.

    Examples:
        >>> k, P = kernels.ExpQuad(1.0), measures.Gaussian(0, std=1)
        >>> result = gof.mmd_test(k, P, np.linspace(3, 5, 20), key=0, replicates=99)
        >>> print(f"{result.p_value:.2f}")
        0.01
    """
    if not isinstance(P := native(P, "P"), Measure):
        if refit is not None:
            raise ValueError("refit is for a fitted measure, but P is a sample")
        P = as_empirical(P, "P")
    check_is_kernel(k, scalar_for="mmd_test")
    sample, count = unweighted(matched(P, data, "P and data")), as_count(replicates, "replicates")
    check_pair(k, P, sample)
    if refit is not None:
        return _bootstrap(k, P, sample, default_key(key), count, as_callable(refit, "refit"))

    def against_law() -> Result:
        return _bootstrap_of_fixed_law(k, P, sample, default_key(key), count, None)

    if not isinstance(P, Empirical) or P.weights is not None:
        return against_law()
    return cond(
        _lists_outcomes(P, sample),
        against_law,
        lambda: rebuilt(two_sample_test(P, sample, k, key, replicates=count), method=_METHOD),
    )


def _lists_outcomes(P: Empirical, data: Empirical) -> Flag:
    """Whether no point of P repeats and the data have no other, as hardly befalls two samples."""
    atoms, points = (as_point_set(to_host(Q.points, np.inf), "points") for Q in (P, data))
    both = namespace(atoms, points).concatenate([atoms, points])
    return (_distinct_rows(atoms) == len(atoms)) & (_distinct_rows(both) == len(atoms))


def _distinct_rows(points: Num) -> Num:
    ordered = points[namespace(points).lexsort(points.T)]
    return 1 + (ordered[1:] != ordered[:-1]).any(axis=1).sum()


@compiled
def _bootstrap(
    k: Kernel,
    P: Measure,
    data: Empirical,
    key: Array,
    replicates: int,
    refit: Callable[[Array], MeasureLike] | None,
) -> Result:
    def replicate(key: Array) -> Array:
        points = P.sample(key, len(data.points))
        return mmd2(k, P if refit is None else refit(points), Empirical(points, data.weights))

    null = jax.lax.map(replicate, jax.random.split(key, replicates))
    return bootstrap_result(_METHOD, mmd2(k, P, data), null)


# A user's `refit` takes no weights, so it must see the rows as they are.
_bootstrap_of_fixed_law = padded(CUBIC, "k", "data")(_bootstrap)

"""What a test returns, and the data that it takes."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.fields import static
from kedict_jax.core.pytree import Pytree
from kedict_jax.core.summary import Summary
from kedict_jax.core.types import ArrayLike
from kedict_jax.measures.empirical import Empirical, as_empirical
from kedict_jax.runtime.conditions import nan_unless
from kedict_jax.runtime.types import Num

LEVEL = 0.05  # the customary one, at which a test must be able to reject

# In units of eps. Discrete data tie with their replicates, and rounding must not break those ties.
_TIE_TOLERANCE = 64


class Result(Pytree):
    """The outcome of a test by bootstrap or by permutation.

    Attributes:
        statistic: The squared discrepancy of the data, or their score over many bandwidths.
        p_value: (1 + b) / (1 + B), where b of the B replicates are at least the statistic.
        null: The replicates of the statistic under the null hypothesis.
        flip_probability: The one that `ksd_test` chose, if it was asked to; or else None.
        method: The name of the test.

    Examples:
        >>> k, P = kernels.ExpQuad(1.0), measures.Gaussian(0, std=1)
        >>> result = gof.mmd_test(k, P, np.full(20, 5.0), key=0, replicates=99)
        >>> print(f"{result.p_value:.2f} {result.null.shape}")
        0.01 (99,)
    """

    statistic: Array
    p_value: Array
    null: Array
    flip_probability: Array | None = None
    method: str = static(default="Kernel test")

    def summary(self) -> Summary:
        """The statistic, the 95% quantile of its replicates, and the p-value.

        Returns:
            A table that prints in a terminal and a notebook, with a row for each test of a batch.

        Examples:
            >>> result = gof.two_sample_test(np.arange(20), np.arange(20) + 15)
            >>> "0.001" in str(result.summary())
            True
        """
        count = self.null.shape[-1]
        critical = np.quantile(np.asarray(self.null), 1 - LEVEL, axis=-1, method="higher")
        values: dict[str, Num] = {"statistic": self.statistic, "95% of null": critical}
        values["p-value"] = self.p_value
        if self.flip_probability is not None:
            values["flip probability"] = self.flip_probability
        rows = zip(*(np.ravel(column) for column in values.values()), strict=True)
        note = f"With {count:,} replicates the least possible p-value is {1 / (1 + count):.2g}."
        return Summary(self.method, values, rows, (note,))


def bootstrap_result(
    method: str, statistic: Array, null: Array, rounding: Array | float = 0
) -> Result:
    """A replicate within `rounding` of the statistic ties with it."""
    slack = rounding + _TIE_TOLERANCE * float(jnp.finfo(null.dtype).eps) * jnp.max(abs(null))
    count = jnp.sum(null >= statistic - slack).astype(null.dtype)
    p_value = nan_unless(jnp.isfinite(statistic + slack), (1 + count) / (1 + len(null)))
    return Result(statistic, p_value, null, method=method)


def unweighted(data: ArrayLike | Empirical, name: str = "data") -> Empirical:
    sample = as_empirical(data, name)
    if sample.weights is not None:
        raise ValueError(f"a test takes unweighted data, but {name} has weights")
    return sample

"""Quantiles of Student's t, whose degrees of freedom may be traced."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from numpy.polynomial import chebyshev

from kedict_jax.core.staging import namespace

_DEGREE = 40


def student_quantile(probability: float, dof: Any) -> Any:
    """For a concrete probability above ½. With less than one degree of freedom it is infinite."""
    xp = namespace(dof)
    enough = xp.maximum(dof, 1)
    if xp is np:
        quantile = scipy.special.stdtrit(enough, probability)
    else:  # JAX has no such function, but its logarithm is smooth in 1 / dof
        series = chebyshev.chebinterpolate(
            lambda x: np.log(scipy.special.stdtrit(2 / (x + 1), probability)), _DEGREE
        )
        x = 2 / enough - 1
        quantile = jnp.exp(chebyshev.chebval(x, series.astype(x.dtype)))
    return xp.where(dof < 1, np.inf, quantile)

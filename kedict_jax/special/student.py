"""Quantiles of Student's t, whose degrees of freedom may be traced."""

import jax.numpy as jnp
import numpy as np
import scipy
from numpy.polynomial import chebyshev

from kedict_jax.runtime.staging import namespace
from kedict_jax.runtime.types import Num, Scalar

_DEGREE = 40


def student_half_width(level: float, dof: Scalar) -> Num:
    """Half the width of a central interval of a concrete `level`, in standard errors."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, got {level}")
    return student_quantile((1 + level) / 2, dof)


def student_quantile(probability: float, dof: Scalar) -> Num:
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

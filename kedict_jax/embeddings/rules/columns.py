"""A kernel on some columns is that kernel under their marginal law."""

import numpy as np
from jax import Array

from kedict_jax.embeddings.marginals import marginal
from kedict_jax.embeddings.registry import lookup_double_mean, lookup_mean, register_means
from kedict_jax.kernels.columns import OnColumns
from kedict_jax.measures.base import Measure


def columns_mean(k: OnColumns, P: Measure, points: Array) -> Array:
    """K_P(x) = K_R(x[columns]), for the marginal R of P."""
    try:
        R = marginal(P, k.columns)
    except NotImplementedError:
        return NotImplemented
    return P.mass / R.mass * lookup_mean(k.kernel, R, points[:, np.array(k.columns)])


def columns_pair(k: OnColumns, P: Measure, Q: Measure) -> Array:
    """K_PQ = K_RS, for the marginals R and S of P and Q."""
    try:
        R = marginal(P, k.columns)
        S = R if Q is P else marginal(Q, k.columns)
    except NotImplementedError:
        return NotImplemented
    return P.mass / R.mass * (Q.mass / S.mass) * lookup_double_mean(k.kernel, R, S)


register_means(OnColumns, (Measure,), columns_mean, columns_pair)

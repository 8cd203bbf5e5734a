"""Gauss rules for sums of a smooth function over consecutive integers."""

import functools

import numpy as np
import scipy

LEVELS = 33


@functools.cache
def summation_rules(n: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """In row m, n nodes and weights for the mean over 0, 1, ..., 2^m n − 1.

    They are exact up to degree 2n − 1, and come from the recurrence of the discrete Chebyshev
    polynomials by Golub and Welsch's method. Row 0 has the integers themselves.
    """
    j, nodes, weights = np.arange(1, n), [np.arange(n, dtype=float)], [np.full(n, 1 / n)]
    for length in n * 2.0 ** np.arange(1, LEVELS):
        couplings = j / 2 * np.sqrt((length**2 - j**2) / (4 * j**2 - 1))
        offsets, vectors = scipy.linalg.eigh_tridiagonal(np.zeros(n), couplings)
        nodes.append(offsets + (length - 1) / 2)
        weights.append(vectors[0] ** 2)
    return np.array(nodes, dtype), np.array(weights, dtype)

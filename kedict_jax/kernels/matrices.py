"""The matrix of a kernel between two point sets."""

import math

import jax
from jax import Array

from kedict_jax.core.arrays import as_float, as_point_set, point_size
from kedict_jax.core.columns import matched
from kedict_jax.core.compiled import compiled
from kedict_jax.core.types import ArrayLike
from kedict_jax.kernels.base import Kernel, check_is_kernel, check_kernel
from kedict_jax.runtime.memory import capacity
from kedict_jax.runtime.padding import CUBIC, padded
from kedict_jax.runtime.precision import float_type
from kedict_jax.runtime.tracing import is_direct_call

_ALWAYS_FITS = 256  # rows of a matrix whose size is not worth checking


def gram(k: Kernel, X: ArrayLike, Y: ArrayLike | None = None) -> Array:
    """The Gram matrix K(X_i, Y_j) between two point sets.

    Args:
        k: The kernel.
        X: Points of shape (n,) or (n, d).
        Y: Points of shape (m,) or (m, d); by default X.

    Returns:
        An (n, m) array, or (n, m, T, T) for a matrix-valued kernel.

    Raises:
        TypeError: If `k` is not a kernel.
        ValueError: If the dimensions of X, Y and the kernel disagree, or in a direct call if the
            matrix is larger than the memory.

    Examples:
        >>> gram(kernels.Linear(), [1.0, 2.0]).tolist()
        [[1.0, 2.0], [2.0, 4.0]]
    """
    Y = matched(X, Y, "X and Y")
    sets = [as_float(X, "X")] + ([] if Y is None else [as_float(Y, "Y")])
    if point_size(sets[0], "X") != point_size(sets[-1], "Y"):
        shapes = [points.shape for points in sets]
        raise ValueError(
            f"X has shape {shapes[0]} and Y has shape {shapes[1]}: the dimensions differ"
        )
    if max(map(len, sets)) > _ALWAYS_FITS:
        _check_size(k, sets)
    return _gram(k, sets[0], None if Y is None else sets[1])


def _check_size(k: Kernel, sets: list[Array]) -> None:
    """Inside a transform the matrix may be fused into a sum, and never be held."""
    if not is_direct_call():
        return
    check_is_kernel(k)
    shape, dtype = (len(sets[0]), len(sets[-1]), *k.output_shape), float_type((k, sets))
    if (size := math.prod(shape) * dtype.itemsize) > (limit := capacity(sets)):
        raise ValueError(
            f"gram: a matrix of shape {shape} in {dtype} takes {size / 2**30:,.1f} GiB, but the "
            f"memory holds {limit / 2**30:,.1f} GiB. These calls need no matrix: "
            "kernel_mean(k, measures.Empirical(Y, w), X) for the product K @ w, "
            "double_mean(k, X, Y) for its mean, and mmd2(k, X, Y)"
        )


@padded(CUBIC, "X", "Y", result="X Y")
@compiled
def _gram(kernel: Kernel, X: Array, Y: Array | None) -> Array:
    check_kernel(kernel, point_size(X, "X"))
    rows = jax.vmap(kernel.features)(as_point_set(X, "X"))
    columns = rows if Y is None else jax.vmap(kernel.features)(as_point_set(Y, "Y"))
    return kernel.gram_block(rows, columns)

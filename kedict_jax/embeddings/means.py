"""The public entry to the dictionary."""

import functools

from jax import Array

from kedict_jax.core.arrays import as_float, batch_shape
from kedict_jax.core.columns import matched
from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import nodes
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings import registry
from kedict_jax.embeddings.tolerance import (
    as_tolerance,
    by_parts,
    checked,
    double_mean_within,
    mean_within,
)
from kedict_jax.kernels.base import Kernel, check_kernel
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.empirical import Empirical, as_measure
from kedict_jax.runtime.padding import LINEAR, QUADRATIC, padded
from kedict_jax.sums.batches import map_rows
from kedict_jax.sums.grids import Tolerance


def kernel_mean(
    k: Kernel, P: MeasureLike | ArrayLike, x: ArrayLike, *, tol: ArrayLike | None = None
) -> Array:
    """The kernel mean embedding K_P(x) = ∫K(x, y) dP(y).

    Args:
        k: The kernel.
        P: A measure, or an array of points that stands for its `Empirical`.
        x: The points. A measure built from scalars takes the shape (), (n,) or (n, 1), and one
            built from vectors takes (..., d).
        tol: An absolute error in each value, which allows a fast sum over a large point set for
            `ExpQuad`, `IMQ` and `Matern` in up to 3 dimensions. By default the sum is exact.

    Returns:
        A value for each point. A matrix-valued kernel adds its two axes at the end.

    Raises:
        ValueError: If the dimensions of the kernel, the measure and the points do not match, or
            `tol` is not a positive number.
        NoClosedForm: If the pair has no formula. The message lists its neighbours that do.

    Examples:
        >>> print(f"{kernel_mean(kernels.ExpQuad(1.0), measures.Gaussian(0, std=1), 0.0):.4f}")
        0.7071
    """
    P, x = as_measure(P), as_float(matched(P, x, "P and x"), "x")
    tol = as_tolerance(tol, k, P, x)
    is_batch = batch_shape(x.shape, P.event_shape, "x") != ()
    return (_kernel_means if is_batch else _kernel_mean)(tol, k, P, x)


@functools.partial(compiled, keeps_rows=True)
def _kernel_mean(tol: Tolerance | None, k: Kernel, P: Measure, x: Array) -> Array:
    check_kernel(k, P.event_size)
    batch = batch_shape(x.shape, P.event_shape, "x")
    points = x.reshape(-1, P.event_size)
    if tol is None or not isinstance(P, Empirical):
        values = batch_mean(k, P, points)
    else:
        values = by_parts(
            lambda part: mean_within(part, P, points, tol),
            lambda part: batch_mean(part, P, points),
            k,
            P,
            points,
            tol,
        )
    return checked(tol, values.reshape(batch + values.shape[1:]))


def _most_rows(tol: Tolerance | None, k: Kernel, P: Measure, x: Array) -> int:
    return QUADRATIC if isinstance(P, Empirical) else LINEAR


_kernel_means = padded(_most_rows, "k", "P", "x", result="x")(_kernel_mean)


def batch_mean(k: Kernel, P: Measure, points: Array) -> Array:
    """`registry.lookup_mean` for a batch that may be large, or split over devices."""
    if any(isinstance(node, Empirical) for node in nodes(P)):
        return registry.lookup_mean(k, P, points)  # its sums spread and tile themselves
    return map_rows(_mean_of, (k, P), points)


def _mean_of(pair: tuple[Kernel, Measure], points: Array) -> Array:
    return registry.lookup_mean(*pair, points)


def double_mean(
    k: Kernel,
    P: MeasureLike | ArrayLike,
    Q: MeasureLike | ArrayLike | None = None,
    *,
    tol: ArrayLike | None = None,
) -> Array:
    """The kernel's mean under two measures, K_PQ = ∫∫K(x, y) dP(x) dQ(y).

    Args:
        k: The kernel.
        P: A measure, or an array of points that stands for its `Empirical`.
        Q: Another, of the same dimension. Leave it out for K_PP.
        tol: An absolute error, which allows a fast sum as in `kernel_mean`.

    Returns:
        One number, or a matrix for a matrix-valued kernel.

    Raises:
        ValueError: If the dimensions of the kernel and the measures do not match, or `tol` is not
            a positive number.
        NoClosedForm: If the kernel has no formula under these measures.

    Examples:
        >>> print(f"{double_mean(kernels.ExpQuad(1.0), measures.Gaussian(0, std=1)):.4f}")
        0.5774
    """
    first, second = (as_measure(P), None) if Q is None else as_pair(P, Q)
    return _double_mean(k, first, second, as_tolerance(tol, k, first, second))


def as_pair(P: MeasureLike | ArrayLike, Q: MeasureLike | ArrayLike) -> tuple[Measure, Measure]:
    """Two measures, checked to have one dimension while their shapes are still the user's."""
    Q = matched(P, Q, "the two samples")
    pair = as_measure(P), as_measure(Q)
    _check_dimensions(*pair)
    return pair


@padded(QUADRATIC, "k", "P", "Q")
@compiled
def _double_mean(k: Kernel, P: Measure, Q: Measure | None, tol: Tolerance | None) -> Array:
    Q = P if Q is None else Q
    check_pair(k, P, Q)
    exact = functools.partial(registry.lookup_double_mean, P=P, Q=Q)
    if tol is None:
        return exact(k)
    return checked(
        tol, by_parts(lambda part: double_mean_within(part, P, Q, tol), exact, k, P, Q, tol)
    )


def check_pair(k: Kernel, P: Measure, Q: Measure) -> None:
    _check_dimensions(P, Q)
    check_kernel(k, P.event_size)


def _check_dimensions(P: Measure, Q: Measure) -> None:
    if P.event_size != Q.event_size:
        raise ValueError(f"the measures' dimensions differ: {_shape(P)}, but {_shape(Q)}")


def _shape(P: Measure) -> str:
    if isinstance(P, Empirical):
        return f"the points have shape {P.points.shape}"
    return f"a point of {type(P).__name__} has shape {P.event_shape}"

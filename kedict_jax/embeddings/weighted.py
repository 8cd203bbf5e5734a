"""Integrals of ExpQuad times a second factor, under every measure where it has a kernel mean."""

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import as_float, batch_shape
from kedict_jax.core.columns import matched
from kedict_jax.core.compiled import compiled
from kedict_jax.core.padding import CUBIC, QUADRATIC, unpadded
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.refusals import no_closed_form
from kedict_jax.embeddings.registry import lookup_mean
from kedict_jax.embeddings.sizes import at_shared_sizes
from kedict_jax.kernels.base import Kernel, Scaled, check_kernel
from kedict_jax.kernels.lengths import stretched
from kedict_jax.kernels.matrices import gram
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import as_measure


def split_amplitude(k: Kernel, P: Measure) -> tuple[ExpQuad, Array | float]:
    """The ExpQuad and the number of which `k` is the product."""
    check_kernel(k, P.event_size)
    if isinstance(k, Scaled):
        inner, amplitude = split_amplitude(k.kernel, P)
        return inner, amplitude * k.amplitude
    if not isinstance(k, ExpQuad):
        reason = "Integrals of products need ExpQuad, or a multiple of it."
        raise no_closed_form(k, P, reason=reason)
    return k, 1.0


def product_mean(
    k: Kernel, P: Measure | ArrayLike, X: ArrayLike, Y: ArrayLike | None = None
) -> Array:
    """The integral ∫K(x, z) K(z, y) dP(z), for every x in X and y in Y.

    Args:
        k: An ExpQuad, or a multiple of one.
        P: A measure under which ExpQuad has a kernel mean, or an array of points.
        X: Points, shaped as for `kernel_mean`.
        Y: Further points, by default X.

    Returns:
        An array with the batch axes of X and then those of Y: (n, m) for n and m points.

    Raises:
        ValueError: If the points do not have P's dimension.
        NoClosedForm: For any other kernel or measure.

    Examples:
        >>> k, P = kernels.ExpQuad(1.0), measures.Gaussian(0, std=1)
        >>> print(f"{product_mean(k, P, 0.0, 0.0):.4f}")
        0.5774
    """
    X = matched(P, X, "P and X")
    Y = matched(P, matched(X, Y, "X and Y"), "P and Y")
    X = as_float(X, "X")
    P, Y = as_measure(P), X if Y is None else as_float(Y, "Y")
    batches = batch_shape(X.shape, P.event_shape, "X"), batch_shape(Y.shape, P.event_shape, "Y")
    if list(map(len, batches)) != [1, 1]:
        return _product_mean(k, P, X, Y)
    return unpadded(_product_mean(k, *at_shared_sizes(CUBIC, k, P, X, Y)), len(X), len(Y))


@compiled
def _product_mean(k: Kernel, P: Measure, X: Array, Y: Array) -> Array:
    """K_ℓ(x, z) K_ℓ(z, y) = K_ℓ√2(x, y) K_ℓ/√2((x + y) / 2, z), for the lengthscale ℓ."""
    expquad, amplitude = split_amplitude(k, P)
    shape = batch_shape(X.shape, P.event_shape, "X") + batch_shape(Y.shape, P.event_shape, "Y")
    X, Y = X.reshape(-1, P.event_size), Y.reshape(-1, P.event_size)
    midpoints = ((X[:, None] + Y[None]) / 2).reshape(-1, X.shape[1])
    narrow_means = lookup_mean(stretched(expquad, 0.5**0.5), P, midpoints)
    wide_gram = gram(stretched(expquad, 2**0.5), X, Y)
    return amplitude**2 * (wide_gram.ravel() * narrow_means).reshape(shape)


def moment_mean(k: Kernel, P: Measure | ArrayLike, x: ArrayLike) -> Array:
    """The first moment ∫z K(x, z) dP(z).

    Args:
        k: An ExpQuad, or a multiple of one.
        P: A measure under which ExpQuad has a kernel mean, or an array of points.
        x: Points, shaped as for `kernel_mean`.

    Returns:
        For each point of `x`, a value with the shape of a point.

    Raises:
        ValueError: If the points do not have P's dimension.
        NoClosedForm: For any other kernel or measure.

    Examples:
        >>> print(f"{moment_mean(kernels.ExpQuad(1.0), measures.Gaussian(0, std=1), 1.0):.4f}")
        0.2753
    """
    P, x = as_measure(P), as_float(matched(P, x, "P and x"), "x")
    if not batch_shape(x.shape, P.event_shape, "x"):
        return _moment_mean(k, P, x)
    return unpadded(_moment_mean(k, *at_shared_sizes(QUADRATIC, k, P, x)), len(x))


@compiled
def _moment_mean(k: Kernel, P: Measure, x: Array) -> Array:
    """x K_P(x) + Λ ∇K_P(x), since z K = x K + Λ ∇ₓK for the kernel's matrix Λ."""
    expquad, amplitude = split_amplitude(k, P)
    batch, points = batch_shape(x.shape, P.event_shape, "x"), x.reshape(-1, P.event_size)
    values, pull_back = jax.vjp(lambda points: lookup_mean(expquad, P, points), points)
    (gradients,) = pull_back(jnp.ones_like(values))
    moments = points * values[:, None] + matmul(gradients, expquad.as_matrix(P.event_size))
    return amplitude * moments.reshape(batch + P.event_shape)

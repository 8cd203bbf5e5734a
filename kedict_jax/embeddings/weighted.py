"""Integrals of ExpQuad times a second factor, under every measure where it has a kernel mean."""

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import as_float, batch_shape
from kedict_jax.core.compiled import compiled
from kedict_jax.core.padding import (
    CUBIC,
    QUADRATIC,
    unpadded,
)
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.registry import lookup_mean, no_closed_form
from kedict_jax.embeddings.sizes import at_shared_sizes
from kedict_jax.kernels.base import Kernel, Scaled, check_kernel
from kedict_jax.kernels.lengths import stretched
from kedict_jax.kernels.matrices import gram
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import as_measure


def split_amplitude(k: Kernel, P: Measure) -> tuple[ExpQuad, Array | float]:
    check_kernel(k, P.event_size)
    if isinstance(k, Scaled):
        inner, amplitude = split_amplitude(k.kernel, P)
        return inner, amplitude * k.amplitude
    if not isinstance(k, ExpQuad):
        raise no_closed_form(
            k, P, reason="Integrals of products need ExpQuad, or a multiple of it."
        )
    return k, 1.0


def product_mean(k: Kernel, P: Measure, X: ArrayLike, Y: ArrayLike | None = None) -> Array:
    """∫K(x, z) K(z, y) dP(z) for every x in X and y in Y, which defaults to X.

    >>> print(f"{product_mean(kernels.ExpQuad(1.0), measures.Gaussian(0, std=1), 0.0, 0.0):.4f}")
    0.5774
    """
    X = as_float(X, "X")
    P, Y = as_measure(P), X if Y is None else as_float(Y, "Y")
    batches = batch_shape(X.shape, P.event_shape, "X"), batch_shape(Y.shape, P.event_shape, "Y")
    if list(map(len, batches)) != [1, 1]:
        return _product_mean(k, P, X, Y)
    return unpadded(_product_mean(k, *at_shared_sizes(CUBIC, k, P, X, Y)), len(X), len(Y))


@compiled
def _product_mean(k: Kernel, P: Measure, X: Array, Y: Array) -> Array:
    """The product is a wider kernel between x and y times a narrower one at their midpoint."""
    bell, amplitude = split_amplitude(k, P)
    shape = batch_shape(X.shape, P.event_shape, "X") + batch_shape(Y.shape, P.event_shape, "Y")
    X, Y = X.reshape(-1, P.event_size), Y.reshape(-1, P.event_size)
    middles = lookup_mean(
        stretched(bell, 0.5**0.5), P, ((X[:, None] + Y[None]) / 2).reshape(-1, X.shape[1])
    )
    return amplitude**2 * (gram(stretched(bell, 2**0.5), X, Y).ravel() * middles).reshape(shape)


def moment_mean(k: Kernel, P: Measure, x: ArrayLike) -> Array:
    """∫z K(x, z) dP(z) at each point of `x`; every result has the shape of a point."""
    P, x = as_measure(P), as_float(x, "x")
    if not batch_shape(x.shape, P.event_shape, "x"):
        return _moment_mean(k, P, x)
    return unpadded(_moment_mean(k, *at_shared_sizes(QUADRATIC, k, P, x)), len(x))


@compiled
def _moment_mean(k: Kernel, P: Measure, x: Array) -> Array:
    """z K = x K + Λ ∇x K."""
    bell, amplitude = split_amplitude(k, P)
    batch, points = batch_shape(x.shape, P.event_shape, "x"), x.reshape(-1, P.event_size)
    values, pull_back = jax.vjp(lambda points: lookup_mean(bell, P, points), points)
    (slopes,) = pull_back(jnp.ones_like(values))
    moments = points * values[:, None] + matmul(slopes, bell.as_matrix(P.event_size))
    return amplitude * moments.reshape(batch + P.event_shape)

"""Integrals of a kernel times a second factor: of ExpQuad, and of any kernel under atoms."""

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape, as_float, batch_shape
from kedict_jax.core.columns import matched
from kedict_jax.core.compiled import compiled
from kedict_jax.core.fields import static
from kedict_jax.core.stacks import examples
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.refusals import no_closed_form
from kedict_jax.embeddings.registry import lookup_mean
from kedict_jax.kernels.base import Kernel, Scaled, Wrapper, check_is_kernel, check_kernel
from kedict_jax.kernels.lengths import stretched
from kedict_jax.kernels.matrices import gram
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.discrete import Discrete
from kedict_jax.measures.empirical import Empirical, as_measure
from kedict_jax.measures.location import location, seen_from
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.pushforward import Pushforward
from kedict_jax.runtime.padding import CUBIC, QUADRATIC, padded
from kedict_jax.runtime.types import Tree

_LARGEST_GRAM = 2**24  # entries


class _Integrand(Wrapper):
    """No kernel, but a function of a row and an atom z, which the rules for atoms can sum.

    A row that holds two points gives K(x, z) K(y, z), and one point gives z K(x, z).
    """

    dim: int = static()
    is_moment: bool = static()

    @property
    def output_shape(self) -> Shape:
        return (self.dim,) if self.is_moment else ()

    def features(self, x: Array) -> tuple[Array, list[Tree]]:
        return x, [self.kernel.features(point) for point in x.reshape(-1, self.dim)]

    def evaluate(self, x: tuple[Array, list[Tree]], y: tuple[Array, list[Tree]]) -> Array:
        values = [self.kernel.evaluate(point, y[1][0]) for point in x[1]]
        return values[0] * (y[0] if self.is_moment else values[1])


def _is_expquad(k: Kernel) -> bool:
    return _is_expquad(k.kernel) if isinstance(k, Scaled) else isinstance(k, ExpQuad)


def _is_atomic(P: Measure) -> bool:
    if isinstance(P, Mixture):
        return all(map(_is_atomic, examples(P.components)))
    if isinstance(P, Pushforward):
        return isinstance(P.base, Empirical)
    return isinstance(P, Empirical | Discrete)


def _takes_sums(k: Kernel, P: Measure, name: str) -> bool:
    """Whether to sum over atoms. ExpQuad sums a wide discrete law faster by its kernel mean."""
    check_kernel(k, P.event_size)
    check_is_kernel(k, scalar_for=name)
    return _is_atomic(P) and (isinstance(P, Empirical) or not _is_expquad(k))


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
    k: Kernel, P: MeasureLike | ArrayLike, X: ArrayLike, Y: ArrayLike | None = None
) -> Array:
    """The integral ∫K(x, z) K(z, y) dP(z), for every x in X and y in Y.

    Args:
        k: An ExpQuad or a multiple of one; under atoms, any scalar-valued kernel.
        P: A measure under which ExpQuad has a kernel mean, or atoms: an array of points, an
            `Empirical`, a law on the integers or a mixture of these.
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
    are_rows = list(map(len, batches)) == [1, 1]
    return (_product_means if are_rows else _product_mean)(k, P, X, Y)


@compiled
def _product_mean(k: Kernel, P: Measure, X: Array, Y: Array) -> Array:
    """K_ℓ(x, z) K_ℓ(z, y) = K_ℓ√2(x, y) K_ℓ/√2((x + y) / 2, z), for the lengthscale ℓ."""
    shape = batch_shape(X.shape, P.event_shape, "X") + batch_shape(Y.shape, P.event_shape, "Y")
    X, Y = X.reshape(-1, P.event_size), Y.reshape(-1, P.event_size)
    if _takes_sums(k, P, "product_mean"):
        return _summed_products(k, P, X, Y).reshape(shape)
    expquad, amplitude = split_amplitude(k, P)
    # Far from the origin a midpoint would be rounded.
    if (origin := location(P)) is not None and (moved := seen_from(origin, P)) is not None:
        P, X, Y = moved, X - origin[None], Y - origin[None]
    midpoints = ((X[:, None] + Y[None]) / 2).reshape(-1, X.shape[1])
    narrow_means = lookup_mean(stretched(expquad, 0.5**0.5), P, midpoints)
    wide_gram = gram(stretched(expquad, 2**0.5), X, Y)
    return amplitude**2 * (wide_gram.ravel() * narrow_means).reshape(shape)


_product_means = padded(CUBIC, "k", "P", "X", "Y", result="X Y")(_product_mean)


def _summed_products(k: Kernel, P: Measure, X: Array, Y: Array) -> Array:
    if isinstance(P, Empirical) and len(P.points) * (len(X) + len(Y)) <= _LARGEST_GRAM:
        points, weights = P.atoms()
        return matmul(gram(k, X, points) * weights[None], gram(k, points, Y))
    pairs = jnp.hstack([jnp.repeat(X, len(Y), axis=0), jnp.tile(Y, (len(X), 1))])
    return lookup_mean(_Integrand(k, P.event_size, is_moment=False), P, pairs)


def moment_mean(k: Kernel, P: MeasureLike | ArrayLike, x: ArrayLike) -> Array:
    """The first moment ∫z K(x, z) dP(z).

    Args:
        k: An ExpQuad or a multiple of one; under atoms, any scalar-valued kernel.
        P: A measure under which ExpQuad has a kernel mean, or atoms: an array of points, an
            `Empirical`, a law on the integers or a mixture of these.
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
    is_batch = batch_shape(x.shape, P.event_shape, "x") != ()
    return (_moment_means if is_batch else _moment_mean)(k, P, x)


@compiled
def _moment_mean(k: Kernel, P: Measure, x: Array) -> Array:
    """x K_P(x) + Λ ∇K_P(x), since z K = x K + Λ ∇ₓK for the kernel's matrix Λ."""
    batch, points = batch_shape(x.shape, P.event_shape, "x"), x.reshape(-1, P.event_size)
    if _takes_sums(k, P, "moment_mean"):
        moments = lookup_mean(_Integrand(k, P.event_size, is_moment=True), P, points)
        return moments.reshape(batch + P.event_shape)
    expquad, amplitude = split_amplitude(k, P)
    values, pull_back = jax.vjp(lambda points: lookup_mean(expquad, P, points), points)
    (gradients,) = pull_back(jnp.ones_like(values))
    moments = points * values[:, None] + matmul(gradients, expquad.as_matrix(P.event_size))
    return amplitude * moments.reshape(batch + P.event_shape)


_moment_means = padded(QUADRATIC, "k", "P", "x", result="x")(_moment_mean)

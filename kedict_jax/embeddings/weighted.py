"""Integrals of a kernel times a second factor: another kernel, or the point itself."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import Shape, as_float, batch_shape
from kedict_jax.core.columns import matched
from kedict_jax.core.compiled import compiled
from kedict_jax.core.fields import static
from kedict_jax.core.stacks import examples
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.products import (
    Block,
    blocks_of,
    gaussian_products,
    has_formula,
    over_components,
    over_pairs,
    rates_of,
    terms_under,
    with_moments,
)
from kedict_jax.embeddings.refusals import no_closed_form
from kedict_jax.embeddings.registry import lookup_mean
from kedict_jax.embeddings.rules.line import product_by_rule
from kedict_jax.embeddings.terms import Factor, Term, few_scales
from kedict_jax.kernels.base import Kernel, Scaled, Times, Wrapper, check_is_kernel, check_kernel
from kedict_jax.kernels.columns import OnColumns
from kedict_jax.kernels.lengths import shortest_length, stretched
from kedict_jax.kernels.matrices import gram
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.linalg.dense import matmul
from kedict_jax.linalg.extended import Extended
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.discrete import Discrete
from kedict_jax.measures.empirical import Empirical, as_measure
from kedict_jax.measures.location import location, seen_from
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.pushforward import Pushforward
from kedict_jax.runtime.padding import CUBIC, QUADRATIC, padded
from kedict_jax.runtime.precision import float_type
from kedict_jax.runtime.types import Tree
from kedict_jax.runtime.widening import rounded, widely
from kedict_jax.special.exponential import exp_neg

_LARGEST_GRAM = 2**24  # entries
_SCALES = 64  # of a radial Matérn or IMQ, for an error of 1e-7 at the roughest


class _Integrand(Wrapper):
    """No kernel, but a function of a row and an atom z, which the rules for atoms can sum.

    With `other`, a row holds two points and gives K(x, z) other(y, z). Else it gives z K(x, z).
    """

    other: Kernel | None
    dim: int = static()

    @property
    def output_shape(self) -> Shape:
        return (self.dim,) if self.other is None else ()

    def features(self, x: Array) -> tuple[Tree, Tree]:
        second = x if self.other is None else self.other.features(x[-self.dim :])
        return self.kernel.features(x[: self.dim]), second

    def evaluate(self, x: tuple[Tree, Tree], y: tuple[Tree, Tree]) -> Array:
        second = y[1] if self.other is None else self.other.evaluate(x[1], y[1])
        return self.kernel.evaluate(x[0], y[0]) * second


def _is_expquad(k: Kernel) -> bool:
    return _is_expquad(k.kernel) if isinstance(k, Scaled) else isinstance(k, ExpQuad)


def is_atomic(P: Measure) -> bool:
    if isinstance(P, Mixture):
        return all(map(is_atomic, examples(P.components)))
    if isinstance(P, Pushforward):
        return isinstance(P.base, Empirical)
    return isinstance(P, Empirical | Discrete)


def _takes_sums(k: Kernel, P: Measure, name: str) -> bool:
    """Whether to sum over atoms. ExpQuad sums a wide discrete law faster by its kernel mean."""
    check_kernel(k, P.event_size)
    check_is_kernel(k, scalar_for=name)
    return is_atomic(P) and (isinstance(P, Empirical) or not _is_expquad(k))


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
    k: Kernel,
    P: MeasureLike | ArrayLike,
    X: ArrayLike,
    Y: ArrayLike | None = None,
    *,
    other: Kernel | None = None,
) -> Array:
    """The integral ∫k(x, z) other(z, y) dP(z), for every x in X and y in Y.

    On the line and under atoms, any two kernels have it. In several dimensions, products over the
    columns have it under independent coordinates. ExpQuad, Matérn, IMQ, Linear and Constant have it
    under Gaussians and Student laws too. So do sums, products and multiples, on any columns. It is
    exact to rounding, or within 1e-7 of the kernels' height for a radial Matérn or IMQ.

    Args:
        k: A scalar-valued kernel.
        P: A measure, or an array of points that stands for its `Empirical`.
        X: Points, shaped as for `kernel_mean`.
        Y: Further points, by default X.
        other: The second kernel, by default `k`.

    Returns:
        An array with the batch axes of X and then those of Y: (n, m) for n and m points.

    Raises:
        ValueError: If the points do not have P's dimension, or a kernel is matrix-valued.
        NoClosedForm: If the kernels have no formula under P.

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
    run = _product_means if list(map(len, batches)) == [1, 1] else _product_mean
    if is_atomic(P) or (other is None and _is_expquad(k)):
        return run(k, other, P, X, Y)
    dtype = float_type((k, other, P, X, Y))
    return widely(lambda: rounded(run(*rounded((k, other, P, X, Y), np.float64)), dtype))


@compiled
def _product_mean(k: Kernel, other: Kernel | None, P: Measure, X: Array, Y: Array) -> Array:
    shape = batch_shape(X.shape, P.event_shape, "X") + batch_shape(Y.shape, P.event_shape, "Y")
    X, Y = X.reshape(-1, P.event_size), Y.reshape(-1, P.event_size)
    if not _takes_sums(k, P, "product_mean") and other is None and _is_expquad(k):
        return _expquad_products(k, P, X, Y).reshape(shape)
    check_kernel(other := other or k, P.event_size)
    check_is_kernel(other, scalar_for="product_mean")
    return _products(k, other, P, X, Y).reshape(shape)


def _expquad_products(k: Kernel, P: Measure, X: Array, Y: Array) -> Array:
    """K_ℓ(x, z) K_ℓ(z, y) = K_ℓ√2(x, y) K_ℓ/√2((x + y) / 2, z), for the lengthscale ℓ."""
    expquad, amplitude = split_amplitude(k, P)
    # Far from the origin a midpoint would be rounded.
    if (origin := location(P)) is not None and (moved := seen_from(origin, P)) is not None:
        P, X, Y = moved, X - origin[None], Y - origin[None]
    midpoints = ((X[:, None] + Y[None]) / 2).reshape(-1, X.shape[1])
    narrow_means = lookup_mean(stretched(expquad, 0.5**0.5), P, midpoints)
    wide_gram = gram(stretched(expquad, 2**0.5), X, Y)
    return amplitude**2 * (wide_gram.ravel() * narrow_means)


_product_means = padded(CUBIC, "k", "other", "P", "X", "Y", result="X Y")(_product_mean)


def _products(k: Kernel, other: Kernel, P: Measure, X: Array, Y: Array) -> Array:
    """The (n, m) matrix, by the first rule that serves."""
    if isinstance(P, Empirical) and len(P.points) * (len(X) + len(Y)) <= _LARGEST_GRAM:
        points, weights = P.atoms()
        return matmul(gram(k, X, points) * weights[None], gram(other, points, Y))
    pairs = jnp.hstack([jnp.repeat(X, len(Y), axis=0), jnp.tile(Y, (len(X), 1))])
    if is_atomic(P):
        return lookup_mean(_Integrand(k, other, P.event_size), P, pairs).reshape(len(X), len(Y))
    if P.event_size == 1 and P.chart() is not None:
        return product_by_rule(k, other, P, pairs).reshape(len(X), len(Y))
    mixed = over_components(P, lambda part: _products(k, other, part, X, Y) / part.mass)
    if mixed is not None:
        return P.mass * with_moments(P, Times(k, other), mixed)
    if P.event_size == 1:
        raise no_closed_form(Times(k, other), P)
    scales = few_scales(1, count=_SCALES)
    first, second = (terms_under(kernel, P, _extent(kernel, X), scales) for kernel in (k, other))
    blocks = list(blocks_of(P, first + second))

    def product(a: Term, b: Term) -> Extended:
        def of(block: Block) -> Extended:
            x, y = (points[:, block.columns.start : block.columns.stop] for points in (X, Y))
            if has_formula(block, [a, b]):
                return gaussian_products(a, b, block, x, y)
            return Extended(_block_products(a, b, block, x, y) / block.law.mass)

        return functools.reduce(Extended.times, map(of, blocks))

    return P.mass * over_pairs(product, first, second).value


def _extent(k: Kernel, X: Array) -> Array:
    """The entries of W do not cancel, so the distances that matter are the kernel's own."""
    length = shortest_length(k)
    return jnp.ones_like(X[0]) * (1 if length is None else length)


def _block_products(a: Term, b: Term, block: Block, X: Array, Y: Array) -> Array:
    """Of one row of each term. Two bells make one, between x and y."""
    first, second = ([term.factors[j] for j in block.columns] for term in (a, b))
    k, other = (Term(a.weights, tuple(side)).kernel() for side in (first, second))
    if any(factor.lines or factor.others for factor in first + second):
        if len(first) > 1:
            raise no_closed_form(Times(k, other), block.law)
        return _products(first[0].kernel(), second[0].kernel(), block.law, X, Y)
    used = [j for j, pair in enumerate(zip(first, second, strict=True)) if not _are_ones(*pair)]
    if not used:
        return jnp.full((len(X), len(Y)), block.law.mass, X.dtype)
    r, s = rates_of(first) ** 2, rates_of(second) ** 2
    share, gaps = (s / jnp.where(r + s > 0, r + s, 1))[None, None], Y[None] - X[:, None]
    narrow = OnColumns(ExpQuad((r + s)[np.array(used)] ** -0.5), used)
    means = lookup_mean(narrow, block.law, (X[:, None] + share * gaps).reshape(-1, len(r)))
    return exp_neg(jnp.sum(r[None, None] * share * gaps**2, 2) / 2) * means.reshape(gaps.shape[:2])


def _are_ones(*factors: Factor) -> bool:
    return all(factor.is_one for factor in factors)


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
        moments = lookup_mean(_Integrand(k, None, P.event_size), P, points)
        return moments.reshape(batch + P.event_shape)
    expquad, amplitude = split_amplitude(k, P)
    values, pull_back = jax.vjp(lambda points: lookup_mean(expquad, P, points), points)
    (gradients,) = pull_back(jnp.ones_like(values))
    moments = points * values[:, None] + matmul(gradients, expquad.as_matrix(P.event_size))
    return amplitude * moments.reshape(batch + P.event_shape)


_moment_means = padded(QUADRATIC, "k", "P", "x", result="x")(_moment_mean)

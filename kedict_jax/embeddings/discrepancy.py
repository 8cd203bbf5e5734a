"""Distances between measures, built from their embeddings."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.columns import matched
from kedict_jax.core.compiled import compiled
from kedict_jax.core.tables import check_same_index
from kedict_jax.core.types import ArrayLike, Positions
from kedict_jax.embeddings.fast_sums import fast_mmd2
from kedict_jax.embeddings.means import as_pair, check_pair
from kedict_jax.embeddings.registry import lookup_double_mean, lookup_mean
from kedict_jax.embeddings.samples import imbalance, sum_over_samples, unbiased_double_mean
from kedict_jax.embeddings.tolerance import as_tolerance, by_parts, checked, mmd2_within
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.centred import centred, growing_part
from kedict_jax.kernels.stein import Stein, as_target, check_target, with_scores
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.empirical import Empirical, as_empirical, as_measure
from kedict_jax.measures.location import location
from kedict_jax.measures.positions import flattened
from kedict_jax.runtime.padding import QUADRATIC, padded
from kedict_jax.special.elementary import clamp_at_zero, safe_sqrt
from kedict_jax.sums.grids import Tolerance

_MASS_ROUNDING = 16  # in eps: masses this close are equal


def mmd2(
    k: Kernel,
    P: MeasureLike | ArrayLike,
    Q: MeasureLike | ArrayLike,
    unbiased: bool = False,
    *,
    tol: ArrayLike | None = None,
) -> Array:
    """The squared maximum mean discrepancy K_PP − 2 K_PQ + K_QQ.

    Args:
        k: The kernel.
        P: A measure, or an array of points that stands for its `Empirical`.
        Q: Another, of the same dimension.
        unbiased: Whether to read each empirical measure as an independent sample, and leave out its
            pairs (i, i), also inside a `Mixture` or `Pushforward`. A quadrature rule stands for a
            law, and keeps them. The result can then be negative.
        tol: An absolute error, which allows a fast sum over large point sets for `ExpQuad`, `IMQ`
            and `Matern` in up to 3 dimensions. By default the sums are exact.

    Returns:
        One number, or a matrix for a matrix-valued kernel.

    Raises:
        ValueError: If the dimensions differ, `tol` is not a positive number, or `unbiased` has a
            sample of fewer than 2 points or one inside a `Product`.
        NoClosedForm: If one of the three terms has no formula.

    Examples:
        >>> print(f"{mmd2(kernels.ExpQuad(1.0), measures.Gaussian(0, std=1), [0.0]):.4f}")
        0.1631
    """
    pair = as_pair(P, as_measure(Q))
    return _mmd2(k, *pair, as_tolerance(tol, k, pair), unbiased=bool(unbiased))


@padded(QUADRATIC, "k", "P", "Q")
@compiled
def _mmd2(k: Kernel, P: Measure, Q: Measure, tol: Tolerance | None, *, unbiased: bool) -> Array:
    check_pair(k, P, Q)
    exact = functools.partial(_exact_mmd2, P=P, Q=Q, unbiased=unbiased)
    if tol is None:
        value = exact(k)
    else:
        value = by_parts(lambda part: mmd2_within(part, P, Q, unbiased, tol), exact, k, P, Q, tol)
    return checked(tol, value if unbiased or value.ndim else clamp_at_zero(value))


def _exact_mmd2(k: Kernel, P: Measure, Q: Measure, unbiased: bool) -> Array:
    growing = growing_part(k)
    centre = None if growing is None else location(P, Q)
    k = centred(k, centre)
    if (value := fast_mmd2(k, P, Q, unbiased)) is None:
        cross = lookup_double_mean(k, P, Q)
        value = (_self_term(k, P, unbiased) - cross) + (_self_term(k, Q, unbiased) - cross)
    if growing is not None and centre is not None:
        value += _lost_by_centring(growing, P, Q, centre, unbiased)
    return value


def _self_term(k: Kernel, P: Measure, unbiased: bool) -> Array:
    return unbiased_double_mean(k, P) if unbiased else lookup_double_mean(k, P, P)


def _lost_by_centring(
    k: Kernel, P: Measure, Q: Measure, centre: Array, unbiased: bool
) -> Array | int:
    """The part that does depend on the origin: it comes of unequal masses, or unequal weights."""

    def at_centre(R: Measure) -> Array:
        return lookup_mean(k, R, centre[None])[0]

    lost = sum(sum_over_samples(lambda S: at_centre(imbalance(S)), R) for R in (P, Q) if unbiased)
    gap = P.mass - Q.mass
    if isinstance(gap, float) and gap == 0:
        return lost
    is_rounding = abs(gap) <= _MASS_ROUNDING * jnp.finfo(centre.dtype).eps * abs(P.mass)
    gap -= jax.lax.stop_gradient(jnp.where(is_rounding, gap, 0))
    return lost + gap * (2 * (at_centre(P) - at_centre(Q)) - gap * k(centre, centre))


def mmd(
    k: Kernel,
    P: MeasureLike | ArrayLike,
    Q: MeasureLike | ArrayLike,
    *,
    tol: ArrayLike | None = None,
) -> Array:
    """The maximum mean discrepancy, which is the root of `mmd2`. Its gradient is finite at P = Q.

    Args:
        k: A scalar-valued kernel.
        P: A measure, or an array of points that stands for its `Empirical`.
        Q: Another, of the same dimension.
        tol: An absolute error in the root, which allows a fast sum. `mmd2` is found within tol².

    Returns:
        One number, which is never negative.

    Raises:
        ValueError: If the dimensions differ, the kernel is matrix-valued, or `tol` is not a
            positive number.
        NoClosedForm: If one of K_PP, K_PQ and K_QQ has no formula.

    Examples:
        >>> print(f"{mmd(kernels.ExpQuad(1.0), measures.Gaussian(0, std=1), [0.0]):.3f}")
        0.404
    """
    pair = as_pair(P, as_measure(Q))
    return _mmd(k, *pair, as_tolerance(tol, k, pair))


@padded(QUADRATIC, "k", "P", "Q")
@compiled
def _mmd(k: Kernel, P: Measure, Q: Measure, tol: Tolerance | None) -> Array:
    tol = None if tol is None else tol._replace(error=tol.error**2)  # |√a − √b| ≤ √|a − b|
    square = _mmd2(k, P, Q, tol, unbiased=False)
    if square.ndim:
        raise ValueError("a matrix-valued kernel has a matrix mmd2 and no root: use mmd2")
    return safe_sqrt(square)


def worst_case_error(
    k: Kernel, P: MeasureLike | ArrayLike, X: ArrayLike, weights: ArrayLike | None = None
) -> Array:
    """The largest error of the rule Σ wᵢ f(Xᵢ) for ∫f dP over the unit ball of the RKHS.

    It is the MMD between P and the rule, √(K_PP − 2 Σ wᵢ K_P(Xᵢ) + ΣΣ wᵢ wⱼ K(Xᵢ, Xⱼ)).

    Args:
        k: A scalar-valued kernel.
        P: A measure, or an array of points.
        X: The rule's nodes, of shape (n,) or (n, d).
        weights: The rule's weights, of any sign. The default is equal shares of P's mass.

    Returns:
        The error, not squared.

    Raises:
        ValueError: If the shapes do not match, or the kernel is matrix-valued.
        NoClosedForm: If `k` has no formula under P.

    Examples:
        >>> k, P = kernels.ExpQuad(1.0), measures.Gaussian(0, std=1)
        >>> print(f"{worst_case_error(k, P, [0.0], weights=[0.707]):.3f}")
        0.278
    """
    P, rule = as_pair(P, Empirical(X, weights))
    return _worst_case_error(k, P, rule, has_default_weights=weights is None)


@padded(QUADRATIC, "k", "P", "rule")
@compiled
def _worst_case_error(k: Kernel, P: Measure, rule: Measure, *, has_default_weights: bool) -> Array:
    if has_default_weights and isinstance(rule, Empirical):
        rule = Empirical(rule.points, P.mass * rule.atoms()[1])
    return _mmd(k, P, rule, None)


def ksd2(
    base: Kernel,
    target: MeasureLike | Positions,
    sample: Positions,
    unbiased: bool = False,
    *,
    chains: bool = False,
) -> Array:
    """The squared kernel Stein discrepancy ΣΣ wᵢ wⱼ K(xᵢ, xⱼ), for K = `Stein(base, target)`.

    Args:
        base: A differentiable kernel.
        target: A measure with a density, which need not be normalised; its log density, as a
            function of one position; or its scores ∇ log p, shaped like the sample.
        sample: The points, of shape (n,) or (n, d); a pytree of arrays whose first axis runs over
            the draws; or an `Empirical`.
        unbiased: Whether to leave out the pairs (i, i), which a quadrature rule keeps. The result
            can then be negative.
        chains: Whether the first axis of each array runs over chains, and the second over draws.

    Returns:
        One number.

    Raises:
        ValueError: If the target does not fit the points, or `unbiased` has fewer than 2 of them.
        TypeError: If `sample` is a measure other than `Empirical`.

    Examples:
        >>> print(f"{ksd2(kernels.IMQ(1.0), measures.Gaussian(0, std=1), [-1.0, 0.0, 1.0]):.4f}")
        0.1131
    """
    check_same_index(sample=sample, target=target)
    target = matched(sample, target, "sample and target", strict=False)
    target, sample, _ = flattened(target, sample, chains, "sample")
    points, target = as_empirical(sample, "sample"), as_target(target)
    check_target(target, points.points)
    return _ksd2(base, target, points, unbiased=bool(unbiased))


@padded(QUADRATIC, "base", "target", "sample")
@compiled
def _ksd2(base: Kernel, target: Measure | Array, sample: Empirical, *, unbiased: bool) -> Array:
    if isinstance(target, Measure):
        check_pair(k := Stein(base, target), target, sample)
        value = _self_term(k, sample, unbiased)
    else:
        scored, points = with_scores(base, target, sample.points)
        value = _self_term(scored, sample.replace(points=points), unbiased)
    return value if unbiased else clamp_at_zero(value)

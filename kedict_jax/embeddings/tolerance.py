"""Embeddings of point sets to a stated error, for kernels that are mixtures of Gaussians."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.pytree import rebuilt
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.registry import lookup_double_mean, lookup_mean
from kedict_jax.embeddings.samples import (
    diagonal_change,
    is_sample,
    off_diagonal_share,
    unbiased_double_mean,
)
from kedict_jax.kernels.base import Kernel, Scaled, Sum
from kedict_jax.kernels.radial import IMQ, ExpQuad, Matern
from kedict_jax.kernels.scale_mixture import ScaleMixture
from kedict_jax.linalg.dense import whitener
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.runtime.conditions import nan_unless
from kedict_jax.runtime.precision import float_type
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Tree
from kedict_jax.sums.boxes import Gaussians
from kedict_jax.sums.grids import Summand, Tolerance, grid_pair_sum, grid_row_sums, grids_for

Embed = Callable[[Kernel], Array]

_RANGE = 1e-37, 1e18  # a tolerance and its square stay finite in float32


def as_tolerance(tol: ArrayLike | Tolerance | None, *operands: Tree) -> Tolerance | None:
    """With an error that does not change the operands' dtype. An invalid tracer becomes NaN."""
    if tol is None or isinstance(tol, Tolerance):
        return tol
    value = tol if isinstance(tol, Array) and is_traced(tol) else np.asarray(tol)
    is_real = any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer))
    if value.shape or not is_real or not (is_traced(value) or 0 < value < math.inf):
        raise ValueError(
            f"tol must be one positive and finite number, or None for the exact sum, "
            f"got {tol!r:.80}"
        )
    if not is_traced(value):
        return Tolerance(float(np.clip(float(value), *_RANGE)))
    clipped = jnp.clip(value.astype(float_type(operands)), *_RANGE)
    return Tolerance(nan_unless((value > 0) & jnp.isfinite(value), clipped))


def _parts(k: Kernel, dim: int) -> tuple[Kernel | None, Kernel | None]:
    """The terms that suit a grid, and the others. A subclass may be any function."""
    if k.output_shape:
        return None, k
    if type(k) is Sum:
        sides = zip(*(_parts(term, dim) for term in k.terms), strict=True)
        fast, rest = (tuple(term for term in side if term is not None) for side in sides)
        return rebuilt(k, terms=fast) if fast else None, rebuilt(k, terms=rest) if rest else None
    if type(k) is Scaled:
        first, second = (part and rebuilt(k, kernel=part) for part in _parts(k.kernel, dim))
        return first, second
    has_exact_scan = dim == 1 and isinstance(k, Matern) and k.has_profile
    is_mixture = type(k) in (ExpQuad, IMQ, Matern, ScaleMixture)
    return (k, None) if is_mixture and not has_exact_scan else (None, k)


def by_parts(
    fast: Embed, exact: Embed, k: Kernel, P: Measure, other: Measure | Array, tol: Tolerance
) -> Array:
    """`fast` of the terms of k that suit a grid, if one could pay, plus `exact` of the others."""
    sets = [x.points if isinstance(x, Empirical) else x for x in (P, other)]
    count = sum(len(x) for x in sets if not isinstance(x, Measure))
    suited, rest = _parts(k, P.event_size)
    if suited is None or not grids_for(P.event_size, count, count**2 // 2, tol.design):
        return exact(k)
    return fast(suited) if rest is None else fast(suited) + exact(rest)


def _gaussians(k: Kernel, dim: int) -> Gaussians:
    if isinstance(k, Sum):
        *columns, lengths = zip(*(_gaussians(term, dim) for term in k.terms), strict=True)
        amplitudes, shares, widths = map(jnp.concatenate, columns)
        return Gaussians(amplitudes, shares, widths, jnp.min(jnp.stack(lengths), axis=0))
    if isinstance(k, Scaled):
        terms = _gaussians(k.kernel, dim)
        return terms._replace(amplitudes=k.amplitude * terms.amplitudes)
    if isinstance(k, IMQ | Matern | ScaleMixture):
        radial = k.kernel if isinstance(k, ScaleMixture) else k
        length, (scales, weights) = jnp.broadcast_to(radial.radial_scale, dim), k.expquad_terms()
        return Gaussians(weights, weights, scales[:, None] * length[None], length)
    assert isinstance(k, ExpQuad)
    if k.matrix is None:
        length = jnp.broadcast_to(k.radial_scale, dim)
    else:  # a wave's frequency along an axis has the variance (Λ⁻¹)ᵢᵢ
        length = 1 / jnp.linalg.norm(whitener(k.matrix), axis=0)
    one = jnp.ones(1, length.dtype)
    return Gaussians(one, one, length[None], length)


def _summand(k: Kernel, dim: int) -> Summand:
    return Summand(
        lambda offset: k.evaluate(k.features(offset), k.features(jnp.zeros_like(offset))),
        lambda rows, columns, weights: lookup_mean(k, Empirical(columns, weights), rows),
        _gaussians(k, dim),
    )


def checked(tol: Tolerance | None, value: Array) -> Array:
    """NaN for an invalid traced tolerance, also where no sum has read it."""
    return value if tol is None else nan_unless(~jnp.isnan(tol.error), value)


def mean_within(k: Kernel, P: Empirical, points: Array, tol: Tolerance) -> Array:
    """K_P at the rows of an (n, d) array, each within `tol`."""
    return grid_row_sums(_summand(k, P.event_size), points, *P.atoms(), tol)


def double_mean_within(k: Kernel, P: Measure, Q: Measure, tol: Tolerance) -> Array:
    """K_PQ within `tol`. It is exact unless both are point sets."""
    if not (isinstance(P, Empirical) and isinstance(Q, Empirical)):
        return lookup_double_mean(k, P, Q)
    points, weights = P.atoms()
    if P is Q:
        summand = _summand(k, P.event_size)
        return grid_pair_sum(summand, lambda: lookup_double_mean(k, P, P), points, weights, tol)
    return jnp.sum(weights * mean_within(k, Q, points, tol.over(jnp.sum(jnp.abs(weights)))))


def _self_term(k: Kernel, P: Measure, unbiased: bool, tol: Tolerance) -> Array:
    if unbiased and is_sample(P):  # its U-statistic divides the error by the share
        own = double_mean_within(k, P, P, tol.over(1 / off_diagonal_share(P)))
        return own + diagonal_change(k, P, own, is_level=True)
    if unbiased and not isinstance(P, Empirical):
        return unbiased_double_mean(k, P)
    return double_mean_within(k, P, P, tol)


def mmd2_within(k: Kernel, P: Measure, Q: Measure, unbiased: bool, tol: Tolerance) -> Array:
    """K_PP − 2 K_PQ + K_QQ within `tol`. For two point sets it is the double mean of P − Q."""
    if isinstance(P, Empirical) and isinstance(Q, Empirical) and not unbiased:
        (x, v), (y, w) = P.atoms(), Q.atoms()
        difference = Empirical(jnp.concatenate([x, y]), jnp.concatenate([v, -w]))
        return double_mean_within(k, difference, difference, tol)
    cross = double_mean_within(k, P, Q, tol.over(4))
    first, second = (_self_term(k, R, unbiased, tol.over(4)) - cross for R in (P, Q))
    return first + second

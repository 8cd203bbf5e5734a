"""Exact sums over the pairs of large point sets, by a scan or by features where that is cheaper.

Each function returns None where the dense sum should answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.registry import has_own_formula
from kedict_jax.embeddings.samples import diagonal_change, is_sample
from kedict_jax.kernels.base import Kernel, Scaled, Sum
from kedict_jax.kernels.centred import Centred
from kedict_jax.kernels.expansions import expansion
from kedict_jax.kernels.recurrences import recurrence
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.runtime.conditions import nan_unless
from kedict_jax.runtime.mesh import current_ring
from kedict_jax.runtime.padding import QUADRATIC
from kedict_jax.special.elementary import clip_magnitude
from kedict_jax.sums.features import Expansion, expanded_form, expanded_rows
from kedict_jax.sums.scans import Recurrence, ranking, scanned_form, scanned_rows


class Costs(NamedTuple):
    """What decides against the dense sum, in values of the kernel."""

    scan: float = 40  # of a point, for each number of a scan's state
    feature: float = 8  # of a point, for each feature
    most_dense: int = QUADRATIC**2  # a sum of a shared size keeps its one program


_COSTS = Costs()


class _Term(NamedTuple):
    amplitude: Array | int
    kernel: Recurrence | Expansion


def _terms(
    k: Kernel, points: Array, budget: float, costs: Costs, origin: Array | None = None
) -> list[_Term] | None:
    """k as a sum of terms that each cost a point less than `budget` values of the kernel."""
    if type(k) is Sum:
        parts = [_terms(term, points, budget, costs, origin) for term in k.terms]
        return [term for part in parts for term in part or ()] if all(parts) else None
    if type(k) is Scaled:
        terms = _terms(k.kernel, points, budget, costs, origin)
        return terms and [_Term(k.amplitude * a, kernel) for a, kernel in terms]
    if type(k) is Centred and origin is None:
        return _terms(k.of_offsets, points, budget, costs, k.centre)
    if points.shape[1] == 1 and (found := recurrence(k, origin)) is not None:
        return [_Term(1, found[0])] if budget > costs.scan * found[1] else None
    if budget <= costs.feature or (plain := expansion(k, points, budget / costs.feature)) is None:
        return None
    if origin is None:
        return [_Term(1, plain)]
    return [_Term(1, plain._replace(features=lambda x: plain.features(x - origin[None])))]


def _cheaper_terms(
    k: Kernel, points: Array, pairs: int, count: int, costs: Costs
) -> list[_Term] | None:
    """The terms, if a pass over `count` points beats a dense sum over `pairs` pairs."""
    if pairs <= costs.most_dense or current_ring() is not None:
        return None
    return _terms(k, points, pairs / count, costs)


def _has_scan(terms: list[_Term]) -> bool:
    return any(isinstance(term.kernel, Recurrence) for term in terms)


def fast_rows(k: Kernel, x: Array, y: Array, weights: Array, costs: Costs = _COSTS) -> Array | None:
    """Σ_j w_j K(x_i, y_j) for each row of x."""
    if (terms := _cheaper_terms(k, y, len(x) * len(y), len(x) + len(y), costs)) is None:
        return None
    if _has_scan(terms):
        # A row that is not finite must not spoil the others.
        is_nan = jnp.isnan(x[:, 0])
        line = clip_magnitude(jnp.where(is_nan, 0, x[:, 0]), float(jnp.finfo(x.dtype).max) / 4)
        ranks = ranking(jnp.concatenate([line, y[:, 0]]))

    def rows(kernel: Recurrence | Expansion) -> Array:
        if isinstance(kernel, Expansion):
            return expanded_rows(kernel, x, y, weights)
        values = scanned_rows(kernel, ranks, line, y[:, 0], weights)
        return nan_unless(~is_nan & jnp.isfinite(y).all(), values)

    first, *rest = (amplitude * rows(kernel) for amplitude, kernel in terms)
    return sum(rest, first)


def fast_form(
    k: Kernel, points: Array, pairs: int, costs: Costs = _COSTS
) -> Callable[[Array], Array] | None:
    """The function w ↦ wᵀ K w, whose calls share one sort. The dense sum would take `pairs`."""
    if (terms := _cheaper_terms(k, points, pairs, len(points), costs)) is None:
        return None
    if _has_scan(terms):
        ranks = ranking(points[:, 0])

    def of_term(kernel: Recurrence | Expansion, weights: Array) -> Array:
        if isinstance(kernel, Expansion):
            return expanded_form(kernel, points, weights)
        value = scanned_form(kernel, ranks, points[:, 0], weights)
        return nan_unless(jnp.isfinite(points).all(), value)

    def form(weights: Array) -> Array:
        first, *rest = (amplitude * of_term(kernel, weights) for amplitude, kernel in terms)
        return sum(rest, first)

    return form


def fast_pair(k: Kernel, P: Empirical, Q: Empirical) -> Array | None:
    """K_PQ."""
    x, weights = P.atoms()
    if P is Q:
        form = fast_form(k, x, len(x) ** 2)
        return None if form is None else form(weights)
    rows = fast_rows(k, x, *Q.atoms())
    return None if rows is None else jnp.sum(weights * rows)


def fast_mmd2(k: Kernel, P: Measure, Q: Measure, unbiased: bool) -> Array | None:
    """The form of the signed measure P − Q, which takes one sort and cancels less than three."""
    if type(P) is not Empirical or type(Q) is not Empirical or has_own_formula(Empirical):
        return None
    (x, v), (y, w) = P.atoms(), Q.atoms()
    if unbiased and min(len(x), len(y)) < 2:
        return None
    if (form := fast_form(k, jnp.vstack([x, y]), max(len(x), len(y)) ** 2)) is None:
        return None
    signed = jnp.concatenate([v, -w])
    if not unbiased:
        return form(signed)
    is_first = jnp.arange(len(signed), dtype=jnp.int32) < len(x)
    parts = jnp.stack([signed, jnp.where(is_first, signed, 0), jnp.where(is_first, 0, signed)])
    value, *own = jax.lax.map(form, parts)
    sides = zip((P, Q), own, strict=True)
    return sum((diagonal_change(k, S, K) for S, K in sides if is_sample(S)), value)

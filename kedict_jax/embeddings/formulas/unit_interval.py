"""The kernels of the unit cube under laws other than boxes, which must lie inside it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from kedict_jax.core.errors import NoClosedForm
from kedict_jax.embeddings.factors import has_charted_factors, map_factors
from kedict_jax.embeddings.refusals import no_closed_form, refusal
from kedict_jax.embeddings.registry import RULE, listed_as, register_means
from kedict_jax.embeddings.rules.line import chart_of, mean_by_rule, pair_by_rule
from kedict_jax.embeddings.windows import corners_of
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.periodic import UnanchoredSobolev, Walsh
from kedict_jax.kernels.uniformity import Discrepancy
from kedict_jax.measures.base import Measure, elementwise
from kedict_jax.measures.beta import Beta
from kedict_jax.measures.boxes import Box
from kedict_jax.measures.truncated import TruncatedGaussian
from kedict_jax.runtime.conditions import require
from kedict_jax.runtime.precision import working_type
from kedict_jax.sums.adaptive import tolerance
from kedict_jax.sums.batches import map_in_chunks, map_points


class _Tuning(NamedTuple):
    """Of the sums over binary cells."""

    whole_levels: int = 14  # of the binary digits; below them, only the cells near a corner count
    near_cells: int = 64  # on each side of a corner; the terms of farther ones fall regularly
    slack: int = 100  # an estimated error is cautious, and may exceed its goal by this factor
    chunk: int = 2048  # values of a `cdf_at`, which may be a quadrature


_TUNING = _Tuning()

_TOO_ROUGH = "The law is too concentrated for a decay alpha so near 1."


def _inside(value: Array, k: Kernel, P: Measure) -> Array:
    """`value`, if the law P on the line lies in [0, 1]."""
    chart, dtype = chart_of(P), working_type()
    ends = jax.lax.stop_gradient(chart.point(jnp.array(chart.ends, dtype)))
    holds = jnp.all(abs(ends - 0.5) <= 0.5 + 4 * float(jnp.finfo(dtype).eps))
    message = (
        f"{type(k).__name__} is a kernel on [0, 1], and {type(P).__name__} must have all its mass "
        "there."
    )
    return require(holds, value, NoClosedForm, message)


def _product(
    k: Kernel, factor: Callable[..., Array], measures: Sequence[Measure], *rows: Array
) -> Array:
    """Π_i factor(the kernel, the laws and the `rows` of coordinate i)."""
    if not all(map(has_charted_factors, measures)) or all(isinstance(P, Box) for P in measures):
        return NotImplemented
    weights = jnp.broadcast_to(vars(k).get("weights", 1.0), measures[0].event_size)

    def at(laws: Sequence[Measure], weight: Array, *rest: Array) -> Array:
        own = k if isinstance(k, Discrepancy) else k.replace(weights=weight)
        domain = functools.reduce(
            lambda one, P: _inside(one, k, P), laws, jnp.ones((), weight.dtype)
        )
        return domain * factor(own, *laws, *rest)

    return jnp.prod(map_factors(at, measures, weights.astype(working_type()), *rows), axis=0)


def _method(law: type[Measure]) -> str | None:
    return RULE if issubclass(law, Beta | TruncatedGaussian) else None


@listed_as(_method)
def rule_mean(k: UnanchoredSobolev | Discrepancy, P: Measure, points: Array) -> Array:
    """K_P(x) = Π_i K_P(x_i), each by the adaptive rule."""
    return _product(k, mean_by_rule, [P], points.T[:, :, None])


@listed_as(_method)
def rule_pair(k: UnanchoredSobolev | Discrepancy, P: Measure, Q: Measure) -> Array:
    """K_PQ = Π_i K_PQ of coordinate i, each by the adaptive rule."""
    return _product(k, pair_by_rule, [P, Q])


register_means(UnanchoredSobolev, (Measure,), rule_mean, rule_pair)
register_means(Discrepancy, (Measure,), rule_mean, rule_pair)


def _cdf(k: Walsh, P: Measure, x: Array) -> Array:
    try:
        return map_in_chunks(elementwise(P.cdf_at), x.ravel(), _TUNING.chunk).reshape(x.shape)
    except NotImplementedError:
        raise no_closed_form(k, P, reason="Walsh needs the law's `cdf_at`.") from None


def _cell_widths(dtype: DTypeLike) -> np.ndarray:
    """Of the levels 1, 2, ..., as far as the cells near 1 have distinct ends."""
    return (0.5 ** np.arange(1, jnp.finfo(dtype).nmant + 1)).astype(dtype)


def _walsh_value(k: Walsh, shared: Array, doubt: Array, *measures: Measure) -> Array:
    """From the probability of sharing j digits, which is taken to halve past the last j."""
    q = k.level_ratio
    weights = q ** jnp.arange(len(shared), dtype=q.dtype)
    total = jnp.sum(weights * shared) + weights[-1] * shared[-1] * q / (2 - q)
    doubt += weights[-1] * abs(shared[-1] - shared[-2] / 2) * q
    message = refusal(k, *measures, reason=_TOO_ROUGH)
    total = require(doubt <= _TUNING.slack * tolerance(q.dtype), total, NoClosedForm, message)
    return math.prod(P.mass for P in measures) * (1 + k.weights * ((2 - q) * total - 1))


def _walsh_line_mean(k: Walsh, P: Measure, x: Array) -> Array:
    def at_point(t: Array) -> Array:
        widths = _cell_widths(t.dtype)
        starts = jnp.minimum(jnp.floor(t / widths) * widths, 1 - widths)
        below, above = _cdf(k, P, jnp.stack([starts, starts + widths]))
        return _walsh_value(k, above - below, 0 * t, P) + 0 * t  # a NaN in x is kept

    return map_points(at_point, k.features(x))


def _walsh_line_pair(k: Walsh, P: Measure, Q: Measure) -> Array:
    """S_j = S_(j−1) / 2 + Σ ΔP ΔQ / 2, where Δ is the difference between the halves of a cell.

    Away from the corners these terms fall by 8 from one level to the next.
    """
    laws, dtype = [P] if P is Q else [P, Q], k.alpha.dtype
    grid = jnp.linspace(0, 1, 2**_TUNING.whole_levels + 1, dtype=dtype)
    widths = _cell_widths(dtype)[
        _TUNING.whole_levels - 3 : -1, None
    ]  # of the cells that are halved
    places = jnp.concatenate([corners_of(law, dtype)[1:] for law in laws])
    cells = jnp.floor(jax.lax.stop_gradient(places)[None] / widths)[:, :, None]
    cells += np.arange(-_TUNING.near_cells, _TUNING.near_cells, dtype=dtype)[None, None]
    cells = jnp.sort(jnp.clip(cells.reshape(len(widths), -1), 0, 1 / widths - 1), axis=1)
    is_new = jnp.diff(cells, axis=1, prepend=-1) > 0
    edges = jnp.stack([cells, cells + 0.5, cells + 1]) * widths[None]
    values = [_cdf(k, law, jnp.append(grid, edges)) for law in laws]

    def details(left: slice, middle: slice, right: slice) -> Array:
        gaps = [(v[middle] - v[left]) - (v[right] - v[middle]) for v in values]
        return gaps[0] * gaps[-1] / 2

    def whole(step: int) -> Array:
        size = len(grid)
        spans = (0, size - 1), (step, size), (2 * step, size)
        return details(*(slice(start, stop, 2 * step) for start, stop in spans)).sum()

    coarse = jnp.stack([whole(2**j) for j in reversed(range(_TUNING.whole_levels))])
    spans = (slice(len(grid) + i * cells.size, len(grid) + (i + 1) * cells.size) for i in range(3))
    near = jnp.where(is_new, details(*spans).reshape(cells.shape), 0).sum(axis=1)
    before, far = coarse[-2:] - near[:2]
    fine = near[2:] + far * (0.125 ** np.arange(1, len(near) - 1)).astype(dtype)
    terms = jnp.append(coarse, fine)
    shared = jax.lax.scan(lambda s, term: (s / 2 + term,) * 2, jnp.ones((), dtype), terms)[1]
    return _walsh_value(
        k, shared, abs(far - before / 8) * k.level_ratio**_TUNING.whole_levels, P, Q
    )


@listed_as(_method)
def walsh_mean(k: Walsh, P: Measure, points: Array) -> Array:
    """K_P(x) = Π_i (1 + γ_i ((2 − q) Σ_j q^(j−1) P(x_i's cell of level j) − 1))."""
    return _product(k, _walsh_line_mean, [P], points.T)


@listed_as(_method)
def walsh_pair(k: Walsh, P: Measure, Q: Measure) -> Array:
    """K_PQ = Π_i (1 + γ_i ((2 − q) Σ_j q^(j−1) S_j − 1)), with S_j = Σ P(c) Q(c) over cells c."""
    return _product(k, _walsh_line_pair, [P, Q])


register_means(Walsh, (Measure,), walsh_mean, walsh_pair)

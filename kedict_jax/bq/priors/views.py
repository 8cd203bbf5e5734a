"""Coordinates in which a default kernel may see the integrand.

On a box, the plain coordinates suit a smooth integrand. Normal scores Φ⁻¹(F(x)) stretch the ends of
any measure out to infinity, where a singular end or a heavy tail becomes smooth growth.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.bq.priors.product_kernels import EXP_QUAD, FACTORS, Factor
from kedict_jax.core.arrays import as_point_set
from kedict_jax.core.compiled import compiled
from kedict_jax.core.errors import NoClosedForm
from kedict_jax.core.pytree import owners
from kedict_jax.embeddings.means import double_mean
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.growth import GrowingVariance
from kedict_jax.kernels.warped import Warped
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Box
from kedict_jax.measures.gaussian import NormalFamily
from kedict_jax.measures.numerical import discretize
from kedict_jax.measures.pushforward import Pushforward
from kedict_jax.runtime.functions import as_callable
from kedict_jax.runtime.padding import CUBIC, padded
from kedict_jax.runtime.precision import float_type, hosted
from kedict_jax.runtime.staging import detached, magnitude, namespace, to_host
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.trees import Packed
from kedict_jax.runtime.types import Flag, Num
from kedict_jax.special.order_statistics import mean_absolute_deviation
from kedict_jax.transforms import FURTHEST_SCORE, NormalScores, inverses

# Up to this dimension nodes are dense enough to resolve ends and tails.
LOW_DIMENSION = 3
# With fewer nodes, their held-out errors cannot tell priors apart.
ENOUGH_NODES = 16

_CUBE_SPREAD, _NORMAL_SPREAD = 0.25, 0.8  # mean absolute deviations
_MOST_WITHOUT_SCORES = 0.1  # the share of nodes that may lie at the ends of the support or beyond

Warp = Callable[..., Array]


class View(NamedTuple):
    """The nodes in some coordinates, those that have any, and the measure's spread there.

    If `is_normal` the measure is a standard normal, and the prior's variance may grow in its tails.
    """

    points: Num
    used: Num
    spread: Num
    is_normal: Flag


class Views(NamedTuple):
    """The views to try with these `factors`, and a way to the kernel of each in the user's x.

    If they are `standard`, each measure is uniform on the cube or normal. Otherwise the dictionary
    must supply the embeddings, and `is_usable` says whether it can.
    """

    each: tuple[View, ...]
    kernels: tuple[Callable[[Factor, Num, Num], Kernel], ...]
    factors: tuple[Factor, ...] = FACTORS
    standard: bool = True
    is_usable: Callable[[Factor], bool] = lambda factor: True


@padded(
    CUBIC, "x", result="x", least=CUBIC
)  # the size of `measure_spread`, whose program it shares
@compiled
def _warped(warp: Warp, x: Num) -> Array:
    return jax.vmap(warp)(x)


def warp_points(warp: Warp, x: Num) -> Num:
    """The warp of each point, as an (n, d) array."""
    return to_host(_warped(as_callable(warp, "warp"), as_point_set(to_host(x), "x")), np.inf)


def measure_spread(P: Measure, x: Num, warp: Warp | None = None) -> Num:
    """The spread of P after the warp, or that of the nodes if P cannot be discretised."""
    P, x, warp = detached((P, x, warp))
    points: Num
    try:
        rule = discretize(P, CUBIC)
        points, weights = rule.points, rule.weights
    except (NotImplementedError, ValueError):
        points, weights = x, None
    points, weights = to_host((points if warp is None else warp_points(warp, points), weights))
    return mean_absolute_deviation(as_point_set(points, "x"), weights).astype(float_type((P, x)))


def views_of(P: Measure, x: Num) -> Views:
    x = as_point_set(x, "x")
    if isinstance(P, Box):
        plain = _on_cube(P, x)
        if x.shape[1] > LOW_DIMENSION or len(x) < ENOUGH_NODES or not (ends := _in_scores(P, x)):
            return plain
        return Views(plain.each + ends.each, plain.kernels + ends.kernels)
    return _in_scores(P, x) or _as_given(P, x)


def _on_cube(P: Box, x: Num) -> Views:
    lower, upper = (end.reshape(1, -1).astype(x.dtype) for end in to_host((P.lower, P.upper)))
    view = View(
        (x - lower) / (upper - lower),
        np.ones(len(x), bool),
        np.full(x.shape[1], _CUBE_SPREAD, x.dtype),
        np.False_,
    )
    widths = detached(upper - lower)[0]

    def kernel(factor: Factor, lengths: Num, _: object) -> Kernel:
        return factor.kernel((lengths * widths).astype(lengths.dtype))

    return Views((view,), (kernel,))


def _in_scores(P: Measure, x: Num) -> Views | None:
    try:
        scores = warp_points(NormalScores(P), x.astype(jax.dtypes.canonicalize_dtype(x.dtype)))
    except NotImplementedError:  # it has no distribution function
        return None
    used = (magnitude(scores) != FURTHEST_SCORE).all(axis=1)
    if scores.shape != x.shape or (not is_traced(used) and (~used).mean() > _MOST_WITHOUT_SCORES):
        return None
    points = namespace(scores).where(used[:, None], scores, 0).astype(x.dtype)
    view = View(points, used, np.full(x.shape[1], _NORMAL_SPREAD, x.dtype), np.True_)

    def kernel(factor: Factor, lengths: Num, growth: Num) -> Kernel:
        return Warped(GrowingVariance(factor.kernel(lengths), growth), NormalScores(P))

    return Views((view,), (kernel,))


def _has_closed_form(k: Kernel, P: Measure) -> bool:
    pair = Packed(hosted(detached((k, P)), float_type((k, P))))
    try:
        jax.eval_shape(lambda pair: double_mean(*pair.unpack()), pair)
    except NotImplementedError:
        return False
    return True


def _as_given(P: Measure, x: Num) -> Views:
    """The user's coordinates, or those before a pushforward, if ExpQuad has a closed form there."""
    is_correlated = any(
        isinstance(node, NormalFamily) and node.cov is not None and node.cov.shape[-1] > 1
        for _, node in owners(P)
    )
    for warp in (None, jnp.log, *(inverses(P.transform) if isinstance(P, Pushforward) else ())):
        for size in (P.event_size, 1):  # a sphere takes one lengthscale
            views = _warped_view(P, x, warp, size, (EXP_QUAD,) if is_correlated else FACTORS)
            if views is not None:
                return views
    raise NoClosedForm(
        f"No default kernel has a closed form under {type(P).__name__}. Give a kernel, use "
        "bq.expectation with a sample, or replace the measure by discretize(P, n)."
    )


def _warped_view(
    P: Measure, x: Num, warp: Warp | None, size: int, factors: tuple[Factor, ...]
) -> Views | None:
    given = x.astype(jax.dtypes.canonicalize_dtype(x.dtype))

    def kernel(factor: Factor, lengths: Num, _: object) -> Kernel:
        k = factor.kernel(lengths if size == P.event_size else lengths[0])
        return k if warp is None else Warped(k, warp)

    def is_usable(factor: Factor) -> bool:
        return _has_closed_form(kernel(factor, np.ones(size, float_type((P, given))), None), P)

    if not is_usable(EXP_QUAD):
        return None
    spread = measure_spread(P, given, warp).astype(x.dtype)
    view = View(
        x if warp is None else warp_points(warp, given).astype(x.dtype),
        np.ones(len(x), bool),
        spread if size == P.event_size else spread.mean(keepdims=True),
        np.False_,
    )
    return Views((view,), (kernel,), factors, False, is_usable)

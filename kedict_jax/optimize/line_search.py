"""A step length that meets the weak Wolfe conditions, by bracketing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kedict_jax.optimize.objective import Point, dot
from kedict_jax.runtime.staging import magnitude, namespace, select, while_loop
from kedict_jax.runtime.types import Index, Num


@dataclass(frozen=True)
class Wolfe:
    """The constants of the search."""

    # Those of a quasi-Newton method: Nocedal and Wright, Numerical Optimization, §3.1.
    decrease: float = 1e-4
    curvature: float = 0.9
    growth: float = 4.0  # of a step that is too short, before any is too long
    # The bracket shrinks at least by half, and a parabola is not trusted close to its short end.
    least_shrink: float = 0.5
    most_shrink: float = 0.1
    max_trials: int = 30  # enough for a first step that is wrong by a factor of 1e9


_WOLFE = Wolfe()


class Bracket(NamedTuple):
    """A `short` step that lowers the loss, at `point`, and a `long` one that does not."""

    point: Point
    short: Num
    long: Num
    long_loss: Num
    trial: Num
    trials: Index
    done: Num


def rounding_of(point: Point) -> Num:
    """Changes of the loss below this mean nothing."""
    eps = max(float(np.finfo(part.dtype).eps) for part in (point.loss, point.position))
    return 4 * eps * magnitude(point.loss)


def line_search(evaluate: Callable[[Num], Point], start: Point, direction: Num) -> Point:
    """A lower point along a descent `direction`, first tried at length 1; or `start`, if none."""
    dtype, xp = start.position.dtype, namespace(start.loss, direction)
    first_slope, rounding = dot(start.gradient, direction), rounding_of(start).astype(dtype)

    def rise(point: Point) -> Num:
        return (point.loss - start.loss).astype(dtype)

    def narrow(old: Bracket) -> Bracket:
        point = evaluate(start.position + old.trial * direction)
        slope = dot(point.gradient, direction)
        # Where rounding hides the decrease, the slope tells whether a parabola would show one.
        hidden = (rise(point) <= rounding) & (slope <= -_WOLFE.curvature * first_slope)
        lower = point.is_finite & (
            (rise(point) <= _WOLFE.decrease * old.trial * first_slope) | hidden
        )
        lower &= rise(point) <= rise(old.point) + rounding  # or it has stepped over a valley
        new = select(
            lower,
            old._replace(point=point, short=old.trial),
            old._replace(long=old.trial, long_loss=rise(point)),
        )
        width = new.long - new.short
        done = (lower & (slope >= _WOLFE.curvature * first_slope)) | (
            -first_slope * width <= rounding
        )
        # The minimum of the parabola through the short end, its slope and the long end.
        drop = -dot(new.point.gradient, direction) * width
        share = drop / (2 * (new.long_loss - rise(new.point) + drop))
        share = xp.minimum(
            select(share > _WOLFE.most_shrink, share, dtype.type(_WOLFE.most_shrink)),
            _WOLFE.least_shrink,
        )
        trial = select(width < np.inf, new.short + share * width, _WOLFE.growth * new.short)
        return new._replace(trial=trial, trials=old.trials + 1, done=done)

    def goes_on(bracket: Bracket) -> Num:
        return ~bracket.done & (bracket.trials < _WOLFE.max_trials)

    zero, one, infinity = np.array([0, 1, np.inf], dtype)
    first = Bracket(start, zero, infinity, infinity, one, np.int32(0), ~(first_slope < 0))
    return while_loop(goes_on, narrow, first).point

"""A step length that meets the weak Wolfe conditions, by bracketing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kedict_jax.optimize.objective import Point, dot
from kedict_jax.runtime.staging import namespace, select, while_loop

# The usual constants of a quasi-Newton method: Nocedal and Wright, Numerical Optimization, §3.1.
_DECREASE, _CURVATURE = 1e-4, 0.9
_GROWTH, _LEAST_SHRINK, _MOST_SHRINK = 4.0, 0.5, 0.1
_MAX_TRIALS = 30


class Bracket(NamedTuple):
    """A `short` step that lowers the loss, at `point`, and a `long` one that does not."""

    point: Point
    short: Any
    long: Any
    long_loss: Any
    trial: Any
    trials: Any
    done: Any


def rounding_of(point: Point) -> Any:
    """Changes of the loss below this mean nothing."""
    eps = max(float(np.finfo(part.dtype).eps) for part in (point.loss, point.position))
    return 4 * eps * abs(point.loss)


def line_search(evaluate: Callable[[Any], Point], start: Point, direction: Any) -> Point:
    """A lower point along a descent `direction`, first tried at length 1; or `start`, if none."""
    dtype, xp = start.position.dtype, namespace(start.loss, direction)
    first_slope, rounding = dot(start.gradient, direction), rounding_of(start).astype(dtype)

    def rise(point: Point) -> Any:
        return (point.loss - start.loss).astype(dtype)

    def narrow(old: Bracket) -> Bracket:
        point = evaluate(start.position + old.trial * direction)
        slope = dot(point.gradient, direction)
        # Where rounding hides the decrease, the slope tells whether a parabola would show one.
        hidden = (rise(point) <= rounding) & (slope <= -_CURVATURE * first_slope)
        lower = point.is_finite & ((rise(point) <= _DECREASE * old.trial * first_slope) | hidden)
        lower &= rise(point) <= rise(old.point) + rounding  # or it has stepped over a valley
        new = select(
            lower,
            old._replace(point=point, short=old.trial),
            old._replace(long=old.trial, long_loss=rise(point)),
        )
        width = new.long - new.short
        done = (lower & (slope >= _CURVATURE * first_slope)) | (-first_slope * width <= rounding)
        # The minimum of the parabola through the short end, its slope and the long end.
        drop = -dot(new.point.gradient, direction) * width
        share = drop / (2 * (new.long_loss - rise(new.point) + drop))
        share = xp.minimum(
            select(share > _MOST_SHRINK, share, dtype.type(_MOST_SHRINK)), _LEAST_SHRINK
        )
        trial = select(width < np.inf, new.short + share * width, _GROWTH * new.short)
        return new._replace(trial=trial, trials=old.trials + 1, done=done)

    zero, one, infinity = np.array([0, 1, np.inf], dtype)
    first = Bracket(start, zero, infinity, infinity, one, np.int32(0), ~(first_slope < 0))
    return while_loop(lambda b: ~b.done & (b.trials < _MAX_TRIALS), narrow, first).point

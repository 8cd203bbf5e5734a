"""How often the signs of a wild bootstrap flip."""

import numbers
from typing import Any

import numpy as np

from kedict_jax.core.arrays import as_point_set
from kedict_jax.gof.result import LEVEL
from kedict_jax.runtime.staging import namespace, to_host
from kedict_jax.runtime.tracing import is_traced

_LOST_VARIANCE = 0.1  # the share of a mean's variance that flips within a correlated run may hide


def chosen_flip_probability(setting: Any, points: Any) -> Any:
    """The probability as given, or for "auto" from the chain: one that can reject, or NaN."""
    setting = setting.item() if getattr(setting, "shape", None) == () else setting
    count = len(points)
    # A sequence with no flip repeats the statistic, so their share is a floor to the p-value.
    least = 1 - LEVEL ** (1 / (count - 1)) if count > 1 else 1.0
    if least > 0.5:
        raise ValueError(f"ksd_test needs 6 points to be able to reject at 5%, got {count}")
    if not (isinstance(setting, str) and setting == "auto"):
        if not isinstance(setting, numbers.Real) or not 0 < float(setting) <= 0.5:
            raise ValueError(f"flip_probability must be in (0, 0.5] or 'auto', got {setting!r}")
        if float(setting) < least:
            raise ValueError(
                f"with flip_probability={setting} and {count} points, over 5% of the replicates "
                f"have no flip, so the test could never reject: it must be above {least:.2g}. "
                "If the chain needs a lower one, run it for longer"
            )
        return float(setting)
    time = correlation_time(as_point_set(to_host(points, np.inf), "data"))
    xp = namespace(time)
    # Signs that flip with chance q hide about q (τ − 1/τ) of the variance of an AR(1) chain's mean.
    chance = _LOST_VARIANCE / xp.maximum(time - 1 / time, 2 * _LOST_VARIANCE)
    if is_traced(chance):
        return xp.where(chance < least, np.nan, chance)
    if chance < least:
        raise ValueError(
            f"the chain is too short for the test ever to reject: {count} points, with a "
            f"correlation time of {time:.3g}. It needs some 30 such times, and more for power"
        )
    return float(chance)


def correlation_time(points: Any) -> Any:
    """The longest integrated autocorrelation time of a column, by Geyer's initial sequence.

    Distances from the mean count too, since they stay correlated in a chain that alternates sides.
    """
    xp, count = namespace(points), len(points)
    offsets = points - points[:1]  # exactly zero in a constant column
    offsets = offsets - offsets.mean(axis=0, keepdims=True)
    sizes = abs(offsets).max(axis=0, keepdims=True)
    offsets = offsets / xp.where(sizes > 0, sizes, 1)
    series = xp.hstack([offsets, abs(offsets) - abs(offsets).mean(axis=0, keepdims=True)])
    power = abs(xp.fft.rfft(series, 2 * count, axis=0)) ** 2
    covariances = xp.fft.irfft(power, axis=0)[: count - count % 2]
    pairs = covariances[::2] + covariances[1::2]
    initial = xp.where(xp.cumsum(pairs <= 0, axis=0) == 0, pairs, 0).sum(axis=0)
    times = 2 * initial / xp.where(covariances[0] > 0, covariances[0], 1) - 1
    return xp.maximum(times.max(), 1)

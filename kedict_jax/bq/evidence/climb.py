"""Climbing to a mode of a log density from its values alone, and the Gaussian that fits there.

The coordinates are such that the prior has a spread of about 1.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kedict_jax.bq.evidence.tuning import TUNING

LogDensity = Callable[[np.ndarray], np.ndarray]


class Mode(NamedTuple):
    """A Gaussian with the covariance root @ rootᵀ, where the log density is `height`."""

    centre: np.ndarray
    root: np.ndarray
    height: float
    converged: bool = False

    def whiten(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, (points - self.centre).T).T

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.root)[1])


def stencil_size(dim: int) -> int:
    return dim * (dim + 3) // 2


def _along_axis(rise: LogDensity, step: np.ndarray, noise: float) -> tuple[float, float, float]:
    """A multiple of the step that crosses no cliff, and the slope and second derivative per step.

    A cliff is a fall out of all proportion to the other side's change, be it finite or not.
    """
    length = 1.0
    for _ in range(TUNING.trials):
        ahead, behind = rise(np.outer([length, -length], step))
        low, high = sorted([ahead, behind])
        if high > -TUNING.cliff * noise:
            if low > -TUNING.cliff * max(abs(high), noise):
                return length, (ahead - behind) / (2 * length), (ahead + behind) / length**2
            length *= 1 if ahead > behind else -1
            (half,) = rise(length / 2 * step[None])
            if half > -TUNING.cliff * max(abs(high), noise):
                return length, (4 * half - high) / length, 4 * (high - 2 * half) / length**2
        length /= 4
    return 0.0, 0.0, -1.0


def _quadratic_model(density: LogDensity, mode: Mode, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the negative Hessian in whitened coordinates, by differences."""

    def rise(steps: np.ndarray) -> np.ndarray:
        return density(mode.centre + steps @ mode.root.T) - mode.height

    dim, rounding = len(mode.centre), 100 * eps * abs(mode.height)
    radius, noise = max(TUNING.stencil_radius, rounding**0.5), max(rounding, 1)
    axes = radius * np.eye(dim)
    lengths, slopes, bends = np.array([_along_axis(rise, axis, noise) for axis in axes]).T
    hessian = np.diag(bends)
    if dim > 1:
        # Midway between two points of a convex support lies a third.
        halves, (i, j) = lengths / 2, np.triu_indices(dim, 1)
        singles = slopes * halves + bends * halves**2 / 2
        mixed = rise(halves[i, None] * axes[i] + halves[j, None] * axes[j]) - singles[i] - singles[j]
        sizes, areas = abs(singles) + abs(bends) * halves**2 + noise, halves[i] * halves[j]
        is_sound = (abs(mixed) < TUNING.cliff * (sizes[i] + sizes[j])) & (areas != 0)
        hessian[i, j] = hessian[j, i] = np.divide(mixed, areas, 0 * areas, where=is_sound)
    return slopes / radius, -hessian / radius**2


def _line_search(density: LogDensity, mode: Mode, step: np.ndarray, gain: float, share: float) -> Mode:
    """The best point along a step that should yield `gain`.

    It stops once neither neighbour is lower than the best by more than this `share` of the rise.
    """
    seen, length = {0.0: mode.height}, 1.0
    for _ in range(2 * TUNING.trials):
        (seen[length],) = density((mode.centre + length * step)[None])
        lengths = sorted(seen)
        place = max(range(len(lengths)), key=lambda i: seen[lengths[i]])
        best, rise = lengths[place], seen[lengths[place]] - mode.height
        if len(seen) == 2 and abs(rise - gain) < 0.15 * gain:
            break
        if place == 0:
            length = lengths[1] / 4
            if length * gain < 0.01:
                break
        elif place == len(lengths) - 1:
            length = 3 * best
        else:
            before, after = best - lengths[place - 1], lengths[place + 1] - best
            up, down = (seen[best] - seen[lengths[place + side]] for side in (-1, 1))
            # What a concave function could still gain on each side.
            ahead = up / before * after
            if down < TUNING.cliff * up:
                shift = (up * after**2 - down * before**2) / (2 * (up * after + down * before))
                left = shift**2 * (up / before + down / after) / (before + after)
                if left < max(0.02 * rise, 0.05):
                    break
                length = best + shift
            elif ahead < max(share * rise, TUNING.settled_gain):
                break
            else:
                length = best + after / 2
    return mode._replace(centre=mode.centre + best * step, height=seen[best])


def _newton_step(density: LogDensity, mode: Mode, anchor: np.ndarray, eps: float) -> tuple[Mode, float]:
    """The new mode, and the gain that the quadratic model foresaw."""
    gradient, curvature = _quadratic_model(density, mode, eps)
    values, vectors = np.linalg.eigh(curvature)
    # Where the density curves the wrong way, the size of its curvature still sets a scale.
    left, stds, _ = np.linalg.svd(mode.root @ vectors / np.sqrt(np.maximum(abs(values), 1e-3)))
    root = left * np.minimum(stds, TUNING.widest_std)
    change = np.linalg.solve(mode.root, root)
    slope = change.T @ gradient
    gain = slope @ slope / 2
    moved = _line_search(density, mode, root @ slope, gain, 0)
    if mode.height + gain - moved.height > TUNING.settled_gain * len(slope):
        # A wall may bar the way to the model's top. From well inside, it does so only near the top.
        inside = Mode(anchor, root, density(anchor[None])[0])
        if inside.height > -np.inf:
            step = mode.centre + root @ slope - anchor
            other = _line_search(density, inside, step, abs(mode.height + gain - inside.height), 0)
            moved = max(moved, other, key=lambda each: each.height)
    is_resolved = abs(np.log(np.linalg.svd(change)[1])).max() < np.log(3)
    is_settled = moved.height - mode.height < TUNING.settled_gain * len(slope)
    return Mode(moved.centre, root, moved.height, bool(is_resolved and is_settled)), gain


def _gradient(density: LogDensity, mode: Mode, stride: float, eps: float) -> np.ndarray:
    """In whitened coordinates, by forward differences, or backward ones at a cliff."""
    radius = np.clip(3 * (eps * abs(mode.height)) ** 0.5, 1e-6 * stride, (1e3 * eps) ** 0.5 * stride)
    radii = np.maximum(radius, 300 * eps / np.linalg.norm(mode.root, axis=0))
    steps = (mode.root * radii).T
    rises = density(mode.centre + steps) - mode.height
    typical = np.quantile(abs(rises), 0.5, method="lower")
    is_cliff = np.isinf(rises) | (rises < -TUNING.cliff**2 * max(typical, 1))
    if is_cliff.any():
        rises[is_cliff] = mode.height - density(mode.centre - steps[is_cliff])
    return np.where(np.isfinite(rises), rises, 0) / radii


def _leave_steep_slopes(density: LogDensity, mode: Mode, may_spend: Callable[[int], bool], eps: float) -> Mode:
    """Steepest ascent while the slope collapses, as that of an exponential does."""
    sizes = [np.inf] * 3
    while may_spend(2 * stencil_size(len(mode.centre)) + 4 * TUNING.trials):
        slope = _gradient(density, mode, 1.0, eps)
        if not TUNING.steep < (size := math.hypot(*slope)) < sizes[-3] / 1e3:
            break
        mode = _line_search(density, mode, mode.root @ slope / size, size / 2, 0.1)
        sizes.append(size)
    return mode


def _quasi_newton(density: LogDensity, mode: Mode, stride: float, may_spend: Callable[[int], bool], eps: float) -> Mode:
    """BFGS steps, which cost d values each and so follow a slope that is far from quadratic."""
    dim, last, stalls = len(mode.centre), None, 0
    while may_spend(dim + TUNING.trials + stencil_size(dim)) and stalls < 2:
        slope = _gradient(density, mode, stride, eps)
        if last is not None:
            step, change = last[0], last[1] - slope
            if (bend := step @ change) > 0:
                # The square root of the update, after any widening that the step calls for.
                scale = max(step @ step / bend, 1) ** 0.5
                update = scale * np.eye(dim) + np.outer(step, step / (bend * (step @ step)) ** 0.5 - scale * change / bend)
                left, stds, _ = np.linalg.svd(mode.root @ update)
                root = left * np.clip(stds, 1e-9 * stds[0], TUNING.widest_std)
                back = np.linalg.solve(mode.root, root)
                slope, stride = back.T @ slope, np.linalg.norm(np.linalg.solve(back, step))
                mode = mode._replace(root=root)
        size = math.hypot(*slope)
        if not size > 0.1:
            break
        length = np.clip(size, stride / 30, 10 * stride)
        moved = _line_search(density, mode, mode.root @ slope * (length / size), size * length / 2, 0.1)
        stalls = stalls + 1 if moved.height - mode.height < TUNING.settled_gain else 0
        if moved.height == mode.height:
            break
        step = mode.whiten(moved.centre)
        mode, last, stride = moved, (step, slope), np.linalg.norm(step)
    return mode


def climb(density: LogDensity, mode: Mode, anchor: np.ndarray, known: list[Mode], may_spend: Callable[[int], bool], eps: float) -> Mode | None:
    """Newton's method, with cheaper steps where its model fails. None if it meets a known mode."""
    mode, is_guess = _leave_steep_slopes(density, mode, may_spend, eps), True
    while not mode.converged and may_spend(stencil_size(len(mode.centre)) + TUNING.trials):
        last, (mode, gain) = mode, _newton_step(density, mode, anchor, eps)
        rise = mode.height - last.height
        if is_guess or not mode.converged:
            if is_guess and gain > 1 and not gain / 2 < rise < 1.2 * gain:
                mode = mode._replace(root=last.root)
            stride = max(math.hypot(*mode.whiten(last.centre)), 1)
            mode = _quasi_newton(density, mode._replace(converged=False), stride, may_spend, eps)
        is_guess = False
        if any(np.linalg.norm(other.whiten(mode.centre)) < TUNING.same_mode for other in known):
            return None
    return mode

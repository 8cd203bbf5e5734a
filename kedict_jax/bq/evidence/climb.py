"""Climbing to a mode of a log density from its values alone, and the Gaussian that fits there.

The coordinates are such that the prior has a spread of about 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

LogDensity = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Climb:
    """Heights are in nats, and widths in the prior's spread."""

    first_std: float = 0.2  # a guess, which the first stencil corrects
    widest_std: float = 1.5  # a posterior is seldom wider than its prior
    radius: float = 1.0  # of the stencil, in stds: it sees the mass, and not a kink at the top
    trials: int = 8  # a step that is quartered so often has shrunk by 1e5
    cliff: float = 100.0  # a fall this many times the change on the other side is a wall
    steep: float = 1e6  # from this slope on, one exponential term may hide all others
    settled_gain: float = 0.25  # for each dimension; the mass lies 0.5 below the top
    same_mode: float = 1.5  # in stds: two Gaussians this close have one top


CLIMB = Climb()


class Mode(NamedTuple):
    """A Gaussian with the covariance root @ rootᵀ, where the log density is `height`."""

    centre: np.ndarray
    root: np.ndarray
    height: float
    converged: bool = False

    def whiten(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, (points - self.centre).T).T

    @property
    def log_mass(self) -> float:
        return self.height + float(np.linalg.slogdet(np.sqrt(2 * np.pi) * self.root)[1])


def stencil_size(dim: int) -> int:
    return dim * (dim + 3) // 2


def _bounded(root: np.ndarray) -> np.ndarray:
    """A root along the principal axes, neither much wider than the prior nor singular."""
    axes, stds, _ = np.linalg.svd(root)
    stds = np.minimum(stds, CLIMB.widest_std)
    return axes * np.maximum(stds, 1e-9 * stds[0])


def _along_axis(rise: LogDensity, step: np.ndarray, noise: float) -> tuple[float, float, float]:
    """A multiple of the step that crosses no cliff, and the slope and second derivative per step.

    A cliff is a fall out of all proportion to the other side's change, be it finite or not.
    """
    length = 1.0
    for _ in range(CLIMB.trials):
        ahead, behind = rise(np.outer([length, -length], step))
        low, high = sorted([ahead, behind])
        if high > -CLIMB.cliff * noise:
            if low > -CLIMB.cliff * max(abs(high), noise):
                return length, (ahead - behind) / (2 * length), (ahead + behind) / length**2
            length *= 1 if ahead > behind else -1
            (half,) = rise(length / 2 * step[None])
            if half > -CLIMB.cliff * max(abs(high), noise):
                return length, (4 * half - high) / length, 4 * (high - 2 * half) / length**2
        length /= 4
    return 0.0, 0.0, -1.0


class Climber(NamedTuple):
    """`may_spend` says whether the budget has room for more values, whose rounding is `eps`."""

    density: LogDensity
    may_spend: Callable[[int], bool]
    eps: float

    def climb(
        self, point: np.ndarray, height: float, anchor: np.ndarray, known: list[Mode]
    ) -> Mode | None:
        """Newton's method, with cheaper steps where its model fails. None at a known mode."""
        mode = self._leave_steep_slopes(Mode(point, CLIMB.first_std * np.eye(len(point)), height))
        is_guess = True
        while not mode.converged and self.may_spend(stencil_size(len(point)) + CLIMB.trials):
            last, (mode, gain) = mode, self._newton_step(mode, anchor)
            if is_guess and gain > 1 and not gain / 2 < mode.height - last.height < 1.2 * gain:
                mode = mode._replace(root=last.root)  # that curvature holds only far from the top
            if is_guess or not mode.converged:
                stride = max(math.hypot(*mode.whiten(last.centre)), 1)
                mode = self._quasi_newton(mode._replace(converged=False), stride)
            is_guess = False
            if any(math.hypot(*other.whiten(mode.centre)) < CLIMB.same_mode for other in known):
                return None
        return mode

    def _line_search(self, mode: Mode, step: np.ndarray, gain: float) -> Mode:
        """The best point along a step that should yield `gain`."""
        seen, length = {0.0: mode.height}, 1.0
        for _ in range(2 * CLIMB.trials):
            (seen[length],) = self.density((mode.centre + length * step)[None])
            lengths = sorted(seen)
            place = int(np.argmax([seen[each] for each in lengths]))
            best, rise = lengths[place], seen[lengths[place]] - mode.height
            if len(seen) == 2 and abs(rise - gain) < 0.15 * gain:  # as foreseen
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
                if down < CLIMB.cliff * up:  # to the top of the parabola through the three
                    shift = (up * after**2 - down * before**2) / (2 * (up * after + down * before))
                    left = shift**2 * (up / before + down / after) / (before + after)
                else:  # halfway to a wall, whose last stretch is not worth many values
                    shift, left = after / 2, up / before * after / 5
                if left < max(0.02 * rise, 0.05):
                    break
                length = best + shift
        return mode._replace(centre=mode.centre + best * step, height=seen[best])

    def _quadratic_model(self, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the negative Hessian in whitened coordinates, by differences."""

        def rise(steps: np.ndarray) -> np.ndarray:
            return self.density(mode.centre + steps @ mode.root.T) - mode.height

        dim, rounding = len(mode.centre), 100 * self.eps * abs(mode.height)
        radius, noise = max(CLIMB.radius, rounding**0.5), max(rounding, 1)
        axes = radius * np.eye(dim)
        lengths, slopes, bends = np.array([_along_axis(rise, axis, noise) for axis in axes]).T
        hessian = np.diag(bends)
        if dim > 1:
            # Midway between two points of a convex support lies a third.
            halves, (i, j) = lengths / 2, np.triu_indices(dim, 1)
            singles = slopes * halves + bends * halves**2 / 2
            corners = rise(halves[i, None] * axes[i] + halves[j, None] * axes[j])
            mixed, areas = corners - singles[i] - singles[j], halves[i] * halves[j]
            sizes = abs(singles) + abs(bends) * halves**2 + noise
            is_sound = (abs(mixed) < CLIMB.cliff * (sizes[i] + sizes[j])) & (areas != 0)
            hessian[i, j] = hessian[j, i] = np.divide(mixed, areas, 0 * areas, where=is_sound)
        return slopes / radius, -hessian / radius**2

    def _newton_step(self, mode: Mode, anchor: np.ndarray) -> tuple[Mode, float]:
        """The new mode, and the gain that the quadratic model foresaw."""
        gradient, curvature = self._quadratic_model(mode)
        values, vectors = np.linalg.eigh(curvature)
        # Where the density curves the wrong way, the size of its curvature still sets a scale.
        root = _bounded(mode.root @ vectors / np.sqrt(np.maximum(abs(values), 1e-3)))
        change = np.linalg.solve(mode.root, root)
        slope = change.T @ gradient
        gain, settled = slope @ slope / 2, CLIMB.settled_gain * len(slope)
        moved = self._line_search(mode, root @ slope, gain)
        if mode.height + gain - moved.height > settled:
            # A wall may bar the way to the model's top. From well inside, it does so only near it.
            inside = Mode(anchor, root, self.density(anchor[None])[0])
            if inside.height > -np.inf:
                step = mode.centre + root @ slope - anchor
                other = self._line_search(inside, step, abs(mode.height + gain - inside.height))
                moved = max(moved, other, key=lambda each: each.height)
        is_resolved = abs(np.log(np.linalg.svd(change)[1])).max() < np.log(3)
        is_settled = moved.height - mode.height < settled
        return Mode(moved.centre, root, moved.height, bool(is_resolved and is_settled)), gain

    def _gradient(self, mode: Mode, stride: float) -> np.ndarray:
        """In whitened coordinates, by forward differences, or backward ones at a cliff."""
        # The steps are short beside the stride, and clear the rounding of values and of nodes.
        clear = 3 * (self.eps * abs(mode.height)) ** 0.5
        radius = np.clip(clear, 1e-6 * stride, (1e3 * self.eps) ** 0.5 * stride)
        radii = np.maximum(radius, 300 * self.eps / np.linalg.norm(mode.root, axis=0))
        steps = (mode.root * radii).T
        rises = self.density(mode.centre + steps) - mode.height
        typical = np.quantile(abs(rises), 0.5, method="lower")
        is_cliff = np.isinf(rises) | (rises < -(CLIMB.cliff**2) * max(typical, 1))
        if is_cliff.any():
            rises[is_cliff] = mode.height - self.density(mode.centre - steps[is_cliff])
        return np.where(np.isfinite(rises), rises, 0) / radii

    def _leave_steep_slopes(self, mode: Mode) -> Mode:
        """Steepest ascent while the slope collapses, as that of an exponential does."""
        sizes = [np.inf] * 3
        while self.may_spend(2 * stencil_size(len(mode.centre)) + 4 * CLIMB.trials):
            slope = self._gradient(mode, 1.0)
            if not CLIMB.steep < (size := math.hypot(*slope)) < sizes[-3] / 1e3:
                break
            mode = self._line_search(mode, mode.root @ slope / size, size / 2)
            sizes.append(size)
        return mode

    def _quasi_newton(self, mode: Mode, stride: float) -> Mode:
        """BFGS steps, which cost d values each and so follow a slope that is far from quadratic."""
        dim, stalls = len(mode.centre), 0
        step = last_slope = np.zeros(dim)
        while self.may_spend(dim + CLIMB.trials + stencil_size(dim)) and stalls < 2:
            slope = self._gradient(mode, stride)
            if (bend := step @ (change := last_slope - slope)) > 0:
                # The square root of the update, after any widening that the step calls for.
                scale = max(step @ step / bend, 1) ** 0.5
                turn = step / (bend**0.5 * stride) - scale * change / bend
                root = _bounded(mode.root @ (scale * np.eye(dim) + np.outer(step, turn)))
                back = np.linalg.solve(mode.root, root)
                slope, stride = back.T @ slope, math.hypot(*np.linalg.solve(back, step))
                mode = mode._replace(root=root)
            if not (size := math.hypot(*slope)) > 0.1:
                break
            length = np.clip(size, stride / 30, 10 * stride)
            moved = self._line_search(mode, mode.root @ slope * (length / size), size * length / 2)
            if not (stride := math.hypot(*(step := mode.whiten(moved.centre)))) > 0:
                break
            stalls = stalls + 1 if moved.height - mode.height < CLIMB.settled_gain else 0
            mode, last_slope = moved, slope
        return mode

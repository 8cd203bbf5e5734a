"""Which part of space a picture shows. A window is a (2, d) array of lower and upper ends."""

from collections.abc import Sequence

import numpy as np

_BULK, _FENCE = 0.6, 6  # a share of a sample, and a reach in widths of that share


def bulk(points: np.ndarray) -> np.ndarray:
    """The window of a sample without its far points, which may be up to 40% of it."""
    ends = []
    for column in np.sort(points, axis=0).T:
        low, high = _densest(column)
        if low == high:  # ties, as among counts
            gaps = abs(column[column != low] - low)
            high = low + (gaps.min() if len(gaps) else 0)
        near = column[abs(column - (low + high) / 2) <= (_FENCE + 0.5) * (high - low)]
        ends.append(near[[0, -1]] if len(column) > 4 else column[[0, -1]])
    return np.transpose(ends)


def _densest(ordered: np.ndarray) -> tuple[float, float]:
    count = int(np.ceil(_BULK * len(ordered)))
    lows, highs = ordered[: len(ordered) - count + 1], ordered[count - 1 :]
    best = np.argmin(highs - lows)
    return lows[best], highs[best]


def union(windows: Sequence[np.ndarray]) -> np.ndarray:
    ends = np.concatenate(windows)
    return np.stack([ends.min(axis=0), ends.max(axis=0)])


def widened(window: np.ndarray, share: float, extra: float | np.ndarray = 0.0) -> np.ndarray:
    """Wider at each end by a share of its width and by `extra`. It is never empty."""
    margin = share * (window[1] - window[0]) + extra
    is_empty = (window[0] == window[1]) & (margin == 0)
    margin = np.where(is_empty, np.where(window[0] == 0, 1, abs(window[0]) / 2), margin)
    return np.stack([window[0] - margin, window[1] + margin])


def contains(window: np.ndarray, points: np.ndarray) -> np.ndarray:
    return ((points >= window[0]) & (points <= window[1])).all(axis=1)


def reaching(window: np.ndarray, points: np.ndarray, reach: float) -> np.ndarray:
    """The window grown to hold the points that lie within `reach` widths of it."""
    return union([window, points[contains(widened(window, reach), points)]])


def line(window: np.ndarray, details: Sequence[np.ndarray] = ()) -> np.ndarray:
    """An (n, 1) grid, which is as fine within each window of `details` as a whole picture."""
    grids = [np.linspace(ends[0, 0], ends[1, 0], 400) for ends in (window, *details)]
    return np.unique(np.concatenate(grids).clip(*window[:, 0]))[:, None]


def plane(window: np.ndarray, size: int = 64) -> np.ndarray:
    """A (size, size, 2) grid."""
    return np.stack(np.meshgrid(*np.linspace(window[0], window[1], size).T), axis=-1)

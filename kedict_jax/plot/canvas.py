"""What all pictures share: the Axes, their labels, and marks for points."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from kedict_jax.core.columns import column_names
from kedict_jax.plot.windows import contains
from kedict_jax.runtime.tracing import is_traced

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh

Style: TypeAlias = Any  # the value of a keyword of matplotlib, whose type depends on its name

_MOST_MARKS = 2000
_INSET = 0.015  # of a mark at the edge, as a share of the picture


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'kd.plot needs matplotlib, which is in the extra `plot`: pip install "kedict_jax[plot]"'
        ) from error
    return pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]


def check_concrete(*values: object) -> None:
    if is_traced(values):
        raise TypeError("kd.plot needs concrete values: call it outside jit, vmap and grad")


def check_dimension(dim: int, name: str) -> None:
    if dim > 2:
        raise ValueError(f"only 1 or 2 dimensions can be drawn, but {name} has {dim}")


def coordinate_names(dim: int, *tables: object, default: str = "x") -> list[str]:
    """The names of the first data frame or series among `tables`."""
    for table in tables:
        names = column_names(table) or (getattr(table, "name", None),)
        if len(names) == dim and all(isinstance(name, str) for name in names):
            return list(map(str, names))
    return [default] if dim == 1 else [f"{default}[{j}]" for j in range(dim)]


def scatter(
    ax: "Axes", window: np.ndarray, points: np.ndarray, label: str, color: str, **style: Style
) -> None:
    """Points, on the line as a rug. One beyond the window becomes an arrowhead at its edge."""
    inside = contains(window, points)
    if points.shape[1] == 1:
        style = {"marker": "|", "markersize": 9, **style}
        height = style.pop("height", 0.03)
        points = np.column_stack([points, np.full(len(points), height)])
        window, place = np.column_stack([window, [0, 1]]), {"transform": ax.get_xaxis_transform()}
    else:
        size = 4 if len(points) < 300 else 2.5
        style, place = {"marker": "o", "markersize": size, "markeredgewidth": 0, **style}, {}
    shared: dict[str, Style] = {"color": color, "linestyle": "", **place}
    if inside.any():
        ax.plot(*_thinned(points[inside]).T, label=label, **shared, **style)
    inset = _INSET * (window[1] - window[0])
    left, label = ~inside, f"{label}: {(~inside).sum():,} off scale"
    sides = *(points < window[0]).T, *(points > window[1]).T
    for marker, side in zip("<v>^", sides, strict=True):
        if (chosen := left & side).any():
            pinned = _thinned(points[chosen]).clip(window[0] + inset, window[1] - inset)
            ax.plot(*pinned.T, marker=marker, markersize=6, label=label, **shared)
            left, label = left & ~side, "_"


def _thinned(points: np.ndarray) -> np.ndarray:
    if len(points) <= _MOST_MARKS:
        return points
    return np.random.default_rng(0).choice(points, _MOST_MARKS, replace=False)


def mark_outliers(ax: "Axes", window: np.ndarray, points: np.ndarray) -> None:
    scatter(ax, window, points, "outliers", "C3", marker="x", markersize=6, markeredgewidth=1.4)


def heat_map(
    ax: "Axes", grid: np.ndarray, values: np.ndarray, label: str, **style: Style
) -> "QuadMesh":
    values = np.ma.masked_invalid(values.reshape(grid.shape[:2]))
    mesh = ax.pcolormesh(grid[..., 0], grid[..., 1], values, shading="gouraud", **style)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    return mesh


def finish(ax: "Axes", window: np.ndarray, names: list[str]) -> "Axes":
    ax.set(xlim=window[:, 0], xlabel=names[0], ylabel=names[1])
    if window.shape[1] == 2:
        ax.set_ylim(*window[:, 1])
    if ax.get_legend_handles_labels()[0]:
        # The box keeps the legend off the marks at the edges, and off the foot of a curve.
        box = (0.02, 0.04, 0.96, 0.92) if window.shape[1] == 2 else (0, 0.5, 1, 0.5)
        look: dict[str, Style] = {"frameon": True, "edgecolor": "none", "framealpha": 0.7}
        ax.legend(bbox_to_anchor=box, fontsize="small", **look)
    return ax

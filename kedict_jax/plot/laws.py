"""A measure as a picture needs it: where it lies, and how dense it is."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
import scipy

from kedict_jax.measures import Empirical, Measure, Mixture, Product
from kedict_jax.measures.discrete import Discrete
from kedict_jax.measures.numerical import discretize
from kedict_jax.plot import canvas, windows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DRAWS = 2**15
_MOST_PARTS, _LEAST_WEIGHT = 8, 0.01  # of the components that each get a place in the window


class Law(NamedTuple):
    """A measure, with (n, d) points and weights of sum 1 that stand for it.

    Its density is exp(log_prob − `log_mass`), or unknown where that is None.
    """

    measure: Measure
    points: np.ndarray
    weights: np.ndarray
    log_mass: float | None

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return _log_prob(self.measure, points) - (self.log_mass or 0.0)

    def quantiles(self, levels: list[float]) -> np.ndarray:
        order = np.argsort(self.points, axis=0)
        places = [np.searchsorted(total, levels) for total in self.weights[order].cumsum(axis=0).T]
        ordered = np.take_along_axis(self.points, order, axis=0)
        return np.take_along_axis(ordered, np.transpose(places).clip(max=len(order) - 1), axis=0)

    def cores(self) -> list[np.ndarray]:
        """Windows that hold its mass but no long tail: one, or one for each component."""
        P = self.measure
        if isinstance(P, Empirical):
            return [windows.bulk(self.points[self.weights > 0])]
        if isinstance(P, Mixture) and len(P.components) <= _MOST_PARTS:
            parts = zip(P.components, np.asarray(P.weights), strict=True)
            laws = [law_of(part) for part, weight in parts if weight >= _LEAST_WEIGHT]
            if found := [core for law in laws if law for core in law.cores()]:
                return found
        ends = self.quantiles([0.0005, 0.05, 0.95, 0.9995])
        return [ends[[0, 3]].clip(*windows.widened(ends[1:3], 0.5))]


def _log_prob(P: Measure, points: np.ndarray) -> np.ndarray:
    values = np.asarray(P.log_prob(points.reshape(-1, *P.event_shape)), float)
    return np.where(np.isnan(values), -np.inf, values)


def is_on_integers(P: Measure) -> bool:
    if isinstance(P, Mixture | Product):
        return all(map(is_on_integers, P.components))
    return isinstance(P, Discrete)


def law_of(P: Measure, around: np.ndarray | None = None) -> Law | None:
    """One that cannot be sampled is normalised on a grid over `around`, or is None without it."""
    if isinstance(P, Empirical):
        points, weights = (np.asarray(part, float) for part in P.atoms())
        return Law(P, points, abs(weights) / (abs(weights).sum() or 1), None)
    try:
        try:
            draws = discretize(P, DRAWS).points
        except NotImplementedError:
            draws = P.sample(jax.random.key(0), DRAWS)
    except NotImplementedError:
        return None if around is None else _on_grid(P, windows.widened(around, 1))
    points = np.asarray(draws, float).reshape(DRAWS, -1)
    try:
        _log_prob(P, points)
    except NotImplementedError:
        log_mass = None
    else:
        log_mass = float(np.log(np.asarray(P.mass, float)))
    return Law(P, points, np.full(DRAWS, 1 / DRAWS), log_mass)


def _on_grid(P: Measure, window: np.ndarray) -> Law:
    if window.shape[1] == 1:
        grid = np.linspace(window[0], window[1], DRAWS)
    else:
        grid = windows.plane(window, 181).reshape(-1, 2)
    log_probs = _log_prob(P, grid)
    total = scipy.special.logsumexp(log_probs)
    if not np.isfinite(total):
        raise ValueError(f"{type(P).__name__} has no finite mass near the points of the picture")
    cell = np.prod(window[1] - window[0]) / len(grid)
    return Law(P, grid, np.exp(log_probs - total), float(total + np.log(cell)))


def density_on_line(law: Law, window: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places and heights: of the density, the probabilities, or else a histogram of draws."""
    if law.log_mass is None:
        counts, edges = np.histogram(law.points[:, 0], 80, tuple(window[:, 0]), weights=law.weights)
        return (edges[1:] + edges[:-1]) / 2, counts / np.diff(edges)
    grid = windows.line(window, [windows.widened(core, 0.1) for core in law.cores()])
    if is_on_integers(law.measure):
        grid = np.unique(grid.round())[:, None]
        grid = grid[windows.contains(window, grid) & np.isfinite(law.log_density(grid))]
    heights = np.exp(law.log_density(grid))
    return grid[:, 0], np.where(np.isfinite(heights), heights, np.nan)


def contours(ax: "Axes", law: Law, window: np.ndarray, label: str, color: str) -> None:
    """The regions of highest density that hold 50% and 95% of the mass, or else some draws."""
    if law.log_mass is None or is_on_integers(law.measure):
        draws = law.points[:500]
        style: dict[str, canvas.Style] = {"marker": "+", "markeredgewidth": 0.7, "markersize": 5}
        draws = draws[windows.contains(window, draws)]
        canvas.scatter(ax, window, draws, f"{label}, draws", color, alpha=0.6, **style)
        return
    grid = windows.plane(windows.widened(windows.union(law.cores()), 0.1), 181)
    heights = np.exp(law.log_density(grid)).reshape(grid.shape[:2])
    levels = np.exp([density_level(law, share) for share in (0.05, 0.5)])
    is_flat = np.isclose(levels[0], levels[1], atol=0)
    levels = levels[:1] / 2 if is_flat else levels
    ax.contour(*grid.transpose(2, 0, 1), heights, levels, colors=color, linewidths=1.3)
    ax.plot([], [], color=color, label=label if is_flat else f"{label}, 50% and 95%")


def density_level(law: Law, share: float) -> float:
    """The log density below which this share of the mass lies."""
    values = law.log_density(law.points)
    order = np.argsort(values)
    return float(values[order][np.searchsorted(law.weights[order].cumsum(), share)])


def backdrop(
    ax: "Axes", law: Law, window: np.ndarray, label: str, color: str, row: int = 0
) -> None:
    """A measure behind another function: on the line it has no scale, and keeps to the bottom."""
    if isinstance(law.measure, Empirical):
        style = {"height": 0.025 + 0.045 * row} if window.shape[1] == 1 else {}
        canvas.scatter(ax, window, law.points[law.weights > 0], label, color, alpha=0.7, **style)
    elif window.shape[1] == 2:
        contours(ax, law, window, label, color)
    else:
        x, heights = density_on_line(law, window)
        heights = 0.2 * heights / (np.nanmax(heights, initial=0) or 1)
        look: dict[str, canvas.Style] = {"color": color, "transform": ax.get_xaxis_transform()}
        if is_on_integers(law.measure):
            ax.vlines(x, 0, heights, label=label, alpha=0.5, linewidth=4 - 2 * row, **look)
        else:
            ax.fill_between(x, heights, label=label, alpha=0.2, linewidth=0, **look)


def make_room(ax: "Axes", values: np.ndarray) -> None:
    """Vertical limits for these values, with room for a `backdrop` below and a legend above."""
    ends = windows.widened(windows.union([values[np.isfinite(values)][:, None]]), 0)[:, 0]
    ax.set_ylim(*(ends + np.ptp(ends) * np.array([-0.32, 0.25])))

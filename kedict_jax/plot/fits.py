"""The picture of a fitted model over its data."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from jax import Array

from kedict_jax.core.foreign import native
from kedict_jax.core.tables import Tabular
from kedict_jax.core.types import ArrayLike
from kedict_jax.estimate.generalized.result import GLMFit
from kedict_jax.measures import Measure, Mixture
from kedict_jax.measures.base import MeasureLike
from kedict_jax.measures.empirical import as_data
from kedict_jax.measures.numerical import checked_measure
from kedict_jax.optimize.fitting import FitResult
from kedict_jax.plot import canvas, laws, regressions, windows
from kedict_jax.runtime.types import Tree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Level = TypeVar("Level", float, np.ndarray)

_LEAST_TAIL = 16 / laws.DRAWS  # what the draws can resolve
_ROUNDING = 1e-3  # of a log density that is flat
_MOST_BINS = 100


def fit(
    estimate: FitResult[Tree] | GLMFit | MeasureLike,
    data: Tabular,
    *,
    ax: "Axes | None" = None,
    conditional: Callable[[Tree, Array], MeasureLike] | None = None,
    build: Callable[[Tree], MeasureLike] | None = None,
    trials: ArrayLike | None = None,
    offset: ArrayLike | None = None,
) -> "Axes":
    """Draw a fitted model over its data, with the outliers marked.

    A distribution is a density over a histogram, or contours over points in the plane. A regression
    is a curve with a band that holds 95% of the responses; with several covariates, the responses
    are drawn against their fitted values.

    Among n rows, an outlier lies in a tail to which the model gives a probability below 0.05 / n.
    Far points are arrowheads at the edge.

    Args:
        estimate: The result of an estimator or of `kd.fit`, or a measure.
        data: The sample; for `regression` and `glm`, the pair `(x, y)`.
        ax: The matplotlib Axes to draw on; by default those of a new figure.
        conditional: The function that `regression` was given.
        build: The function from the model to its measure, if the estimator was given one.
        trials: Those of a binomial `glm`.
        offset: That of a `glm`.

    Returns:
        The Axes.

    Raises:
        TypeError: If the model is no measure, and neither `conditional` nor `build` is given.
        ValueError: If the data do not match the model, a sample has more than 2 dimensions, or a
            response more than 1.
        ImportError: If matplotlib is missing.

    Examples:
        >>> data = [-1.0, -0.4, 0.1, 0.3, 1.2, 900.0]
        >>> ax = plot.fit(estimate.minimum_mmd(measures.Gaussian(0, std=1), data), data)
        >>> ax.get_legend_handles_labels()[1][-1]
        'outliers: 1 off scale'
    """
    canvas.check_concrete(estimate, data)
    if isinstance(estimate, GLMFit):
        ax = regressions.draw(ax, regressions.of_glm(estimate, data, trials, offset))
    elif trials is not None:
        raise ValueError("trials is for a binomial glm only")
    elif offset is not None:
        raise ValueError("offset is for a glm only")
    else:
        if isinstance(estimate, FitResult) and np.ndim(estimate.loss):
            raise ValueError("estimate is a batch from vmap: pick one fit with jax.tree.map")
        model = estimate.model if isinstance(estimate, FitResult) else estimate
        if conditional is not None:
            ax = regressions.draw(ax, regressions.of_conditional(conditional, model, data))
        else:
            ax = _distribution(ax, _measure(model, build), data)
    if not getattr(estimate, "converged", True):
        ax.set_title("not converged")
    return ax


def _measure(model: Tree, build: Callable[[Tree], MeasureLike] | None) -> Measure:
    if build is not None:
        model = checked_measure(build(model), "build(model)")
    if not isinstance(model := native(model, "estimate"), Measure):
        raise TypeError(
            f"the model is a {type(model).__name__} and no measure: pass the fit's conditional= "
            "with the data (x, y), or its build="
        )
    return model


def _distribution(ax: "Axes | None", P: Measure, data: Tabular) -> "Axes":
    canvas.check_dimension(dim := P.event_size, "the model")
    points, weights = (np.asarray(part, float) for part in as_data(data, "data").atoms())
    if points.shape[1] != dim:
        raise ValueError(f"the model has dimension {dim}, but the data have {points.shape[1]}")
    points, weights = points[weights > 0], weights[weights > 0]
    law = laws.law_of(P, windows.bulk(points))
    assert law is not None
    is_outlier = _outliers(law, points)
    held = windows.reaching(windows.union(law.cores()), points[~is_outlier], 0.5)
    if is_outlier.mean() > 0.5:  # a failed fit must not hide its data
        held = windows.union([held, windows.bulk(points)])
    held = windows.reaching(held, points[is_outlier], 2 if dim == 1 else 1)
    window = windows.widened(held, 0.04, 0.5 * laws.is_on_integers(P))

    ax, inliers = canvas.axes_or_new(ax), points[~is_outlier]
    if dim == 1:
        _over_histogram(ax, law, window, points[:, 0], weights, is_outlier)
        inliers = inliers[~windows.contains(window, inliers)]
    canvas.scatter(ax, window, inliers, "data", "0.55")
    if dim == 2:
        laws.contours(ax, law, window, "fit", "C0")
    canvas.mark_outliers(ax, window, points[is_outlier])
    height = "probability" if laws.is_on_integers(P) else "density"
    return canvas.finish(ax, window, [*canvas.coordinate_names(dim, data), height])


def _outliers(law: laws.Law, points: np.ndarray) -> np.ndarray:
    """Outside the region of highest density, or without a density, outside the range of draws."""
    tail = regressions.FALSE_ALARM / len(points)
    if law.log_mass is None:
        window = _in_tail(lambda t: law.quantiles([t, 1 - t]), tail / (2 * points.shape[1]))
        return ~windows.contains(window, points)
    level = _in_tail(lambda t: laws.density_level(law, t), tail)
    return law.log_density(points) < level - _ROUNDING


def _in_tail(threshold: Callable[[float], Level], tail: float) -> Level:
    """Beyond what the draws resolve, a threshold goes on linearly in the log of the tail."""
    if tail >= _LEAST_TAIL:
        return threshold(tail)
    last, before = threshold(_LEAST_TAIL), threshold(10 * _LEAST_TAIL)
    return last + (last - before) * np.log10(_LEAST_TAIL / tail)


def _edges(law: laws.Law, window: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Bins that resolve the narrowest component, and hold whole numbers evenly."""
    (low, high), core = window[:, 0], min(law.cores(), key=np.ptp)[:, 0]
    count = np.sum((x >= core[0]) & (x <= core[1]))
    width = max(np.ptp(core) / (3 * max(count, 8) ** (1 / 3)), (high - low) / _MOST_BINS)
    origin = core[0]
    if laws.is_on_integers(law.measure) or (np.all(x % 1 == 0) and width > 0.5):
        width = max(1, round(width if np.ptp(core) > 40 or law.measure.has_full_support else 1))
        origin = np.ceil(origin) - 0.5
    steps = np.arange(np.floor((low - origin) / width), np.ceil((high - origin) / width) + 1)
    return origin + width * steps


def _over_histogram(
    ax: "Axes",
    law: laws.Law,
    window: np.ndarray,
    x: np.ndarray,
    weights: np.ndarray,
    is_outlier: np.ndarray,
) -> None:
    """The bars are scaled so that the inliers have area 1, as the model has."""
    edges, share = _edges(law, window, x), weights[~is_outlier].sum()
    bars = np.histogram(x, edges, weights=weights)[0] / np.diff(edges)
    bars /= share if share >= 0.5 else 1
    ax.stairs(bars, edges, fill=True, color="0.82", label="data")
    grid, heights = laws.density_on_line(law, window)
    P, style = law.measure, "o" if laws.is_on_integers(law.measure) and len(grid) < 100 else "-"
    ax.plot(grid, heights, style, color="C0", markersize=4, label="fit")
    if isinstance(P, Mixture) and law.log_mass is not None and 1 < len(P.components) <= 8:
        for j, (part, weight) in enumerate(zip(P.components, np.asarray(P.weights), strict=True)):
            curve = weight * np.exp(law._replace(measure=part).log_density(grid[:, None]))
            ax.plot(grid, curve, "--", color="C0", linewidth=0.9, label="_" if j else "components")
    peak = min(np.nanmax(heights, initial=0), 3 * bars.max() or np.inf)  # a density may have a pole
    if style == "o":
        ax.locator_params(axis="x", integer=True)
    ax.set_ylim(0, 1.2 * max(peak, bars.max()) or 1)

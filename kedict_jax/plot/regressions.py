"""The picture of responses against their covariate, or against their fitted values."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from numpy.typing import ArrayLike

from kedict_jax.core.arrays import to_numpy
from kedict_jax.core.constraints import as_finite
from kedict_jax.core.tables import Tabular, check_same_index
from kedict_jax.estimate.generalized.columns import finite_numbers, match_covariates, read_vector
from kedict_jax.estimate.generalized.families import family_named
from kedict_jax.estimate.generalized.result import GLMFit
from kedict_jax.measures.base import MeasureLike
from kedict_jax.measures.numerical import checked_measure
from kedict_jax.plot import canvas, windows
from kedict_jax.runtime.types import Tree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FALSE_ALARM = 0.05  # the chance of any mark in a sample of the model itself
_LEAST_TAIL = 1e-6  # float32 cannot hold a level nearer to 1
_DRAWS = 8192  # for each row, where a law has no quantile function


class Regression(NamedTuple):
    """`curve` maps (m, 1) covariates to the centre and the ends of its band, which may be NaN."""

    x: np.ndarray
    y: np.ndarray
    fitted: np.ndarray
    is_outlier: np.ndarray
    curve: Callable[[np.ndarray], np.ndarray]
    names: list[str]
    centre: str
    ticks: tuple[Hashable, Hashable] | None = None


def _pair(data: object) -> tuple[Tabular, Tabular]:
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(f"the data of a regression are the pair (x, y), got {type(data).__name__}")
    check_same_index(x=data[0], y=data[1])
    return data[0], data[1]


def _tail(rows: int) -> float:
    return max(FALSE_ALARM / rows / 2, _LEAST_TAIL)


def of_conditional(
    conditional: Callable[[Tree, Array], MeasureLike], model: Tree, data: object
) -> Regression:
    given_x, given_y = _pair(data)
    as_finite(given_x, "x"), as_finite(given_y, "y")
    x, y = (
        np.atleast_1d(to_numpy(*pair)).astype(float) for pair in ((given_x, "x"), (given_y, "y"))
    )
    if len(x) != len(y) or y.size != len(y):
        raise ValueError(
            f"y must hold one number for each row of x, got the shapes {x.shape} and {y.shape}"
        )
    tail = _tail(len(y))
    levels = np.array([0.5, 0.025, 0.975, tail, 1 - tail])

    def of_row(covariate: Array) -> Array:
        P = checked_measure(conditional(model, covariate), "conditional(model, x)")
        if P.event_size != 1:
            raise ValueError(f"conditional(model, x) has dimension {P.event_size}, but y has 1")
        u = jnp.asarray(levels, covariate.dtype)
        try:
            return jax.vmap(P.quantile_at)(u[:, None])[:, 0]
        except NotImplementedError:
            draws = P.sample(jax.random.key(0), _DRAWS).ravel()
            return jnp.quantile(draws, u, method="nearest")

    def quantiles(rows: np.ndarray) -> np.ndarray:
        covariates = jnp.asarray(rows.reshape(-1, *x.shape[1:]))
        return np.asarray(jax.lax.map(of_row, covariates, batch_size=200), float).T

    fitted, *_, low, high = quantiles(x)
    x_name, y = canvas.coordinate_names(1, given_x), y.ravel()
    return Regression(
        x.reshape(len(y), -1),
        y,
        fitted,
        ~((y >= np.minimum(low, high)) & (y <= np.maximum(low, high))),
        lambda grid: quantiles(grid)[:3],
        x_name + canvas.coordinate_names(1, given_y, default="y"),
        "median",
    )


class _FrozenLaw(Protocol):
    def ppf(self, q: ArrayLike) -> np.ndarray: ...
    def isf(self, q: ArrayLike) -> np.ndarray: ...


def _response_law(fit: GLMFit, mean: np.ndarray, trials: np.ndarray) -> _FrozenLaw:
    stats, (dispersion,) = scipy.stats, fit.dispersion.values() or (1.0,)
    return {
        "gaussian": lambda: stats.norm(mean, dispersion),
        "logistic": lambda: stats.binom(1, mean),
        "binomial": lambda: stats.binom(trials, mean),
        "poisson": lambda: stats.poisson(mean),
        "gamma": lambda: stats.gamma(dispersion, scale=mean / dispersion),
        "exponential": lambda: stats.expon(scale=mean),
        "beta": lambda: stats.beta(mean * dispersion, (1 - mean) * dispersion),
    }[fit.family]()


def of_glm(fit: GLMFit, data: object, trials: object, offset: object) -> Regression:
    given_x, given_y = _pair(data)
    check_same_index(x=given_x, y=given_y, trials=trials, offset=offset)
    names, x = list(fit.coefficients)[1:], match_covariates(given_x, fit.terms)
    column = read_vector(given_y, "y", len(x))
    limits = None if trials is None else read_vector(trials, "trials", len(x), may_be_scalar=True)
    response = family_named(fit.family, trials).read(column, limits)
    if offset is not None or any(term.levels for term in fit.terms):
        x = x[:, :0]  # no curve in one covariate describes such a fit
    y, most = response.values, response.trials
    if response.classes != fit.classes:
        raise ValueError(f"y has the classes {response.classes}, but the fit has {fit.classes}")
    if not response.is_supported.all() and fit.classes:
        y = finite_numbers(column)
    with np.errstate(all="ignore"):
        fitted = fit.predict(given_x, offset)
        law, tail = _response_law(fit, fitted, most), _tail(len(y))
        is_inlier = response.is_supported & (y >= law.ppf(tail)) & (y <= law.isf(tail))
    is_share = fit.family == "binomial"

    def curve(grid: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            mean = fit.predict(grid, 0)
            band = _response_law(fit, mean, most[0]).ppf([[0.025], [0.975]])
        if fit.classes or (is_share and np.ptp(most) > 0):
            band = np.nan * band
        return np.vstack([mean, band / most[0] if is_share else band])

    (y_name,) = canvas.coordinate_names(1, given_y, default="y")
    labels = [names[0] if names else "x", f"{y_name} / trials" if is_share else y_name]
    shown = y / most if is_share else y
    return Regression(x, shown, fitted, ~is_inlier, curve, labels, "mean", fit.classes)


def draw(ax: "Axes | None", found: Regression) -> "Axes":
    is_curve, is_outlier = found.x.shape[1] == 1, found.is_outlier
    points = np.column_stack([found.x[:, 0] if is_curve else found.fitted, found.y])
    trusted = points[np.isfinite(points[:, 0]) & (~is_outlier | (is_outlier.mean() > 0.5))]
    held = windows.reaching(windows.bulk(trusted), trusted, 2)
    # Inliers set the vertical range however skewed they are, as under a log link.
    held = windows.union([held, trusted[windows.contains(held[:, :1], trusted[:, :1])]])
    if found.ticks:
        held[:, 1] = 0, 1
    held = windows.reaching(held, points[is_outlier], 0 if found.ticks else 2)
    window = windows.widened(held, 0.05)

    ax = canvas.axes_or_new(ax)
    canvas.scatter(ax, window, points[~is_outlier], "data", "0.45", alpha=0.8)
    if is_curve:
        grid = windows.line(windows.widened(held[:, :1], 0))
        centre, lower, upper = found.curve(grid)
        ax.plot(grid[:, 0], centre, color="C0", label=f"fitted {found.centre}")
        if np.isfinite(lower).any():
            look: dict[str, canvas.Style] = {"color": "C0", "alpha": 0.15, "linewidth": 0}
            ax.fill_between(grid[:, 0], lower, upper, label="95% of responses", **look)
    else:
        ax.plot(held[:, 0], held[:, 0], color="C0", label="response = fit")
    canvas.mark_outliers(ax, window, points[is_outlier])
    if found.ticks:
        ax.set_yticks([0, 0.5, 1], [str(found.ticks[0]), "½", str(found.ticks[1])])
    x_name = found.names[0] if is_curve else f"fitted {found.centre}"
    return canvas.finish(ax, window, [x_name, found.names[1]])

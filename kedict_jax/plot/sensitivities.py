"""Which inputs of a Gaussian process matter, and how."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from kedict_jax.embeddings.marginals import independent_laws
from kedict_jax.gp.process import GaussianProcess
from kedict_jax.gp.results import SobolIndices
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.boxes import Box
from kedict_jax.measures.empirical import as_measure
from kedict_jax.plot.canvas import axes_or_new, check_concrete

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _COLUMNS = 65, 4
_DRAWS, _TAIL = 4096, 0.005  # of a law without ends, and the share of them left out on each side


def sobol(indices: SobolIndices, *, ax: "Axes | None" = None) -> "Axes":
    """Bars of each input's first-order and total index, with the most important on top.

    Args:
        indices: The result of `GaussianProcess.sobol`.
        ax: The matplotlib Axes to draw on; by default those of a new figure.

    Returns:
        The Axes.

    Raises:
        TypeError: If `indices` is anything else.

    Examples:
        >>> process = gp.condition(kernels.Linear(), [[1, 0], [0, 1]], [1, 2])
        >>> plot.sobol(process.sobol(measures.Uniform([0, 0], [1, 1]))).get_xlabel()
        'share of the variance'
    """
    if not isinstance(indices, SobolIndices):
        raise TypeError(f"indices must be the result of process.sobol(P), got {indices!r:.80}")
    check_concrete(indices)
    ax, first, total = axes_or_new(ax), np.asarray(indices.first), np.asarray(indices.total)
    order, places = np.argsort(total), np.arange(len(total))
    ax.barh(places + 0.2, first[order], 0.4, color="C0", label="by itself")
    ax.barh(places - 0.2, total[order], 0.4, color="C1", label="with its interactions")
    ax.set_yticks(places, [indices.names[j] for j in order])
    ax.set_xlabel("share of the variance")
    ax.legend(loc="lower right", fontsize="small")
    return ax


def main_effects(
    process: GaussianProcess, P: MeasureLike, *, ax: "Sequence[Axes] | None" = None
) -> list["Axes"]:
    """A panel for each input: f averaged over the others, with its 95% interval.

    Args:
        process: The Gaussian process.
        P: The law of its inputs, which must be independent.
        ax: One matplotlib Axes for each input; by default those of a new figure.

    Returns:
        The Axes of each input. They all have one vertical scale.

    Raises:
        TypeError: If `process` is no `GaussianProcess`.
        ValueError: If the inputs depend on each other, or the number of Axes is not theirs.

    Examples:
        >>> process = gp.condition(kernels.Linear(), [[1, 0], [0, 1]], [1, 2])
        >>> [ax.get_xlabel() for ax in plot.main_effects(process, measures.Uniform([0, 0], [1, 1]))]
        ['x[0]', 'x[1]']
    """
    if not isinstance(process, GaussianProcess):
        raise TypeError(f"process must be from gp.condition or gp.from_model, got {process!r:.80}")
    check_concrete(process, P := as_measure(P))
    names = process.input_names
    process.main_effect(P, 0, np.zeros(_POINTS))  # its errors name the cause
    grids = [np.linspace(*_ends(law), _POINTS) for law in independent_laws(P)]
    effects = [process.main_effect(P, j, grid) for j, grid in enumerate(grids)]
    panels = _new_panels(len(names)) if ax is None else list(np.ravel(np.array(ax, object)))
    if len(panels) != len(names):
        raise ValueError(
            f"ax must hold one Axes for each of {len(names)} inputs, got {len(panels)}"
        )
    bands = np.array([effect.interval() for effect in effects])
    margin = 0.05 * (np.ptp(bands) or 1)
    for panel, name, grid, effect, band in zip(panels, names, grids, effects, bands, strict=True):
        panel.plot(grid, np.asarray(effect.mean), color="C0")
        panel.fill_between(grid, *band, color="C0", alpha=0.25, linewidth=0)
        panel.set(
            xlabel=name, xlim=grid[[0, -1]], ylim=(bands.min() - margin, bands.max() + margin)
        )
    panels[0].set_ylabel("main effect")
    return panels


def _ends(law: Measure) -> tuple[float, float]:
    if isinstance(law, Box):
        return law.lower.item(), law.upper.item()
    low, high = np.quantile(law.sample(jax.random.key(0), _DRAWS), [_TAIL, 1 - _TAIL])
    return low, high


def _new_panels(count: int) -> list["Axes"]:
    blank = axes_or_new(None)
    figure, columns = blank.get_figure(root=True), min(count, _COLUMNS)
    assert figure is not None
    blank.remove()
    rows = -(-count // columns)
    figure.set_size_inches(1 + 2.4 * columns, 0.4 + 2.4 * rows)
    return [figure.add_subplot(rows, columns, j + 1) for j in range(count)]

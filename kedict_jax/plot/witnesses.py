"""The picture of where two measures differ."""

from typing import TYPE_CHECKING

import numpy as np

from kedict_jax.core.columns import matched
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.means import kernel_mean
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.kernels.lengths import shortest_length
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical, as_measure
from kedict_jax.plot import canvas, laws, windows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def witness(
    k: Kernel, P: Measure | ArrayLike, Q: Measure | ArrayLike, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw the witness function K_P − K_Q, which is positive where P has more mass than Q.

    It is a curve on the line and a heat map in the plane, with P in red and Q in blue. Far points
    of a sample are arrowheads at the edge.

    Args:
        k: A scalar kernel.
        P: A measure or a sample, in one or two dimensions.
        Q: Another, in the same dimension.
        ax: The matplotlib Axes to draw on; by default those of a new figure.

    Returns:
        The Axes.

    Raises:
        ValueError: If the dimensions differ or exceed 2, or neither measure can be sampled.
        NoClosedForm: If `k` has no formula under P or Q.
        ImportError: If matplotlib is missing.

    Examples:
        >>> ax = plot.witness(kernels.ExpQuad(1.0), measures.Gaussian(0, std=1), [0.5, 1.0, 2.5])
        >>> ax.get_ylabel()
        'witness'
    """
    canvas.check_concrete(k, P, Q)
    check_is_kernel(k, scalar_for="plot.witness")
    pair = as_measure(P), as_measure(matched(P, Q, "P and Q"))
    dim = pair[0].event_size
    if pair[1].event_size != dim:
        raise ValueError(f"P has dimension {dim}, but Q has {pair[1].event_size}")
    canvas.check_dimension(dim, "P")

    sampled = [laws.law_of(measure) for measure in pair]
    cores = [core for law in sampled if law for core in law.cores()]
    if not cores:
        raise ValueError("neither P nor Q can be sampled, so there is no range to draw")
    held = windows.union(cores)
    both = [law or laws.law_of(measure, held) for law, measure in zip(sampled, pair, strict=True)]
    for law in both:
        if law and isinstance(law.measure, Empirical):
            held = windows.reaching(held, law.points, 0.5)
    window, grid, values = _evaluated(k, pair, held, cores)

    ax = canvas.axes_or_new(ax)
    if dim == 1:
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.plot(grid[:, 0], values, color="k", label="$K_P - K_Q$")
        laws.make_room(ax, np.r_[values, 0])
    else:
        top = np.nanmax(abs(values)) or 1
        canvas.heat_map(ax, grid, values, "witness", cmap="RdBu_r", vmin=-top, vmax=top)
    colors = ("C3", "C0") if dim == 1 else ("#5c0011", "#04254d")
    for row, (law, name, color) in enumerate(zip(both, "PQ", colors, strict=True)):
        if law:
            laws.backdrop(ax, law, window, name, color, row)
    return canvas.finish(ax, window, [*canvas.coordinate_names(dim, P, Q), "witness"])


def _evaluated(
    k: Kernel, pair: tuple[Measure, Measure], held: np.ndarray, cores: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The window, with a margin for the kernel's reach, its grid, and the witness there."""
    length = shortest_length(k)
    reach, widths = 0.0 if length is None else 2 * np.asarray(length, float), held[1] - held[0]
    margin = np.where(widths > 0, np.minimum(reach, widths), reach)

    def on(window: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        details = [windows.widened(core, 0.05, margin) for core in cores]
        grid = windows.line(window, details) if len(widths) == 1 else windows.plane(window)
        first, second = (
            np.asarray(kernel_mean(k, P, grid.reshape(-1, *P.event_shape)), float) for P in pair
        )
        return window, grid, first - second

    try:
        return on(windows.widened(held, 0.05, margin))
    except (ValueError, NotImplementedError):  # the margin may leave the kernel's domain
        return on(windows.widened(held, 0))

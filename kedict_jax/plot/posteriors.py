"""The picture of what quadrature knows of an integrand."""

from typing import TYPE_CHECKING

import numpy as np

from kedict_jax.bq.square_root import SquareRootPosterior
from kedict_jax.core.pytree import owners
from kedict_jax.gp.posterior import Posterior
from kedict_jax.kernels.stein import Scored
from kedict_jax.measures.base import Measure
from kedict_jax.plot import canvas, laws, windows
from kedict_jax.special.student import student_half_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def posterior(
    post: Posterior | SquareRootPosterior, *, ax: "Axes | None" = None, index: int | None = None
) -> "Axes":
    """Draw the posterior of an integrand with its nodes, and state its integral.

    On the line this is the mean with a 95% band, above the measure. In the plane it is a heat map
    of the mean. Where `bq.expectation` had only scores, the values at the nodes are all it shows.

    Args:
        post: The result of `bq.posterior`, `from_data`, `integrate`, `expectation` or `wsabi`.
        ax: The matplotlib Axes to draw on; by default those of a new figure.
        index: Which of several integrands or outputs to draw. On the line the default is all.

    Returns:
        The Axes, whose title has the integral and its 95% interval.

    Raises:
        TypeError: If `post` has no integrand to draw, as a `LogEvidence` has not.
        ValueError: In more than 2 dimensions, or if `index` is needed or out of range.
        ImportError: If matplotlib is missing.

    Examples:
        >>> post = bq.posterior(kernels.ExpQuad(1.0), measures.Gaussian(0, std=1), [0], [1])
        >>> plot.posterior(post).get_title()
        'integral = 0.71 ± 0.55 (95%)'
    """
    if not isinstance(post, Posterior | SquareRootPosterior):
        raise TypeError(
            "post must be a Posterior or a SquareRootPosterior, which hold an integrand, "
            f"got {type(post).__name__}"
        )
    canvas.check_concrete(post)
    process = post.root if isinstance(post, SquareRootPosterior) else post
    if np.ndim(process.jitter):
        raise ValueError("post is a batch from vmap: pick one posterior with jax.tree.map")
    nodes, values = (
        np.asarray(a, float).reshape(len(a), -1) for a in (process.nodes, process.values)
    )
    if isinstance(post, SquareRootPosterior):
        values = float(post.floor) + values**2 / 2
    P = next((n for path, n in owners(process) if len(path) == 1 and isinstance(n, Measure)), None)
    has_scores = P is None and any(isinstance(n, Scored) for _, n in owners(process.kernel))
    nodes = nodes[:, : nodes.shape[1] // 2] if has_scores else nodes
    canvas.check_dimension(dim := nodes.shape[1], "the integrand")
    chosen = _chosen(index, np.size(post.mean), dim)

    law = None if P is None else laws.law_of(P, windows.bulk(nodes))
    cores = law.cores() if law else [windows.bulk(nodes)]
    held = windows.reaching(windows.union(cores), nodes, 0.5)
    window = windows.widened(held, 0.03)
    ax = canvas.axes_or_new(ax)
    # A warped prior has no meaning outside the support, so the margin stays empty.
    if dim == 1:
        grid = windows.line(windows.widened(held, 0), cores)
        _curves(ax, None if has_scores else post, grid, window, nodes, values, chosen)
        if law is None:  # no backdrop needs the room
            low, high = ax.get_ylim()
            ax.set_ylim(low + 0.16 * (high - low), high)
    else:
        _surface(ax, None if has_scores else post, held, window, nodes, values, chosen[0])
    if law and (dim == 1 or (P is not None and P.has_full_support)):
        laws.backdrop(ax, law, window, "measure", "0.4" if dim == 1 else "0.75")
    doubt = "" if process.converged else ", not converged"
    stated = f"integral = {_integral(post, chosen[0])}" if len(chosen) == 1 else "integrals"
    ax.set_title(f"{stated} (95%){doubt}")
    return canvas.finish(ax, window, [*canvas.coordinate_names(dim, P), "integrand"])


def _chosen(index: int | None, count: int, dim: int) -> list[int]:
    if index is None:
        if count > 1 and dim > 1:
            raise ValueError(f"a heat map shows one of the {count} integrands: choose it by index=")
        return list(range(count))
    if not isinstance(index, int | np.integer) or not -count <= index < count:
        raise ValueError(f"index must be an integer below {count}, got {index!r}")
    return [index % count]


def _integral(post: Posterior | SquareRootPosterior, index: int) -> str:
    """The mean, to the second digit of the half-width of its interval."""
    mean, half = (float(np.ravel(part)[index]) for part in post.half_width(0.95))
    if not (0 < half < np.inf and abs(mean) < np.inf):
        return f"{mean:.4g} ± {half:.2g}"
    decimals = 1 - int(np.floor(np.log10(half)))
    mean = round(mean, decimals) + 0.0
    if 0 <= decimals <= 10 and abs(mean) < 1e6:
        style = f".{decimals}f" if half > 1e-4 else ".1e"
        return f"{mean:.{decimals}f} ± {half:{style}}"
    digits = int(np.floor(np.log10(max(abs(mean), half)))) + decimals
    return f"{mean:.{digits}e} ± {half:.1e}"


def _band(post: Posterior | SquareRootPosterior, grid: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean and the ends of its 95% band, with a column for each integrand."""
    process = post.root if isinstance(post, SquareRootPosterior) else post
    found = process.predict(grid, return_std=True)
    mean, std = (np.asarray(part, float).reshape(len(grid), -1) for part in found)
    half = student_half_width(0.95, np.asarray(post.dof)) * std
    if not isinstance(post, SquareRootPosterior):
        return mean, mean - half, mean + half
    roots = mean, np.maximum(abs(mean) - half, 0), abs(mean) + half
    return tuple(float(post.floor) + root**2 / 2 for root in roots)


def _curves(
    ax: "Axes",
    post: Posterior | SquareRootPosterior | None,
    grid: np.ndarray,
    window: np.ndarray,
    nodes: np.ndarray,
    values: np.ndarray,
    chosen: list[int],
) -> None:
    # With `outputs=`, one column holds the values of all outputs.
    seen = values[:, chosen] if values.shape[1] > 1 else values
    shown = [seen[windows.contains(window, nodes)].ravel()]
    if post is not None:
        mean, lower, upper = (part[:, chosen] for part in _band(post, grid))
        for j, index in enumerate(chosen):
            label = f"{index}: {_integral(post, index)}" if len(chosen) > 1 else "posterior mean"
            ax.plot(grid[:, 0], mean[:, j], color=f"C{j}", label=label)
            look: dict[str, canvas.Style] = {"color": f"C{j}", "alpha": 0.2, "linewidth": 0}
            label = "_" if len(chosen) > 1 else "95% band"
            ax.fill_between(grid[:, 0], lower[:, j], upper[:, j], label=label, **look)
        shown.append(mean[np.isfinite(mean)])
        ends = windows.widened(windows.union([np.concatenate(shown)[:, None]]), 1)[:, 0]
        shown.append(np.clip([lower, upper], *ends).ravel())  # a band may grow without bound
    laws.make_room(ax, np.concatenate(shown))
    points = np.column_stack([np.repeat(nodes, seen.shape[1]), seen.ravel()])
    canvas.scatter(ax, np.column_stack([window, ax.get_ylim()]), points, "nodes", "k")


def _surface(
    ax: "Axes",
    post: Posterior | SquareRootPosterior | None,
    held: np.ndarray,
    window: np.ndarray,
    nodes: np.ndarray,
    values: np.ndarray,
    index: int,
) -> None:
    if post is None:
        dots = ax.scatter(nodes[:, 0], nodes[:, 1], c=values[:, index], s=20)
        ax.figure.colorbar(dots, ax=ax, label="integrand")
        nodes = nodes[~windows.contains(window, nodes)]
    else:
        grid = windows.plane(windows.widened(held, 0))
        mean = np.asarray(post.predict(grid.reshape(-1, 2)), float).reshape(grid[..., 0].size, -1)
        canvas.heat_map(ax, grid, mean[:, index], "posterior mean", cmap="viridis")
    canvas.scatter(ax, window, nodes, "nodes", "k", markeredgecolor="w", markeredgewidth=0.5)

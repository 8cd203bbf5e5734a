"""For each input, one quadrature rule that serves all the basis functions of a process.

A formula would round each entry of W by itself. Under a shared rule W is exactly the Gram matrix of
slightly rounded functions, so that its quadratic forms survive their cancellation.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.errors import NoClosedForm
from kedict_jax.core.pytree import nodes
from kedict_jax.core.stacks import Stack, grouped, map_members
from kedict_jax.embeddings.refusals import no_closed_form
from kedict_jax.embeddings.terms import Factor
from kedict_jax.embeddings.weighted import is_atomic
from kedict_jax.gp.sites import Sites, positions, with_own_points, with_points
from kedict_jax.kernels.base import Combination, Constant, Kernel, Wrapper
from kedict_jax.kernels.oscillating import ExpSineSquared, SpectralMixture
from kedict_jax.kernels.polynomial import Linear, Polynomial
from kedict_jax.kernels.radial import IMQ, ExpQuad
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure
from kedict_jax.measures.charts import Chart
from kedict_jax.measures.mixture import Mixture
from kedict_jax.runtime.conditions import require
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.special.gauss_rules import legendre_rule


class _Tuning(NamedTuple):
    order: int = 16  # nodes of a panel: exact to rounding over three lengthscales
    order_between_corners: int = 8  # where each site ends a panel, so that panels are short
    panels: int = 40  # beside one for each corner; a traced call must make do with these
    most_panels: int = 1024  # which a direct call tries next
    atoms: int = 256  # that stand for a wide law on the integers
    negligible: float = 1e-18  # a share of the mass, for which a panel is dropped
    node_rounding: float = 1e-15  # of its size: how far a computed node may be from its place
    beyond: float = 1e-9  # of an integral, outside the chart's bulk: it does not converge


_TUNING = _Tuning()
PANELS = _TUNING.panels, _TUNING.most_panels
_SMOOTH = (Combination, Wrapper, Constant, ExpQuad, IMQ, Linear, Polynomial)
_SMOOTH_TOO = (ExpSineSquared, SpectralMixture)


class Axis(NamedTuple):
    """One input: its law, the sites' coordinates, and each term's factor with its rows' weights."""

    law: Measure
    sites: Sites
    factors: list[tuple[Factor, Array]]


class Grid(NamedTuple):
    """The rules of some inputs, each with weights that sum to one."""

    nodes: Array  # (inputs, m)
    weights: Array
    has_mean: Array  # whether each input's own mean exists
    is_resolved: Array

    def checked(self) -> "Grid":
        message = (
            "No closed form: a rule on one input cannot resolve the kernel. Its lengthscale is "
            "too short beside that input's spread, or the integral does not exist. For a numerical "
            "answer, replace the measure by discretize(P, n)."
        )
        weights = require(jnp.all(self.is_resolved > 0), self.weights, NoClosedForm, message)
        return self._replace(weights=weights)

    def trimmed(self) -> "Grid":
        """Concrete rules without their unused nodes, in one of a few sizes."""
        if is_traced(self):
            return self
        nodes, weights = np.asarray(self.nodes), np.asarray(self.weights)
        count = max(int((weights != 0).sum(axis=1).max()), 1)
        step = max(_TUNING.order, 2 ** (count.bit_length() - 2))
        kept = np.argsort(weights == 0, axis=1, kind="stable")[:, : -(-count // step) * step]
        nodes, weights = (jax.device_put(np.take_along_axis(x, kept, 1)) for x in (nodes, weights))
        return self._replace(nodes=nodes, weights=weights)


def grid_for(k: Kernel, axes: Sequence[Axis], tolerance: Array, panels: int) -> Grid:
    """Each rule integrates every basis function, and its square, to this share of its height."""
    groups = grouped(tuple(axes))
    rules = [g.map(lambda axis: _rule(k, axis, tolerance, panels)) for g in groups]
    size = max(rule.nodes.shape[1] for rule in rules)
    for i, rule in enumerate(rules):
        more = (0, 0), (0, size - rule.nodes.shape[1])
        rules[i] = rule._replace(
            nodes=jnp.pad(rule.nodes, more, "edge"), weights=jnp.pad(rule.weights, more)
        )
    order = np.argsort(np.concatenate([group.places for group in groups]))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[order], *rules)


def _rule(k: Kernel, axis: Axis, tolerance: Array, panels: int) -> Grid:
    law, one = axis.law, jnp.ones_like(tolerance)
    if isinstance(law, Mixture):
        parts = []
        for group in grouped(law.components):
            rule = group.map(lambda part: _rule(k, axis._replace(law=part), tolerance, panels))
            shares = law.weights[np.array(group.places)] * group.map(lambda part: part.mass * one)
            parts.append(rule._replace(weights=rule.weights * shares[:, None] / law.mass))
        whole = jax.tree.map(lambda *each: jnp.concatenate([x.ravel() for x in each]), *parts)
        return whole._replace(has_mean=whole.has_mean.min(), is_resolved=whole.is_resolved.min())
    if is_atomic(law):
        points, weights = law.gauss_rule(_TUNING.atoms)
        return Grid(points[:, 0], weights, one, one)
    if (chart := law.chart()) is None:
        raise no_closed_form(k, law)
    fixed = jax.lax.stop_gradient(axis)
    found = _search(fixed, jax.lax.stop_gradient(tolerance), panels)
    # The ends of a chart may move with the law's parameters, and the panels go along.
    ends = jnp.array(chart.ends, one.dtype)
    (low, high), (down, up) = jax.lax.stop_gradient(ends), ends - jax.lax.stop_gradient(ends)
    edges = found.edges + down + (up - down) * (found.edges - low) / (high - low)
    z, weights = _panel_nodes(chart, edges[:, :1], edges[:, 1:], _order(axis))
    weights = jnp.where(found.is_kept[:, None], weights, 0).ravel()
    flags = (flag.astype(one.dtype) for flag in (found.has_mean, found.is_resolved))
    return Grid(chart.point(z.ravel()), weights / jnp.sum(weights), *flags)


def _rough_parts(axis: Axis) -> list[Kernel]:
    others = [k for factor, _ in axis.factors for k in factor.others]
    return [
        k
        for k in others
        if any(isinstance(x, Kernel) and not isinstance(x, _SMOOTH + _SMOOTH_TOO) for x in nodes(k))
    ]


def _order(axis: Axis) -> int:
    return _TUNING.order_between_corners if _rough_parts(axis) else _TUNING.order


def _corners(axis: Axis) -> Array:
    """The points at which a basis function may not be smooth."""
    marks = positions(axis.sites)
    if isinstance(axis.sites, Stack):

        def ends(P: Measure) -> Array:
            chart = P.chart()
            corners = [*(chart.corners if chart else ()), *[positions(axis.sites)[0, 0]] * 2]
            return jnp.array(corners[:2])

        marks = map_members(ends, axis.sites).reshape(-1, 1)
    found = [jax.vmap(k.corners)(marks).ravel() for k in _rough_parts(axis)]
    return jnp.concatenate([marks[:0, 0], *found])


def _panel_nodes(chart: Chart, start: Array, stop: Array, order: int) -> tuple[Array, Array]:
    """A row of nodes z for each row of `start`, and their weights under the law."""
    places, weights = legendre_rule(order, start.dtype)
    z = start + (stop - start) * places[None]
    density = jnp.exp(chart.log_weight(z.ravel())).reshape(z.shape)
    return z, (stop - start) * weights[None] * density


class _Search(NamedTuple):
    """The panels before `done` are good. Those from `filled` on are not in use."""

    edges: Array  # (panels, 2)
    is_kept: Array
    done: Array
    filled: Array
    has_mean: Array
    is_resolved: Array


def _search(axis: Axis, tolerance: Array, panels: int) -> _Search:
    """Halve each panel until its two halves agree with it."""
    chart, dtype, order = axis.law.chart(), tolerance.dtype, _order(axis)
    assert chart is not None
    corners = jnp.append(_corners(axis), jnp.array(chart.corners, dtype))
    breaks = jnp.sort(jnp.append(chart.breaks(dtype), chart.located(corners)))
    edges = jnp.stack([breaks[:-1], breaks[1:]], axis=1)
    mass = jnp.sum(_panel_nodes(chart, edges[:, :1], edges[:, 1:], 2 * order)[1])
    is_empty = edges[:, 0] == edges[:, 1]
    slots = panels + len(corners)
    (first,) = jnp.nonzero(~is_empty, size=slots, fill_value=jnp.argmax(~is_empty))
    sites, typical = positions(axis.sites), chart.typical_points(dtype)

    def probes(evaluate: functools.partial[Array]) -> Array:
        """The terms' basis functions, along this input."""

        def of_term(factor: Factor, weights: Array) -> Array:
            rows = jax.vmap(lambda s: weights[s] * evaluate(factor.rows(s).kernel()))
            return jnp.sum(rows(jnp.arange(len(weights))), axis=0)

        return jnp.stack([of_term(*term) for term in axis.factors])

    def at(y: Array) -> Array:
        return probes(functools.partial(with_points, sites=axis.sites, points=y[:, None]))

    def at_own(y: Array) -> Array:
        return probes(functools.partial(with_own_points, sites=axis.sites, points=y))

    heights = jnp.maximum(abs(at_own(sites)).max(1), abs(at(typical)).max((1, 2)))
    heights = jnp.where(heights > 0, heights, 1)

    def advance(state: _Search) -> _Search:
        start, stop = state.edges[state.done]
        middle = (start + stop) / 2
        ends = jnp.array([[start, start, middle], [stop, middle, stop]])[..., None]
        z, weights = _panel_nodes(chart, ends[0], ends[1], order)
        y, weights = chart.point(z.ravel()), weights / mass
        basis = (at(y) / heights[:, None, None]).reshape(-1, y.size)
        offset = (y - typical[1]) / jnp.ptp(typical)
        values = jnp.vstack([jnp.ones_like(y), offset, basis, basis**2])
        whole, share = weights[0], jnp.sum(weights[1:])
        errors = abs(matmul(values, jnp.append(-whole, weights[1:])))
        sizes = matmul(abs(values), jnp.append(0 * whole, weights[1:]))
        noise = _TUNING.node_rounding * (_blur(y) + _blur(z) + 10)
        # A peak may hide between the nodes. It is highest at the point nearest to its site.
        nearest = at_own(jnp.clip(sites, *jnp.sort(chart.point(jnp.stack([start, stop])))))
        hidden = (abs(nearest) / heights[:, None]).ravel() - 4 * abs(basis).max(1)
        is_bad = jnp.any(errors > tolerance + noise * sizes) | (hidden.max() * share > tolerance)
        # The negligible panel at the end of a heavy tail shows that an integral converges.
        is_beyond = (middle < chart.bulk[0]) | (middle > chart.bulk[1])
        diverges = is_beyond & (sizes > _TUNING.beyond)
        is_split = is_bad & (state.filled < slots) & ~is_beyond
        edges = state.edges.at[state.done, 1].set(jnp.where(is_split, middle, stop))
        edges = edges.at[jnp.where(is_split, state.filled, slots)].set(ends[:, 2, 0], mode="drop")
        return _Search(
            edges,
            state.is_kept.at[state.done].set(sizes.max() > _TUNING.negligible),
            state.done + ~is_split,
            state.filled + is_split,
            state.has_mean & ~diverges[1],
            state.is_resolved & (is_split | is_beyond | ~is_bad) & ~jnp.any(diverges[2:]),
        )

    yes, count = jnp.array(True), jnp.sum(~is_empty, dtype=jnp.int32)
    start = _Search(edges[first], jnp.zeros(slots, bool), jnp.int32(0), count, yes, yes)
    return jax.lax.while_loop(lambda state: state.done < state.filled, advance, start)


def _blur(x: Array) -> Array:
    """By this factor a panel's nodes are less exact beside its width than beside their size."""
    return abs(x).max() / jnp.maximum(jnp.ptp(x), jnp.finfo(x.dtype).tiny ** 0.5)

"""The posterior past the dense limit, from the values on a `LongDesign` and any others."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.bq.priors.views import warp_points
from kedict_jax.bq.sequences.design import Match, Points
from kedict_jax.bq.sequences.groups import Sequence
from kedict_jax.bq.sequences.spectral import average, group_size, interpolate, residuals_of
from kedict_jax.core.pytree import Pytree, unchecked
from kedict_jax.gp.conditioning import Integral, Prediction
from kedict_jax.gp.observations import Observations
from kedict_jax.gp.posterior import Posterior, assemble
from kedict_jax.gp.standardising import binary_scale
from kedict_jax.kernels.base import Kernel
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure
from kedict_jax.runtime.staging import detached, to_device
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num
from kedict_jax.transforms import Cdf

_CHECKED_NODES = 64


class Pooled(NamedTuple):
    """What the nodes that are not of the sequence give by themselves."""

    mean: Num
    std: Num
    weights: Num


class Solution(NamedTuple):
    """`mean`, `std` and `scale`, the root of the amplitude, have an entry for each integrand."""

    mean: Num
    std: Num
    weights: Num
    scale: Num
    order: Num
    coordinate_weights: Num
    jitter: Num


def _in_units(values: Num) -> tuple[np.ndarray, np.ndarray]:
    """From (n, integrands) to (integrands, n) in float64, with sizes near 1, and the units."""
    values = np.asarray(values, float)
    unit = np.asarray(binary_scale(values))
    return np.ascontiguousarray((values / unit).T), unit


def _unresolved_error(zones: np.ndarray, weights: np.ndarray, centred: np.ndarray) -> np.ndarray:
    """What may hide at ends where nodes round to one: their mass, times twice the rise to them."""
    near, error = np.flatnonzero(zones), np.zeros(len(centred))
    for zone in np.unique(zones[zones % 2 == 1]):
        end, beside = (near[zones[near] == label] for label in (zone, zone + 1))
        level = centred[:, beside] @ (weights[beside] / weights[beside].sum())
        error += 2 * abs((centred[:, end] - level[:, None]) @ weights[end])
    return error


def _pooled(mean: Num, variance: Num, other_mean: Num, other_variance: Num) -> tuple[float, Num]:
    """The share of another estimate, by inverse variance, and the variance of the blend.

    A gap that the first cannot explain counts against the other. All integrands take one share.
    """
    other_variance = other_variance + np.maximum((mean - other_mean) ** 2 - 4 * variance, 0)
    shares = (variance / (variance + other_variance))[variance > 0]
    share = float(shares.min()) if len(shares) else 0.0
    return share, (1 - share) ** 2 * variance + (share**2 * other_variance if share else 0)


def _solve(
    sequence: Sequence, points: Points, match: Match, mass: float, y: Num, dense: Pooled | None
) -> Solution:
    """On the host."""
    values, unit = _in_units(y)
    centres = values[:, match.rows[0]]  # equal values become exact zeros
    centred = values[:, match.rows] - centres[:, None]
    found = average(sequence, centred, points.jacobian)
    shift = (centred * found.weights).sum(axis=1)
    hidden = _unresolved_error(points.zones, found.weights, centred - shift[:, None])
    mean, variance = centres + shift, found.variances + hidden**2
    weights: Num = np.bincount(match.rows, found.weights, len(y))
    if dense is not None:
        other_mean, other_std = (
            np.ravel(part).astype(float) / unit / mass for part in (dense.mean, dense.std)
        )
        is_flat = np.ptp(values[:, match.others], axis=1) == 0  # which is no proof of a constant
        other_variance = np.where(is_flat & (variance > 0), np.inf, other_std**2)
        share, variance = _pooled(mean, variance, other_mean, other_variance)
        mean, weights = mean + share * (other_mean - mean), (1 - share) * weights
        weights[match.others] = share * np.asarray(dense.weights, float) / mass
    rounding = float(np.finfo(y.dtype).eps) * (np.abs(values) @ np.abs(weights))
    spectrum = found.spectrum
    solution = Solution(
        mass * mean * unit,
        mass * np.sqrt(variance + rounding**2) * unit,
        mass * weights,
        np.sqrt(found.amplitudes) * unit,
        np.array(spectrum.order),
        spectrum.weights,
        spectrum.rounding / (1 + spectrum.column[0]),
    )
    return Solution(*(np.asarray(part, y.dtype) for part in solution))


@jax.custom_jvp
def _without_derivative(value: Array, values: Array) -> Array:
    """`value`, whose dependence on `values` is NaN where it would otherwise seem to be zero."""
    return value


@_without_derivative.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _without_derivative(*primals), tangents[1].sum(axis=0) * np.nan


def _solution(
    solve: Callable[[np.ndarray, Pooled | None], Solution], dim: int, y: Num, dense: Pooled | None
) -> Solution:
    """The mean is differentiable in y at the chosen weights."""

    def on_host(y: Num, dense: Pooled | None) -> Solution:
        y = np.asarray(y)
        if not np.isfinite(y).all():  # only under a trace, where it could not be refused
            return Solution(*(np.full(part.shape, np.nan, y.dtype) for part in shapes))
        with np.errstate(all="ignore"):
            return solve(y, dense)

    sizes = y.shape[1:], y.shape[1:], y.shape[:1], y.shape[1:], (), (dim,), ()
    shapes = Solution._make(jax.ShapeDtypeStruct(size, y.dtype) for size in sizes)
    if is_traced(fixed := detached((y, dense))):
        found = jax.pure_callback(on_host, shapes, *fixed, vmap_method="sequential")
    else:
        found = on_host(*fixed)
    if not is_traced(y):
        return found
    change = matmul(jnp.asarray(found.weights)[None], y - fixed[0])[0]
    return found._replace(mean=found.mean + change, std=_without_derivative(found.std, y))


class LongProcess(Pytree):
    """A Gaussian process on the unit cube, for f less its mean, times the map's Jacobian.

    `rows` has the node of each point of the sequence's largest group.
    """

    data: Observations
    measure: Measure
    sequence: Sequence
    rows: Num
    order: Num
    coordinate_weights: Num
    scale: Num

    def _check_concrete(self, name: str, x: Num | None = None) -> None:
        if is_traced((self, x)):
            raise ValueError(f"past 8,192 nodes, {name} works only outside jit, vmap and grad")

    def prior_kernel(self) -> Kernel:
        self._check_concrete("kernel")
        return self.scale[0] ** 2 * self.sequence.kernel(int(self.order), self.coordinate_weights)

    def _levels_of(self, x: Num, own_levels: np.ndarray) -> np.ndarray:
        """The quantile levels (d, q) of x, if those of the nodes lead back to their points."""
        P, nodes = self.measure, np.asarray(self.data.x)[np.asarray(self.rows)[:_CHECKED_NODES]]
        try:
            found, own = warp_points(Cdf(P), nodes).T, own_levels[:, :_CHECKED_NODES]
            if found.shape == own.shape and np.allclose(found, own, rtol=0, atol=1e-3):
                return np.asarray(warp_points(Cdf(P), x), float).T
        except NotImplementedError:
            pass
        raise NotImplementedError(
            "past 8,192 nodes, predict needs a distribution function that undoes the measure's "
            f"quantiles, and this {type(P).__name__} has none. Use bq.from_data on some of the "
            "nodes and values"
        )

    def predict(self, x: Num, batch: tuple[int, ...], return_std: bool) -> Prediction:
        self._check_concrete("predict", x)
        sequence, rows = self.sequence, np.asarray(self.rows)
        points = sequence.shifted(sequence.offsets(len(rows)))
        own_levels, jacobian = sequence.levels(points, np.dtype(float))
        x = np.asarray(x, self.data.x.dtype).reshape(-1, self.measure.event_size)
        levels = self._levels_of(x, own_levels)
        digits = sequence.digits_at(np.nan_to_num(levels))
        values, unit = _in_units(np.asarray(self.data.y).reshape(len(self.data.x), -1)[rows])
        centres, residuals = residuals_of(values, jacobian)
        weights = np.asarray(self.coordinate_weights, float)
        means, variances = interpolate(sequence, int(self.order), weights, residuals, digits)
        # Dividing by a Jacobian that vanishes at the ends needs a prior for f: the nearest node's
        # value, give or take the spread of all.
        nearest = [((own_levels - u[:, None]) ** 2).sum(axis=0).argmin() for u in levels.T]
        guess = values[:, nearest].T
        spread = (residuals * (values - centres[:, None])).mean(axis=1)
        slope = sequence.levels(digits, np.dtype(float))[1][:, None]
        noise = variances[:, None] * (np.asarray(self.scale, float) / unit) ** 2
        gain = spread / np.maximum(slope**2 * spread + noise, np.finfo(float).tiny)
        gain = gain + 0 * levels.sum(axis=0)[:, None]  # NaN stays NaN
        surprise = means - slope * (guess - centres)
        found = (guess + gain * slope * surprise) * unit, np.sqrt(gain * noise) * unit
        shape = batch + self.data.integrand_shape
        mean, std = to_device([part.reshape(shape).astype(x.dtype) for part in found])
        return (mean, std) if return_std else mean


def long_posterior(
    P: Measure,
    sequence: Sequence,
    points: Points,
    match: Match,
    nodes: Num,
    values: Num,
    dense: Posterior | None,
) -> Posterior:
    """`dense` is the posterior from the nodes that are not of the sequence, if there are any."""
    solve = functools.partial(_solve, sequence, points, match, float(P.mass))
    others = None if dense is None else Pooled(dense.mean, dense.std, dense.weights)
    found = _solution(solve, P.cube_size, values.reshape(len(values), -1), others)
    size = group_size(len(match.rows))
    data = unchecked(Observations, {"x": nodes, "y": values, "outputs": None, "output_count": 0})
    rows = match.rows[:size].astype(np.int32)
    process = LongProcess(
        data, P, sequence, rows, found.order, found.coordinate_weights, found.scale
    )
    one = np.ones((1, 1), values.dtype)
    integral = Integral(
        found.mean[None], found.std[None], found.weights[:, None], one, found.jitter
    )
    return assemble(process, P, integral, np.zeros(values.shape[1:], values.dtype), dof=size - 1)

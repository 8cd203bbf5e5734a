"""Kernels on the line that a scan can sum: half-integer Matérn, Energy and Brownian."""

import functools
import operator
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.integrals.matern import MaternProfile, cap_at_underflow
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.brownian import Brownian
from kedict_jax.kernels.energy import Energy
from kedict_jax.kernels.radial import Matern
from kedict_jax.special.elementary import right_abs
from kedict_jax.special.exponential import exp_neg
from kedict_jax.sums.scans import Recurrence, State


def recurrence(k: Kernel, origin: Array | None = None) -> tuple[Recurrence, int] | None:
    """That of K(x − origin, y − origin), and the size of its state. A subclass may differ."""

    def offset(x: Array) -> Array:
        return x if origin is None else x - origin[0]

    if type(k) is Matern and k.has_profile:
        return _matern(MaternProfile(int(k.nu)), k.lengthscale.reshape(())), max(int(k.nu) + 1, 3)
    # At the origin, each takes the slope that its `evaluate` has there.
    if type(k) is Energy:
        return _brownian(offset, lambda t: t * jnp.sign(t), 1.0), 6
    if type(k) is Brownian:
        return _brownian(lambda x: offset(x) - k.anchor, right_abs, 0.5), 6
    return None


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _matern(profile: MaternProfile, lengthscale: Array) -> Recurrence:
    """The state holds Σ w e^(−u) u^j / j!, which the binomial theorem moves with no subtraction."""
    rate, orders = profile.rate / lengthscale, range(profile.degree + 1)
    weights = list(map(float, profile.weights(0)))

    def terms(distance: Array) -> State:
        u = cap_at_underflow(rate * distance)
        values = [exp_neg(u)]
        for j in orders[1:]:
            values.append(values[-1] * (u * (1 / j)))
        return values

    def nudge(x: Array, side: int) -> State:
        """The terms of a move by zero, which has the derivatives of x."""
        return terms(side * (x - jax.lax.stop_gradient(x)))

    def readers(x: Array, side: int) -> State:
        steps = nudge(x, side)
        return [_total(map(operator.mul, weights[j:], steps)) for j in orders]

    def move(state: State, gap: Array) -> State:
        steps = terms(gap)
        return [_total(map(operator.mul, steps[j::-1], state)) for j in orders]

    smooth = Recurrence(readers, move, lambda y, side: nudge(y, -side))
    if profile.degree:
        return smooth
    return _with_corner(smooth, 1, lambda x: [jnp.ones_like(x)], lambda y: [jnp.ones_like(y)])


def _brownian(
    offset: Callable[[Array], Array], magnitude: Callable[[Array], Array], factor: float
) -> Recurrence:
    """|s| + |t| − |s − t| = (|s| − s) + (|t| + t) for t < s.

    A distant point thus multiplies only the mass beyond it, and nothing cancels.
    """

    def part(x: Array, side: int) -> Array:
        return factor * (magnitude(offset(x)) + side * offset(x))

    def readers(x: Array, side: int = 0) -> State:
        return [part(x, -side), jnp.ones_like(x)]

    def sources(y: Array, side: int = 0) -> State:
        return [jnp.ones_like(y), part(y, side)]

    return _with_corner(Recurrence(readers, lambda state, gap: state, sources), 2, readers, sources)


def _with_corner(
    apart: Recurrence,
    size: int,
    tie_readers: Callable[[Array], State],
    tie_sources: Callable[[Array], State],
) -> Recurrence:
    """`apart` where x ≠ y, and tie_readers(x) · tie_sources(y) where x = y.

    The values agree, but the slopes of one side would depend on the order of the ties. The state
    has three parts of the given size: what is read, what joins it at the next gap, and the ties.
    """

    def readers(x: Array, side: int) -> State:
        return apart.readers(x, side) + [jnp.zeros_like(x)] * size + tie_readers(x)

    def move(state: State, gap: Array) -> State:
        passed, waiting = state[:size], state[size : 2 * size]
        passed = [a + jnp.where(gap > 0, b, 0) for a, b in zip(passed, waiting, strict=True)]
        return apart.move(passed, gap) + [jnp.where(gap > 0, 0, tied) for tied in state[size:]]

    def sources(y: Array, side: int) -> State:
        return [jnp.zeros_like(y)] * size + apart.sources(y, side) + tie_sources(y)

    return Recurrence(readers, move, sources)

"""Kernels on the line that a scan can sum: half-integer Matérn, Energy and Brownian."""

import functools
import operator
from collections.abc import Callable, Iterable

import jax.numpy as jnp
from jax import Array

from kedict_jax.integrals.matern import MaternProfile, cap_at_underflow
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.brownian import Brownian
from kedict_jax.kernels.energy import Energy
from kedict_jax.kernels.radial import Matern
from kedict_jax.runtime.derivatives import with_derivative_of
from kedict_jax.special.elementary import right_abs
from kedict_jax.special.exponential import exp_neg
from kedict_jax.sums.scans import Recurrence, State, Vectors


def recurrence(k: Kernel, origin: Array | None = None) -> tuple[Recurrence, int] | None:
    """That of K(x − origin, y − origin), and the size of its state. A subclass may differ."""

    def offset(x: Array) -> Array:
        return x if origin is None else x - origin[0]

    if type(k) is Matern and k.has_profile:
        return _matern(MaternProfile(int(k.nu)), k.lengthscale.reshape(())), max(int(k.nu) + 1, 3)
    # At the origin, each takes the slope that its `evaluate` has there.
    if type(k) is Energy:
        return _brownian(offset, lambda t: t * jnp.sign(t), 1.0), 4
    if type(k) is Brownian:
        return _brownian(lambda x: offset(x) - k.anchor, right_abs, 0.5), 4
    return None


def _zero(x: Array) -> Array:
    """Zero, with the derivatives of x. As a constant, it adds little work to a value."""
    return with_derivative_of(jnp.zeros_like(x), x)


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
        return terms(side * _zero(x))

    def readers(x: Array, side: int) -> State:
        steps = nudge(x, side)
        return [_total(map(operator.mul, weights[j:], steps)) for j in orders]

    def move(state: State, gap: Array) -> State:
        steps = terms(gap)
        return [_total(map(operator.mul, steps[j::-1], state)) for j in orders]

    smooth = Recurrence(readers, move, lambda y, side: nudge(y, -side))
    if profile.degree:
        return smooth
    return _level_at_ties(
        smooth,
        lambda x, side: [jnp.ones_like(x), -nudge(x, side)[0]],
        lambda y, side: [jnp.ones_like(y), nudge(y, -side)[0]],
    )


def _brownian(
    offset: Callable[[Array], Array], magnitude: Callable[[Array], Array], factor: float
) -> Recurrence:
    """|s| + |t| − |s − t| = (|s| − s) + (|t| + t) for t < s.

    A distant point thus multiplies only the mass beyond it, and nothing cancels.
    """

    def part(x: Array, side: int) -> Array:
        return factor * (magnitude(offset(x)) + side * offset(x))

    one_sided = Recurrence(
        lambda x, side: [part(x, -side), jnp.ones_like(x)],
        lambda state, gap: state,
        lambda y, side: [jnp.ones_like(y), part(y, side)],
    )
    return _level_at_ties(
        one_sided,
        lambda x, side: [factor * side * _zero(x), jnp.ones_like(x)],
        lambda y, side: [jnp.ones_like(y), -factor * side * _zero(y)],
    )


def _level_at_ties(kernel: Recurrence, readers: Vectors, sources: Vectors) -> Recurrence:
    """Adds readers(x) · sources(y) where x = y: two terms whose sum is zero, but not its slopes.

    They cancel those of a corner, which would otherwise depend on the order of the ties.
    """

    def move(state: State, gap: Array) -> State:
        return kernel.move(state[:-2], gap) + [jnp.where(gap > 0, 0, tied) for tied in state[-2:]]

    return Recurrence(
        lambda x, side: kernel.readers(x, side) + readers(x, side),
        move,
        lambda y, side: kernel.sources(y, side) + sources(y, side),
    )

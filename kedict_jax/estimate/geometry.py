"""The natural metric of the MMD, and coordinates in which it is the identity.

The metric is the Gauss–Newton matrix G = ∂θ∂θ′ K_PQ at Q = P, of Briol, Barp, Duncan and Girolami
(2019). It says how far a move takes the model's measure, whatever the parameters' units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.constraints import Between, Covariance, Positive, Probability, UpperEnd
from kedict_jax.core.errors import NoClosedForm
from kedict_jax.estimate.problem import Metric, Problem
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.optimize.parameters import Parameters, flattened
from kedict_jax.runtime.staging import magnitude, namespace, select, while_loop
from kedict_jax.runtime.types import Flag, Index, Num, Scalar, Tree

# A kernel hardly sees a scale far below its own, so G alone would let one step take it anywhere.
# With this weight on squared logarithms, a unit step changes a scale by at most e^10.
DAMPING = 0.01


def log_scales(P: Measure) -> Array:
    """The fields that have an end to run into, as logarithms of their distance from it."""
    found, logs = Parameters.of(P), [jnp.zeros(0)]
    for slot, value in zip(found.slots, found.start, strict=True):
        if isinstance(slot.constraint, Probability):
            logs.append(jnp.log(value / (1 - value)))
        elif isinstance(slot.constraint, Positive):
            logs.append(jnp.log(value))
        elif isinstance(slot.constraint, Covariance):
            logs.append(jnp.log(jnp.diagonal(value, axis1=-2, axis2=-1)) / 2)
        elif isinstance(slot.constraint, UpperEnd):
            lower = cast(int, dict(slot.siblings)[slot.constraint.lower])
            logs.append(jnp.log(value - found.leaves[lower]))
    return jnp.asarray(flattened(logs[1:] or logs))


class Slopes(NamedTuple):
    """For an inner product of two models at equal values, along each of some directions."""

    size: Array  # the product itself
    mixed: Array  # (directions, values): the change with one model of the gradient in the other
    scales: Array  # (directions, scales): the change of the `log_scales`


def slopes_along(
    directions: Array, parameters: Parameters, pair: Callable[[Tree, Tree], tuple[Array, Array]]
) -> Slopes:
    """`pair(model, other)` gives their inner product, and the log scales of `other`."""
    values = jnp.asarray(parameters.values)

    def gradient(other: Array) -> tuple[tuple[Array, Array], Array]:
        def product(own: Array) -> tuple[Array, Array]:
            return pair(parameters.at(own).model, parameters.at(other).model)

        (size, scales), slope = jax.value_and_grad(product, has_aux=True)(values)
        return (slope, scales.astype(slope.dtype)), size

    def along(direction: Array) -> Slopes:
        _, (mixed, scales), size = jax.jvp(gradient, (values,), (direction,), has_aux=True)
        return Slopes(size, mixed, jnp.where(jnp.isfinite(scales), scales, 0))

    found = jax.vmap(along)(directions.T)
    return found._replace(size=found.size[0])


def gaussian_metric(length: Scalar, std: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """On the line under ExpQuad: K_PP, and G for the mean and for the log of the std."""
    width = (length**2 + 2 * std**2) ** 0.5
    size = length / width
    return size, size / width**2, 3 * size * (std / width) ** 4


def gaussian_slopes(
    directions: Array,
    parameters: Parameters,
    law: Callable[[Tree], Measure],
    length: Array,
    y: Array,
) -> tuple[Slopes, Array]:
    """`slopes_along` and K_P(y) for the commonest noise, in a program that compiles sooner."""

    def fields(values: Array) -> tuple[Array, Array]:
        P = cast(Gaussian, law(parameters.at(values).model))
        return (jnp.hstack([P.mean, P.std]),) * 2

    jacobian, (mean, std) = jax.jacfwd(fields, has_aux=True)(jnp.asarray(parameters.values))
    length, jacobian = length.reshape(()), jnp.stack([jacobian[0], jacobian[1] / std])
    size, *entries = gaussian_metric(length, std)
    along, variance = matmul(jacobian, directions).T, length**2 + std**2
    mixed = matmul(along * jnp.stack(entries)[None], jacobian)
    attraction = length / variance**0.5 * jnp.exp(-((y - mean) ** 2) / (2 * variance))
    return Slopes(jnp.asarray(size), mixed, along[:, 1:]), attraction


def directions_of(parameters: Parameters) -> Array:
    """How the values change with each coordinate: (values, coordinates)."""
    return jax.jacfwd(lambda u: parameters.constrain(u).values)(parameters.origin)


class Frame(NamedTuple):
    """Coordinates in which a step u moves the model by a squared MMD of about `size` |u|²."""

    basis: Num  # it leaves out the directions that move no measure
    size: Num
    seen: Num  # for each coordinate, the share of its length that is not damping
    units: Num  # of the free coordinates, each by itself
    blind: Num  # in those units, the directions that are left out, or zeros


@dataclass(frozen=True)
class _Whitening:
    """G squares a condition number, so a second pass resolves what the first loses to rounding."""

    problem: Problem
    damping: float
    counts_all: bool

    def __call__(self, state: tuple[Frame, Index, Flag]) -> tuple[Frame, Index, Flag]:
        old, passes, _ = state
        metric = self.problem.in_basis(old.basis).metric(counts_all=self.counts_all)
        xp, is_first = namespace(metric.total, old.basis), passes == 0
        size = xp.where(metric.size != 0, magnitude(metric.size), 1)
        matrix = metric.total / size + self.damping * (metric.scales + self._of_bounds(old.basis))
        identity, eps = np.eye(len(matrix), dtype=matrix.dtype), float(np.finfo(matrix.dtype).eps)
        matrix = xp.where(xp.isfinite(matrix).all(), matrix, identity)

        is_dead = ~(matrix.diagonal() > 0)
        units = xp.where(is_dead | ~is_first, 1, matrix.diagonal()) ** -0.5
        scaled = matrix * units[:, None] * units[None] + xp.where(is_dead[None], identity, 0)
        values, vectors = xp.linalg.eigh(scaled)
        is_faint = values < eps**0.5
        stretches = xp.where(is_faint & ~is_first, 0, xp.maximum(values, eps) ** -0.5)
        root = matmul(vectors * stretches[None], vectors.T)
        change = xp.where(is_dead[:, None] | is_dead[None], 0, units[:, None] * root)
        seen = (change * matmul(metric.total / size, change)).sum(axis=0)

        lost = matmul(old.basis / old.units[:, None], vectors)
        lost = lost / xp.maximum((lost**2).sum(axis=0), 1)[None] ** 0.5
        lost = matmul(xp.where(is_faint[None], lost, 0), vectors.T)
        blind = select(is_first, xp.where(is_dead[None], identity, 0), old.blind + lost)
        new = Frame(matmul(old.basis, change), size, seen, old.units * units, blind)
        return new, passes + 1, is_first & is_faint.any()

    def _of_bounds(self, basis: Num) -> Num:
        """A coordinate between bounds has ends to run into as well."""
        parameters = self.problem.parameters
        flags = [isinstance(slot.constraint, Between) for slot in parameters.slots]
        rows = basis[np.repeat(flags, [leaf.size for leaf in parameters.start])]
        return matmul(rows.T, rows)


def whitened(problem: Problem, damping: float = DAMPING, *, counts_all: bool = False) -> Frame:
    """The frame at the problem's values, within the span of its basis, with no derivative.

    It `counts_all` rows of a regression, or else those that the model explains.
    """
    problem = problem.detached()
    basis = problem.basis
    ones = namespace(basis).ones_like(basis[0])
    blank = Frame(basis, ones[0], ones, ones, 0 * basis)
    first: tuple[Frame, Index, Flag] = blank, np.int32(0), np.True_
    try:
        return while_loop(lambda state: state[2], _Whitening(problem, damping, counts_all), first)[
            0
        ]
    except (NoClosedForm, NotImplementedError):  # it has neither K_PQ nor a sampler
        return first[0]


def natural(problem: Problem, like: Problem) -> Problem:
    """The problem in the coordinates that suit `like`, if it takes any."""
    if problem.parameters.basis is None:
        return problem
    return problem.in_basis(whitened(like).basis)


def neglected(problem: Problem, least_share: Num) -> tuple[Num, Num]:
    """The directions of a regression that rest on rows that the model does not explain.

    Those rows hold at least `least_share` of the metric there, and exert no pull.

    Returns:
        A basis, with zeros for the other directions, and each row's leverage on it.
    """
    basis = whitened(problem, counts_all=True).basis
    every, explained = (problem.in_basis(basis).metric(counts_all=flag) for flag in (True, False))
    xp, rest = namespace(basis, every.total), (every.total - explained.total) / every.size
    shares, vectors = xp.linalg.eigh(xp.where(xp.isfinite(rest).all(), rest, 0))
    basis = matmul(basis, xp.where(shares[None] >= least_share, vectors, 0))
    along: Metric = problem.in_basis(basis).metric(counts_all=True)
    return basis, magnitude(along.rows).sum(axis=1)

"""K_PP for each row of a generalised linear model, from that of a few laws.

A sum over the pairs of a law's points takes thousands of terms. But the rows differ in no more than
the variance and the trials of a count, and K_PP is a smooth function of both.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from kedict_jax.embeddings.registry import lookup_double_mean
from kedict_jax.estimate.generalized.laws import Model
from kedict_jax.kernels.base import Kernel
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure
from kedict_jax.sums.batches import map_in_chunks

Law = Callable[[Model, Array], Measure]


@dataclass(frozen=True)
class Knots:
    """They make the interpolant as good as the sums that it stands for."""

    variances: int = 20  # Chebyshev points in v / (v + `Shapes.halfway`), for an error of 1e-8
    few_trials: int = 15  # each of these has knots of its own
    # Near Chebyshev points in 1 / (trials + 4 `halfway`).
    many_trials: tuple[int, ...] = (16, 17, 20, 25, 35, 50, 79, 136, 276, 784, 7137)


KNOTS = Knots()


class Shapes(NamedTuple):
    """For a family whose law changes its shape with the link."""

    spread: Callable[[Model, Array], tuple[Array, Array]]  # a row's variance and trials
    row: Callable[[Array, Array], Array]  # the constants of the law with this mean and trials
    halfway: float = 6  # the variance near which that shape changes most
    trials_differ: bool = False


def repulsion(k: Kernel, law: Law, shapes: Shapes | None, model: Model, rows: Array) -> Array:
    """`model` has a move for each of the `rows`. Without `shapes`, a move only shifts the law."""

    def unmoved(row: Array) -> Array:
        P = law(model._replace(move=jnp.zeros((), rows.dtype)), row)
        return lookup_double_mean(k, P, P)

    if shapes is None:
        return jnp.broadcast_to(unmoved(rows[0]), len(rows))
    variances, trials = jax.vmap(lambda m, row: shapes.spread(model._replace(move=m), row))(
        model.move, rows
    )
    known: Array = trials[:1]
    if shapes.trials_differ:
        known = jnp.array([*range(1, KNOTS.few_trials + 1), *KNOTS.many_trials], rows.dtype)

    # The place v (1 + 4c / n) / (v + c) runs from 0 to 1, since a variance is at most n / 4.
    c, nodes = shapes.halfway, chebyshev.chebpts1(KNOTS.variances)
    places = ((1 + nodes) / 2).astype(rows.dtype)[:, None]
    at_knots = c * places / (1 + 4 * c / known[None] - places)
    means = 2 * at_knots / (1 + jnp.sqrt(1 - 4 * at_knots / known[None]))
    knots = jax.vmap(shapes.row)(means.ravel(), jnp.tile(known, len(nodes)))
    table = jax.vmap(unmoved)(knots).reshape(means.shape)
    fit = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1)).astype(rows.dtype)
    series = matmul(fit, table)

    def interpolated(columns: Array) -> Array:
        v, n = columns.T
        own = matmul(series, _shares_of_known(n, 4 * c)) if shapes.trials_differ else series
        return _chebyshev_sum(own, 2 * (1 + 4 * c / n) * (1 - c / (v + c)) - 1)

    return map_in_chunks(interpolated, jnp.stack([variances, trials], axis=1))


def _shares_of_known(trials: Array, shift: float) -> Array:
    """A column for each row: it picks few trials, and interpolates many in 1 / (n + shift)."""
    trials, many = jax.lax.stop_gradient(trials), KNOTS.many_trials
    few = [trials == n for n in range(1, KNOTS.few_trials + 1)]
    place, known = 1 / (trials + shift), [1 / (n + shift) for n in many]
    lagrange = (math.prod((place - b) / (a - b) for b in known if b != a) for a in known)
    return jnp.stack([*few, *(jnp.where(trials < many[0], 0, share) for share in lagrange)])


def _chebyshev_sum(series: Array, x: Array) -> Array:
    """Σ_j series[j] T_j(x), by Clenshaw's recurrence."""

    def step(state: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
        return (term + 2 * x * state[0] - state[1], state[0]), None

    (last, before), _ = jax.lax.scan(step, (jnp.zeros_like(x),) * 2, series, reverse=True)
    return last - x * before

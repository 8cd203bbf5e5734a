"""The loss of a family, whose metric has a closed form."""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.fields import static
from kedict_jax.embeddings.registry import lookup_mean
from kedict_jax.estimate.generalized.laws import Model
from kedict_jax.estimate.generalized.repulsion import Law, Shapes, repulsion
from kedict_jax.estimate.geometry import gaussian_metric
from kedict_jax.estimate.problem import Criterion, Metric, Problem, Terms
from kedict_jax.estimate.rows import Table
from kedict_jax.kernels.base import Kernel
from kedict_jax.linalg.dense import matmul
from kedict_jax.runtime.types import Num, Tree
from kedict_jax.sums.batches import map_points

LENGTHSCALE = 1.5  # in spreads of the residuals: 92% efficiency under Gaussian noise


class FamilyMMD(Criterion):
    """Compares each response with its family's law, which sees the coefficients in one sum.

    A row holds its speed, the law's constants and the covariates. The speed is the spreads that the
    law moves for a unit of the link. The log of the spread changes at the rate `widening` with the
    log of the dispersion.
    """

    law: Law = static()
    shapes: Shapes | None = static()
    widening: float = static()

    has_leverage = True

    def terms(self, k: Kernel, model: Tree, table: Table, key: Array | None) -> Terms:
        count = len(model["coefficients"])
        constants = table.covariates[:, 1:-count]
        moves = matmul(table.covariates[:, -count:], model["coefficients"])
        moved = Model(moves, model.get("log_dispersion"))

        def attraction(own: Model, row: Array, k: Kernel) -> Array:
            return lookup_mean(k, self.law(own, row[1:]), row[None, :1])[0]

        return Terms(
            repulsion(k, self.law, self.shapes, moved, constants),
            _each_row(attraction, moved, jnp.hstack([table.points, constants]), k),
        )

    def metric(self, problem: Problem[Self], factors: Num | None, counts_all: bool) -> Metric:
        """That of a Gaussian, which each law nearly is on its scale. It compiles nothing."""
        rows, basis = np.asarray(problem.rows.covariates), np.asarray(problem.parameters.basis)
        weights = np.asarray(problem.rows.shares() * (1 if factors is None else factors))
        count = len(problem.parameters.model["coefficients"])
        size, of_mean, of_scale = map(float, gaussian_metric(LENGTHSCALE, 1.0))
        moves = rows[:, :1] * (rows[:, -count:] @ basis[:count])
        widens = self.widening * basis[count:]
        scales = weights.sum() * widens.T @ widens
        total = of_mean * (moves.T * weights) @ moves + of_scale * scales
        each = of_mean * moves**2 + of_scale * (widens**2).sum(axis=0)
        return Metric(total, scales, size * weights.sum(), each)


_OfRow = Callable[[Model, Array, Kernel], Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _each_row(function: _OfRow, model: Model, rows: Array, k: Kernel) -> Array:
    """The function at each row and its move, with derivatives in the model alone.

    They are taken in a row's one or two numbers, so their cost does not grow with the covariates.
    """

    def of_row(row: Array) -> Array:
        return function(model._replace(move=row[0]), row[1:], k)

    return map_points(of_row, jnp.column_stack([model.move, rows]))


@_each_row.defjvp
def _each_row_jvp(
    function: _OfRow, primals: tuple[Model, Array, Kernel], tangents: tuple[Model, Array, Kernel]
) -> tuple[Array, Array]:
    def with_slopes(own: Model, row: Array, k: Kernel) -> Array:
        slopes, value = jax.jacfwd(lambda own: (function(own, row, k),) * 2, has_aux=True)(own)
        return jnp.stack([value, *jax.tree.leaves(slopes)])

    value, *slopes = jnp.unstack(_each_row(with_slopes, *primals), axis=1)
    steps = (step.reshape(-1, *[1] * (value.ndim - 1)) for step in jax.tree.leaves(tangents[0]))
    return value, functools.reduce(jnp.add, map(jnp.multiply, slopes, steps))

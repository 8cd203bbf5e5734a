"""A tile's sum of a discrepancy kernel, with all its slopes in the rows from one loop."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.kernels.uniformity import FORMS, Form
from kedict_jax.linalg.dense import matmul
from kedict_jax.special.elementary import products_of_others
from kedict_jax.special.fusion import sums_together
from kedict_jax.sums.tiles import Weighted


def _halves(form: Form, a: Array) -> tuple[Array, Array]:
    """For a ≥ b, a factor is the first at a, plus the second at b, less 2 square ab."""
    even = form.unary(a) + form.square * a * a
    return even - form.gap * a, even + form.gap * a


def _row_sums(form: Form, x: Array, y: Array, w: Array, is_first: bool) -> tuple[Array, Array]:
    """Σ_j w_j K(x_i, y_j) and its gradient in x_i. At a tie, K's first point counts as greater."""
    dim = x.shape[1]
    folds = 4 if dim <= (4 if form.square else 6) else 2  # LLVM unrolls only a short loop
    values, slopes = jax.jvp(functools.partial(_halves, form), (x.T,), (jnp.ones_like(x.T),))
    padded = jnp.pad(jnp.vstack([y.T, *_halves(form, y.T), w]), ((0, 0), (0, -len(y) % folds)))
    rows, columns = jax.lax.optimization_barrier((jnp.vstack([x.T, *values, *slopes]), padded))
    rows, columns = rows[:, None, None], columns.reshape(len(columns), folds, -1, 1)
    factors, partials = [], []
    for i in range(dim):
        a, upper_a, lower_a, upper_slope, lower_slope = (rows[i + j * dim] for j in range(5))
        b, upper_b, lower_b = (columns[i + j * dim] for j in range(3))
        is_upper = a >= b if is_first else a > b
        factors.append(jnp.where(is_upper, upper_a + lower_b, lower_a + upper_b))
        partials.append(jnp.where(is_upper, upper_slope, lower_slope))
        if form.square:
            factors[i] -= 2 * form.square * b * a
            partials[i] -= 2 * form.square * b
    others = products_of_others(factors, columns[-1])
    parts = sums_together([others[-1] * factors[-1], *map(operator.mul, others, partials)])
    total, *gradient = (matmul(jnp.ones_like(part[:, 0]), part) for part in parts)
    return total, jnp.stack(gradient, axis=1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _total(form: Form, x: Array, v: Array, y: Array, w: Array) -> Array:
    return jnp.sum(v * _row_sums(form, x, y, w, True)[0])


@_total.defjvp
def _total_jvp(form: Form, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, v, y, w), (dx, dv, dy, dw) = primals, tangents
    rows, by_x = _row_sums(form, x, y, w, True)
    columns, by_y = _row_sums(form, y, x, v, False)
    in_rows = jnp.sum(rows * dv + v * jnp.sum(by_x * dx, axis=1))
    return jnp.sum(v * rows), in_rows + jnp.sum(columns * dw + w * jnp.sum(by_y * dy, axis=1))


def discrepancy_total(k: Any, rows: Weighted, columns: Weighted) -> Array:
    """Σ_ij v_i w_j K_ij, as a function of the points, from which their other feature follows."""
    return _total(FORMS[k.kind], rows.items[0], rows.weights, columns.items[0], columns.weights)

"""Tiles of radial kernels and their Stein kernels through matrix products.

‖x − y‖² = ‖x‖² + ‖y‖² − 2 x·y is far cheaper in many dimensions, and far cheaper to differentiate
in any. It cancels, so points are centred first and each tile is checked to be compact.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.radial import IMQ, ExpQuad, Matern, Radial
from kedict_jax.kernels.stein import Langevin
from kedict_jax.linalg.dense import matmul, whitener
from kedict_jax.special.elementary import clamp_at_zero

# The error in r² is a few eps times the largest ‖x‖², which these limits therefore bound.
_MAX_SQUARED_NORM_64, _MAX_SQUARED_NORM_32 = 1000, 64


def has_product_form(k: Kernel) -> bool:
    """The kernel must be smooth in r², where the cancellation leaves an absolute error."""
    if isinstance(k, Langevin):
        return type(k.base) in (ExpQuad, IMQ) and cast(Radial, k.base).radial_scale is not None
    if isinstance(k, Matern) and not k.is_setting("nu"):  # its order may be low
        return False
    return isinstance(k, Radial) and k.is_differentiable


def _standardised(k: Any, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Both sets of points, about the mean of `rows` and in units of the kernel's lengthscale."""
    centre = jax.lax.stop_gradient(jnp.mean(rows, axis=0, keepdims=True))
    if k.lengthscale is None:
        whiten = whitener(k.matrix).T
        return matmul(rows - centre, whiten), matmul(columns - centre, whiten)
    rate = 1 / k.lengthscale.reshape(1, -1)
    return (rows - centre) * rate, (columns - centre) * rate


def is_compact(k: Kernel, rows: Any, columns: Any) -> Array:
    """Whether r² keeps an absolute error below 1e-12, or 3e-5 in float32."""
    if isinstance(k, Langevin):
        k, rows, columns = k.base, rows[0], columns[0]
    squared_norms = jnp.sum(jnp.vstack(_standardised(k, rows, columns)) ** 2, axis=1)
    if isinstance(k, IMQ):  # its peak has the width ℓ / √(2β)
        squared_norms *= jnp.maximum(k.beta, 1)
    limit = _MAX_SQUARED_NORM_64 if rows.dtype == jnp.float64 else _MAX_SQUARED_NORM_32
    return jnp.max(squared_norms) < limit


def _products(left: Array, right: Array, own_left: Array, own_right: Array) -> Array:
    """left_i·right_j + own_left_i + own_right_j, in one matrix product."""
    left = jnp.column_stack([left, own_left, jnp.ones_like(own_left)])
    return matmul(left, jnp.column_stack([right, jnp.ones_like(own_right), own_right]).T)


def _squared_distances(x: Array, y: Array) -> Array:
    return _products(-2 * x, y, jnp.sum(x * x, axis=1), jnp.sum(y * y, axis=1))


def product_block(k: Any, rows: Any, columns: Any) -> Array:
    """A tile of the radial kernel φ(q), for q = r², or of its Stein kernel.

    With the scores s, and u − v = (x − y) / ℓ² in the original units, the Stein kernel is
    φ s(x)·s(y) + 2 φ′ drift − 4 φ″ ‖u − v‖², where drift = (u − v)·(s(y) − s(x)) − Σ 1 / ℓ².
    """
    if not isinstance(k, Langevin):
        q = _squared_distances(*_standardised(k, rows, columns))
        return k.of_squared_radius(q if type(k) in (ExpQuad, IMQ) else clamp_at_zero(q))
    base: Any = k.base
    x, y = _standardised(base, rows[0], columns[0])
    score_x, score_y = rows[1], columns[1]
    rate = jnp.broadcast_to(1 / base.lengthscale, x.shape[1:])[None]
    q, u, v = _squared_distances(x, y), x * rate, y * rate
    own = -jnp.sum(u * score_x, axis=1) - jnp.sum(rate**2), -jnp.sum(v * score_y, axis=1)
    drift = _products(jnp.hstack([u, score_x]), jnp.hstack([score_y, v]), *own)
    uv_squared = _squared_distances(u, v) if base.lengthscale.ndim else q * base.lengthscale**-2
    value, slope, curvature = base.with_derivatives(q)
    return value * matmul(score_x, score_y.T) + 2 * slope * drift - 4 * curvature * uv_squared

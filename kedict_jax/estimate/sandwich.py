"""Standard errors of a minimiser of Σ w_i loss_i, by automatic differentiation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import scipy.special
from jax import Array
from jax.flatten_util import ravel_pytree

from kedict_jax.core.arrays import is_float_array
from kedict_jax.core.compiled import map_floats
from kedict_jax.core.mesh import current_ring
from kedict_jax.core.parameters import Parameters
from kedict_jax.fitting import FitResult
from kedict_jax.kernels.base import Kernel
from kedict_jax.numerics.linalg import matmul

_CHUNK_ENTRIES = 2**16


class Estimate(FitResult):
    """A `FitResult` with the `kernel` that was used, and sandwich standard errors.

    `stderr` is shaped like the model: 0 for a fixed parameter, and infinite for one that the data
    do not determine. `covariance` is between the entries of the free leaves, in their order.
    """

    kernel: Kernel
    stderr: Any
    covariance: Array | None

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of the normal confidence intervals, shaped like the model."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, got {level}")
        if self.stderr is None:
            raise ValueError("this fit was made with stderr=False")
        z = float(scipy.special.ndtri((1 + level) / 2))

        def end(sign: int) -> Any:
            return jax.tree.map(
                lambda value, error: value + sign * z * error if is_float_array(value) else value,
                self.model,
                self.stderr,
            )

        return end(-1), end(1)


def _chunks(rows: Any, weights: Array, size: int) -> tuple[Any, Array]:
    count = -(-len(weights) // size)
    size = -(-len(weights) // count)

    def split(leaf: Array, mode: str) -> Array:
        padding = [(0, count * size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode).reshape(count, size, *leaf.shape[1:])

    return jax.tree.map(lambda leaf: split(leaf, "edge"), rows), split(weights, "constant")


def sandwich(
    losses: Callable[[Any, Any], Array],
    parameters: Parameters,
    rows: Any,
    weights: Array,
    degree: int = 1,
) -> tuple[Any, Array]:
    """The standard errors and the covariance. `degree` is 2 if each loss is itself a data mean."""
    model = parameters.model(parameters.start)
    zeros = map_floats(jnp.zeros_like, model)
    if not parameters.paths:
        return zeros, jnp.zeros((0, 0), weights.dtype)
    origin, unpack = ravel_pytree(parameters.origin())

    def moments(u: Array, local: tuple[Any, Array]) -> tuple[Array, Array]:
        def of_chunk(chunk: tuple[Any, Array]) -> tuple[Array, Array]:
            def total(u: Array) -> tuple[Array, Array]:
                each = losses(parameters.model(parameters.values(unpack(u))), chunk[0]) * chunk[1]
                return jnp.sum(each), each

            curvature, slopes = jax.jacfwd(jax.grad(total, has_aux=True))(u)
            return curvature, matmul(slopes.T, slopes)

        return jax.lax.map(of_chunk, _chunks(*local, max(_CHUNK_ENTRIES // len(u), 64)))

    if (ring := current_ring()) is None:
        parts = moments(origin, (rows, weights))
    else:
        parts = ring.map(moments, origin, (ring.pad(rows), ring.pad(weights, "constant")))
    curvature, scatter = (part.sum(axis=0) for part in parts)
    jacobian = jax.jacfwd(lambda u: ravel_pytree(parameters.values(unpack(u)))[0])(origin)

    # Some free coordinates are redundant, such as a common shift of a mixture's log weights.
    diagonal = jnp.abs(jnp.diagonal(curvature))
    unit = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
    eigenvalues, vectors = jnp.linalg.eigh(curvature * jnp.outer(unit, unit))
    eps = float(jnp.finfo(weights.dtype).eps)
    curved = eigenvalues > eps**0.6
    effects = matmul(jacobian * unit[None], vectors)
    response = matmul(effects * jnp.where(curved, 1 / eigenvalues, 0)[None], vectors.T * unit[None])
    share = jnp.sum(weights**2)
    covariance = degree**2 / (1 - share) * matmul(response, matmul(scatter, response.T))
    loose = jnp.sum(jnp.where(curved[None], 0, effects**2), 1) > 1e-4 * jnp.sum(effects**2, 1)
    errors = jnp.where(loose, jnp.inf, jnp.sqrt(jnp.abs(jnp.diagonal(covariance))))
    return parameters.placed_in(zeros, ravel_pytree(parameters.start)[1](errors)), covariance

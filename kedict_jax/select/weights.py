"""The best weights for given points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_point_set
from kedict_jax.core.columns import matched
from kedict_jax.core.constraints import as_finite
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.centring import centred_amid
from kedict_jax.embeddings.means import double_mean, kernel_mean
from kedict_jax.gp.conditioning import condition
from kedict_jax.gp.observations import check_points_of, observe
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.kernels.centred import growing_part
from kedict_jax.kernels.matrices import gram
from kedict_jax.kernels.stein import Langevin
from kedict_jax.measures.base import MeasureLike
from kedict_jax.measures.empirical import as_measure
from kedict_jax.runtime.placement import platform
from kedict_jax.runtime.precision import float_type
from kedict_jax.runtime.releases import enable_x64
from kedict_jax.runtime.staging import to_device, to_host
from kedict_jax.runtime.tracing import is_direct_call, is_traced
from kedict_jax.select.nonnegative import nonnegative_weights


def _can_widen(dtype: np.dtype, inputs: Any) -> bool:
    is_concrete = is_direct_call() and not is_traced(inputs)
    return dtype == np.float32 and is_concrete and platform(inputs) in ("cpu", "gpu")


def optimal_weights(
    k: Kernel,
    P: MeasureLike | ArrayLike,
    x: ArrayLike,
    *,
    sum_to_one: bool = False,
    nonnegative: bool = False,
) -> Array:
    """The weights w = K⁻¹ K_P(x) on the points x, which minimise the MMD to P.

    Args:
        k: A scalar-valued kernel.
        P: A measure, or an array of points.
        x: The points, of shape (n,) or (n, d).
        sum_to_one: Whether to minimise among the weights that sum to P's mass. A Stein kernel needs
            this, since its free weights are all 0.
        nonnegative: Whether to minimise among the weights that are not negative. Many are then
            exactly 0. With `sum_to_one` they lie on the simplex.

    Returns:
        A weight for each point. They may be negative, unless `nonnegative`.

    Raises:
        ValueError: If the points do not have P's dimension or number more than 8,192, or a Stein
            kernel comes without `sum_to_one`.
        NoClosedForm: If `k` has no formula under P.

    Examples:
        >>> k, P = kernels.ExpQuad(1.0), measures.Gaussian(0, std=1)
        >>> print(select.optimal_weights(k, P, [-1, 1]).round(3))
        [0.485 0.485]
        >>> print(select.optimal_weights(k, P, [1, 2], nonnegative=True).round(3))
        [0.551 0.   ]
    """
    check_is_kernel(k, scalar_for="optimal_weights")
    if isinstance(k, Langevin) and not sum_to_one:
        raise ValueError("the free weights of a Stein kernel are all zero: give sum_to_one=True")
    P, x = as_measure(P), as_finite(matched(P, x, "P and x"), "x")
    dtype = float_type((k, P, x))
    if not sum_to_one and growing_part(k) is not None and _can_widen(dtype, (k, P, x)):
        # Free weights depend on the origin, so a distant one leaves K nearly singular.
        with enable_x64(True):
            weights = optimal_weights(k, P, np.asarray(x, float), nonnegative=nonnegative)
        return to_device(np.asarray(weights, dtype))
    data = observe(k, x, np.zeros(x.shape[:1], dtype))
    if sum_to_one and growing_part(k) is not None:  # only then is the origin free to move
        check_points_of(P, x)
        k = centred_amid(k, as_measure(x))
        # The centred kernel vanishes at its centre. A constant makes it definite, at no cost.
        k += jax.lax.stop_gradient(gram(k, x).diagonal().mean())
    check_points_of(P, x)
    if not nonnegative:
        offset = jnp.inf if sum_to_one else None
        return to_device(to_host(condition(k, P, data, 0.0, offset=offset)[0].weights)[:, 0])
    if sum_to_one and not is_traced(mass := P.mass) and not to_host(mass) > 0:
        raise ValueError(f"weights that are not negative cannot sum to P's mass, which is {mass}")
    means = kernel_mean(k, P, as_point_set(to_host(x), "x"))
    constraint = (P.mass, double_mean(k, P)) if sum_to_one else None
    return nonnegative_weights(gram(k, x), means, constraint)

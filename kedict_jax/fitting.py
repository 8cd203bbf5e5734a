"""Fitting any pytree by gradient, within the constraints that its fields declare."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from kedict_jax.core.arrays import as_count, default_key, is_traced
from kedict_jax.core.compiled import float_type
from kedict_jax.core.parameters import Bounds, Fixed, Parameters
from kedict_jax.core.progress import progress_bar, report_step
from kedict_jax.core.pytree import Pytree
from kedict_jax.numerics.minimise import Outcome, minimise, minimise_noisy


class FitResult(Pytree):
    """The best `model` seen and its `loss`, and whether the search `converged`.

    `history` is the loss at the start and after each of the `steps`. Inside `jit` or `vmap` it
    keeps the length max_steps + 1, padded with NaN.
    """

    model: Any
    loss: Array
    converged: Array
    steps: Array
    history: Array


R = TypeVar("R", bound=FitResult)


def fit(
    loss: Callable[..., Array],
    model: Any,
    fixed: Fixed = (),
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 1000,
    progress: bool = False,
    *,
    tol: float | None = None,
    bounds: Bounds | None = None,
    restarts: int = 0,
    stochastic: bool = False,
    key: Array | None = None,
) -> FitResult:
    """Minimise `loss(model)` over the numeric leaves of any pytree, in one compiled loop.

    `fixed` holds paths such as "std" or "kernel.lengthscale"; a path covers all below it, and *
    is a wildcard. `bounds` maps paths to (low, high), with None for no limit. `optimizer` is any
    optax optimiser, by default L-BFGS. `tol` is relative to the largest gradient seen: 1e-6 by
    default, and 1e-3 in float32. A loss or gradient that is not finite ends the search with the
    best finite model and `converged` false. `restarts` adds searches from random starts.

    With `stochastic`, the loss is `loss(model, key)`. The search then takes all `max_steps`, by
    default with Adam, and averages the last half.

    Each call compiles `loss` anew. To fit many times, call this inside `jax.jit` or `jax.vmap`.

    >>> k, data = kernels.ExpQuad(1.0), [0.9, 1.0, 1.1, 50.0]
    >>> result = fit(lambda P: mmd2(k, P, data), measures.Gaussian(0.0, std=1.0), fixed="std")
    >>> print(f"{result.model.mean:.3f}")
    1.000
    """
    max_steps, restarts = as_count(max_steps, "max_steps", 0), as_count(restarts, "restarts", 0)
    if tol is not None and not 0 <= tol < 1:
        raise ValueError(f"tol must be in [0, 1), got {tol}")
    parameters, key = Parameters(model, fixed, bounds), default_key(key)
    noise = (key,) * stochastic
    value = jax.eval_shape(lambda free: loss(parameters.model(free), *noise), parameters.start)
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(f"loss must return one real number, got {value}")
    parameters.settle_types(value.dtype)
    if not parameters.paths:
        constant = jnp.asarray(loss(model, *noise))
        return FitResult(model, constant, jnp.isfinite(constant), jnp.int32(0), constant[None])
    dtype = float_type(parameters.start)
    if tol is None:
        tol = 1e-6 if value.dtype == dtype == jnp.float64 else 1e-3

    origin = [u.astype(dtype) for u in parameters.origin()]
    # L-BFGS compiles faster on one vector; a user's optimiser may rely on the model's structure.
    start, unpack = (
        ravel_pytree(origin)
        if optimizer is None
        else (parameters.shaped_like_model(origin), jax.tree.leaves)
    )

    @jax.jit  # traced once for its several uses
    def objective(u: Any, *noise: Array) -> Array:
        return loss(parameters.model(parameters.values(unpack(u))), *noise)

    def search(u: Any) -> Outcome:
        report = report_step if progress else None
        if stochastic:
            return minimise_noisy(objective, u, optimizer, max_steps, key, report)
        return minimise(objective, u, optimizer, max_steps, tol, report)

    @jax.jit
    def run() -> FitResult:
        best = _best_of(search, start, restarts, key) if restarts else search(start)
        return FitResult(parameters.values(unpack(best.position)), *best[1:])

    with progress_bar(progress, max_steps * (restarts + 1)):
        result = trimmed(run())
    if not is_traced(result.history) and jnp.isnan(result.history[0]):
        loss(model, *noise)  # outside jit, the library can say what is wrong
    return result.replace(model=parameters.model(result.model))


def trimmed(result: R) -> R:
    """The result without the padding of its history, unless that is traced."""
    if is_traced((result.steps, result.history)):
        return result
    history = jax.device_get(result.history)[: int(result.steps) + 1]
    return result.replace(history=jnp.asarray(history))


def _best_of(search: Callable[[Any], Outcome], start: Any, restarts: int, key: Array) -> Outcome:
    flat, unpack = ravel_pytree(start)
    shifts = 1.5 * jax.random.normal(key, (restarts + 1, len(flat)), flat.dtype).at[0].set(0)
    outcomes = jax.lax.map(lambda shift: search(unpack(flat + shift)), shifts)
    best = jnp.argmin(jnp.where(jnp.isfinite(outcomes.value), outcomes.value, jnp.inf))
    return jax.tree.map(lambda leaf: leaf[best], outcomes)

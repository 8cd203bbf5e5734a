"""Fitting any pytree by gradient, within the constraints that its fields declare."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from tqdm.auto import tqdm

from kedict_jax.core.arrays import as_count, is_traced
from kedict_jax.core.compiled import float_type
from kedict_jax.core.parameters import Parameters
from kedict_jax.core.pytree import Pytree
from kedict_jax.numerics.minimise import minimise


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


def fit(
    loss: Callable[[Any], Array],
    model: Any,
    fixed: str | Iterable[str] = (),
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 1000,
    progress: bool = False,
    *,
    tol: float | None = None,
) -> FitResult:
    """Minimise `loss(model)` over the numeric leaves of any pytree, in one compiled loop.

    `fixed` holds paths such as "std" or "kernel.lengthscale"; a path covers all below it, and *
    is a wildcard. `optimizer` is any optax optimiser, by default L-BFGS. `tol` is relative to the
    largest gradient seen: 1e-6 by default, and 1e-3 in float32. A loss or gradient that is not
    finite ends the search with the best finite model and `converged` false.

    Each call compiles `loss` anew. To fit many times, call this inside `jax.jit` or `jax.vmap`.

    >>> k, data = kernels.ExpQuad(1.0), [0.9, 1.0, 1.1, 50.0]
    >>> result = fit(lambda P: mmd2(k, P, data), measures.Gaussian(0.0, std=1.0), fixed="std")
    >>> print(f"{result.model.mean:.3f}")
    1.000
    """
    max_steps = as_count(max_steps, "max_steps", least=0)
    if tol is not None and not 0 <= tol < 1:
        raise ValueError(f"tol must be in [0, 1), got {tol}")
    parameters = Parameters(model, fixed)
    value = jax.eval_shape(lambda free: loss(parameters.model(free)), parameters.start)
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(f"loss must return one real number, got {value}")
    parameters.settle_types(value.dtype)
    if not parameters.paths:
        constant = jnp.asarray(loss(model))
        return FitResult(model, constant, jnp.isfinite(constant), jnp.int32(0), constant[None])
    if tol is None:
        tol = 1e-6 if value.dtype == float_type(parameters.start) == jnp.float64 else 1e-3

    bar = tqdm(total=max_steps, desc="fit", unit="step") if progress else None
    search = functools.partial(_search, loss, parameters, optimizer, max_steps, tol, bar)
    try:
        free, best, converged, steps, history = jax.jit(search)()
        if not is_traced(steps):
            history = jnp.asarray(jax.device_get(history)[: int(steps) + 1])
            if jnp.isnan(history[0]):
                loss(model)  # outside jit, the library can say what is wrong
    finally:
        if bar is not None:
            jax.effects_barrier()
            bar.close()
    return FitResult(parameters.model(free), best, converged, steps, history)


def _search(
    loss: Callable[[Any], Array],
    parameters: Parameters,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    tol: float,
    bar: Any,
) -> tuple[list[Array], Array, Array, Array, Array]:
    dtype = float_type(parameters.start)
    origin = [u.astype(dtype) for u in parameters.origin()]
    # L-BFGS compiles faster on one vector; a user's optimiser may rely on the model's structure.
    start, unpack = (
        ravel_pytree(origin)
        if optimizer is None
        else (parameters.shaped_like_model(origin), jax.tree.leaves)
    )

    @jax.jit  # traced once for its several uses
    def objective(u: Any) -> Array:
        return loss(parameters.model(parameters.values(unpack(u))))

    def show(value: Array) -> None:
        bar.set_postfix(loss=f"{float(value):.6g}", refresh=False)
        bar.update()

    report = None if bar is None else functools.partial(jax.debug.callback, show)
    end, converged = minimise(objective, start, optimizer, max_steps, tol, report)
    free = parameters.values(unpack(end.best.position))
    return free, end.best.value, converged, end.steps, end.history

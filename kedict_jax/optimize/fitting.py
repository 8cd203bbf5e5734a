"""Fitting any pytree by gradient, within the constraints that its fields declare."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import default_key, to_numpy
from kedict_jax.core.pytree import Pytree
from kedict_jax.optimize.implicit import differentiable
from kedict_jax.optimize.objective import Loss, Objective
from kedict_jax.optimize.parameters import Bounds, Fixed, Parameters
from kedict_jax.optimize.search import Outcome, Settings, search
from kedict_jax.runtime.closures import traced_once, with_closures
from kedict_jax.runtime.functions import Function
from kedict_jax.runtime.precision import is_float_array
from kedict_jax.runtime.programs import Program
from kedict_jax.runtime.progress import search_bar
from kedict_jax.runtime.staging import to_device, to_host
from kedict_jax.runtime.tracing import is_direct_call, is_traced
from kedict_jax.runtime.trees import Packed
from kedict_jax.runtime.types import Tree

if TYPE_CHECKING:
    import optax


M = TypeVar("M")

_NUDGE = 1e-3  # in free coordinates


class FitResult(Pytree, Generic[M]):
    """What a search found, and how it went.

    Attributes:
        model: The best model seen, of the same type as the start.
        loss: Its loss.
        converged: Whether the loss levelled off there.
        steps: The number of steps taken.
        history: The loss at the start and after each step. Inside `jit` or `vmap` it keeps the
            length max_steps + 1, padded with NaN.

    Examples:
        >>> result = fit(lambda x: (x - 3) ** 2, 0.0)
        >>> print(f"{result.model:.2f} {result.converged} {result.history[0]:.1f}")
        3.00 True 9.0
    """

    model: M
    loss: Array
    converged: Array
    steps: Array
    history: Array


def search_record(outcome: Outcome) -> tuple[Tree, Tree, Tree, Tree]:
    """The fields of a `FitResult` after its model."""
    history = to_host(outcome.history)
    if not is_traced((outcome.steps, history)):
        history = history[: int(outcome.steps) + 1]
    return outcome.loss, outcome.converged, outcome.steps, history


def explain_refusal(
    objective: Objective, outcome: Outcome, loss: Callable[[Tree], Array], given: Parameters
) -> None:
    """Raise the `NoClosedForm` that stopped a search at the edge of a formula, if one did."""
    if not is_direct_call() or outcome.converged or not np.isfinite(outcome.loss):
        return
    if int(outcome.steps) < len(outcome.history) - 1:
        ended = objective.parameters.with_basis(None).at(outcome.values)
        nudge = _NUDGE * np.cos(np.arange(len(ended.origin))).astype(ended.origin.dtype)
        with contextlib.suppress(ValueError):
            loss(given.with_leaves(ended.constrain(ended.origin + nudge).start).model)


def fit(
    loss: Callable[..., Array],
    model: M,
    fixed: Fixed = (),
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 1000,
    progress: bool = False,
    *,
    args: Iterable[Tree] = (),
    tol: float | None = None,
    bounds: Bounds | None = None,
    restarts: int = 0,
    stochastic: bool = False,
    key: Array | int | None = None,
) -> FitResult[M]:
    """Minimise `loss(model, *args)` over the numeric leaves of any pytree.

    The result's `model` and `loss` have derivatives in `args`, in fixed leaves and in whatever the
    loss closes over, by the implicit function theorem. They are NaN unless the search converged.

    Args:
        loss: A JAX function that returns one number.
        model: The start. Random keys and unsigned integers are left alone; signed ones are fitted.
        fixed: Paths such as "std" or "kernel.lengthscale". A path covers all below it, and * is a
            wildcard.
        optimizer: Any optax optimiser, in place of L-BFGS.
        max_steps: The most steps of one search.
        progress: Whether to show a bar.
        args: A tuple of further arguments. Each call traces the loss, and compiles it only if it
            is a new program: new numbers, here or in what it closes over, are not.
        tol: The final gradient, relative to the largest seen: 1e-6 by default, 1e-3 in float32.
        bounds: Maps paths to (low, high), with None for no limit.
        restarts: The number of further searches, from random starts.
        stochastic: Whether the loss is `loss(model, key, *args)`. The search then takes all
            `max_steps`, by default with Adam, and averages the last half.
        key: For restarts and a stochastic loss.

    Returns:
        The best finite model seen. `converged` is false if the loss did not level off there.

    Raises:
        ValueError: If the loss is not one real number, or a path matches no parameter.

    Examples:
        >>> def loss(P, data):
        ...     return mmd2(kernels.ExpQuad(1.0), P, data)
        >>> data = jnp.array([0.9, 1.0, 1.1, 50.0])
        >>> result = fit(loss, measures.Gaussian(0.0, std=1.0), fixed="std", args=(data,))
        >>> print(f"{result.model.mean:.3f}")
        1.000
    """
    settings = Settings(max_steps, tol, restarts, bool(progress), optimizer)
    given, args, key = Parameters.of(model, fixed, bounds), _as_arguments(args), default_key(key)
    noise = (key,) if stochastic else ()
    if not given.slots:
        _objective(loss, given, noise, args)  # checks the loss
        constant = jnp.asarray(loss(model, *noise, *args))
        return FitResult(model, constant, jnp.isfinite(constant), jnp.int32(0), constant[None])

    with traced_once():
        objective = _objective(loss, given, noise, args)
        with search_bar(settings.progress, settings.total_steps):
            outcome = search(objective, settings, key)
    if not is_traced(outcome.history) and np.isnan(outcome.history[0]):
        loss(model, *noise, *args)  # outside jit, the library can say what is wrong
    explain_refusal(objective, outcome, lambda moved: loss(moved, *noise, *args), given)
    outcome = differentiable(objective, outcome)
    free, *record = to_device((objective.parameters.split(outcome.values), *search_record(outcome)))
    return FitResult(given.with_leaves(free).model, *record)


def _as_arguments(args: object) -> tuple[Tree, ...]:
    """With arrays for tables and whole numbers, which would otherwise be static."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (data,), got {args!r:.80}")

    def as_argument(leaf: Tree) -> Tree:
        if type(leaf) is int:
            return jnp.asarray(leaf)
        is_table = hasattr(leaf, "__array__") and not isinstance(leaf, Array | np.generic)
        return jnp.asarray(to_numpy(leaf, "args")) if is_table else leaf

    return jax.tree.map(as_argument, tuple(args))


def _objective(
    function: Callable[..., Array], given: Parameters, noise: tuple[Array, ...], args: Tree
) -> Objective:
    """The user's loss, checked, with its dtype for the leaves that came from Python numbers."""
    if args:
        traced, parameters = Function(function), given
    else:  # fixed leaves are closed over, so that they stay concrete and need not be hashable
        traced = Function(
            lambda m, *key: function(given.with_leaves(given.free_leaves_of(m)).model, *key)
        )
        floats = map(lambda x, blank: x if is_float_array(x) else blank, given.leaves, given.blanks)
        parameters = given.with_leaves(given.start, floats)
    if not jax.config.read("jax_enable_x64"):  # spares a second trace
        parameters = parameters.typed(np.float32)

    def examine(operands: tuple[Tree, ...]) -> tuple[Tree, Program]:
        value = jax.eval_shape(lambda packed: _apply(*packed.unpack()), Packed(operands))
        return value, operands[-1].cases[-1].program

    value, program = with_closures(examine, (parameters.model, *noise, *args, traced), _objective)
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(f"loss must return one real number, got {value}")
    dtype = jnp.promote_types(value.dtype, np.float32) if value.dtype.itemsize < 4 else value.dtype
    return Objective(_loss_of(program), parameters.typed(dtype), (*args, traced), *noise)


def _apply(*operands: Tree) -> Array:
    return operands[-1](*operands[:-1])


@functools.lru_cache(maxsize=16)
def _loss_of(program: Program) -> Loss:
    """One for each of the latest programs, so that the compiled code of older ones is freed."""
    return Loss(_apply)

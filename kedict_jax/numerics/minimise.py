"""The library's one optimiser loop, over unconstrained arrays."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from kedict_jax.core.compiled import float_type


class Point(NamedTuple):
    position: Any
    value: Array
    gradient: Any


class Search(NamedTuple):
    current: Point
    best: Point
    optimiser_state: Any
    history: Array
    steps: Array
    stalls: Array
    steepest: Array
    settled: Array


def _largest(tree: Any) -> Array:
    sizes = [jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.maximum, sizes)


def _is_finite(point: Point) -> Array:
    return jnp.isfinite(point.value) & jnp.isfinite(_largest((point.position, point.gradient)))


def minimise(
    objective: Callable[[Any], Array],
    position: Any,
    optimiser: optax.GradientTransformation | None,
    max_steps: int,
    tol: float,
    report: Callable[[Array], None] | None = None,
) -> tuple[Search, Array]:
    """The final search and whether it converged. No `optimiser` means L-BFGS.

    It converges when the gradient is below `tol` times the largest one seen and the step is
    negligible too, or when rounding stops all progress with the gradient below √tol times that.
    """
    first = Point(position, *jax.value_and_grad(objective)(position))
    dtype = float_type(position)
    eps = max(float(jnp.finfo(t).eps) for t in (dtype, first.value.dtype))
    slope = _largest(first.gradient)
    # L-BFGS takes its first step along the raw gradient: this makes it blind to the loss's units.
    unit = jnp.where(slope > 0, slope, 1) if optimiser is None else jnp.ones((), dtype)
    rule = optax.with_extra_args_support(optimiser or optax.lbfgs(memory_size=20))

    def scaled(u: Any) -> Array:
        return objective(u).astype(dtype) / unit

    def advance(point: Point, state: Any) -> tuple[Point, Any]:
        gradient = optax.tree.scale(1 / unit, point.gradient)
        updates, state = rule.update(
            gradient,
            state,
            point.position,
            value=point.value / unit,
            grad=gradient,
            value_fn=scaled,
        )
        u = optax.apply_updates(point.position, updates)
        if optimiser is not None:
            return Point(u, *jax.value_and_grad(objective)(u)), state
        value, gradient = (optax.tree.get(state, name) for name in ("value", "grad"))
        return Point(u, (value * unit).astype(point.value.dtype), gradient * unit), state

    def is_flat(search: Search) -> Array:
        scale = jnp.maximum(search.steepest, jnp.abs(search.best.value))
        return _largest(search.best.gradient) <= tol**0.5 * scale + 100 * eps * (slope <= 100 * eps)

    def step(search: Search) -> Search:
        old, best = search.current, search.best
        new, state = advance(old, search.optimiser_state)
        if report is not None:
            report(new.value)
        rounding = 4 * eps * jnp.abs(best.value)
        change = jnp.abs(new.value - old.value)
        # Other optimisers may climb for a while; L-BFGS climbs only when it is lost in rounding.
        progress = best.value - new.value if optimiser is None else change
        better = _is_finite(new) & (new.value <= best.value + rounding)
        steepness = _largest(new.gradient)
        moved = _largest(optax.tree.sub(new.position, old.position))
        still = (moved <= tol * (1 + _largest(new.position))) | (change <= tol**2 * abs(new.value))
        return Search(
            current=new,
            best=optax.tree.where(better, new, best),
            optimiser_state=state,
            history=search.history.at[search.steps + 1].set(new.value),
            steps=search.steps + 1,
            stalls=jnp.where(progress > rounding, 0, search.stalls + 1),
            steepest=jnp.where(better, jnp.maximum(search.steepest, steepness), search.steepest),
            settled=better & still & (steepness <= tol * search.steepest),
        )

    def is_stalled(search: Search) -> Array:
        return search.stalls >= 2 if optimiser is None else (search.stalls >= 20) & is_flat(search)

    def goes_on(search: Search) -> Array:
        stop = search.settled | is_stalled(search) | (search.steps >= max_steps)
        return _is_finite(search.current) & ~stop

    history = jnp.full(max_steps + 1, jnp.nan, first.value.dtype).at[0].set(first.value)
    zero = jnp.zeros((), jnp.int32)
    start = Search(first, first, rule.init(position), history, zero, zero, slope, slope == 0)
    end = jax.lax.while_loop(goes_on, step, _typed_like_next(step, start))
    return end, _is_finite(end.current) & (end.settled | (is_stalled(end) & is_flat(end)))


def _typed_like_next(step: Callable[[Search], Search], start: Search) -> Search:
    """optax starts some of its state in the default dtype, which a float32 step then changes."""
    if float_type(start.optimiser_state) == float_type(start.current.position):
        return start
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), start, jax.eval_shape(step, start))

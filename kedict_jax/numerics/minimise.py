"""The optimiser loops, over unconstrained arrays."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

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


class Outcome(NamedTuple):
    position: Any
    value: Array
    converged: Array
    steps: Array
    history: Array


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
) -> Outcome:
    """The best point seen. No `optimiser` means L-BFGS.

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
    converged = _is_finite(end.current) & (end.settled | (is_stalled(end) & is_flat(end)))
    return Outcome(end.best.position, end.best.value, converged, end.steps, end.history)


def minimise_noisy(
    objective: Callable[[Any, Array], Array],
    position: Any,
    optimiser: optax.GradientTransformation | None,
    steps: int,
    key: Array,
    report: Callable[[Array], None] | None = None,
) -> Outcome:
    """Stochastic descent, by default with Adam; the result is the mean of the last half's points.

    It has converged if the mean gradient of that half is within four standard errors of zero.
    """
    start, unpack = ravel_pytree(position)
    schedule = optax.cosine_decay_schedule(0.1, max(steps, 1), alpha=0.02)
    rule = optimiser or optax.adam(schedule, b2=0.99, eps=1e-30)

    def step(carry: Any, index: Array) -> tuple[Any, Array]:
        u, state, sums, finite = carry
        value, gradient = jax.value_and_grad(objective)(unpack(u), jax.random.fold_in(key, index))
        if report is not None:
            report(value)
        updates, state = rule.update(gradient, state, unpack(u))
        slope, update = (ravel_pytree(tree)[0].astype(u.dtype) for tree in (gradient, updates))
        finite &= _is_finite(Point(update, value, slope))
        counted = jnp.where(finite & (index >= steps // 2), jnp.stack([u, slope, slope**2]), 0)
        return (jnp.where(finite, u + update, u), state, sums + counted, finite), value

    first = start, rule.init(position), jnp.zeros((3, len(start)), start.dtype), jnp.array(True)
    (last, _, sums, finite), history = jax.lax.scan(step, first, jnp.arange(steps + 1))
    count = steps + 1 - steps // 2
    level = jnp.all(sums[1] ** 2 <= 16 * sums[2]) & jnp.any(sums[2] > 0)
    position = unpack(jnp.where(finite, sums[0] / count, last))
    return Outcome(position, jnp.mean(history[-count:]), finite & level, jnp.int32(steps), history)


def _typed_like_next(step: Callable[[Search], Search], start: Search) -> Search:
    """optax starts some of its state in the default dtype, which a float32 step then changes."""
    if float_type(start.optimiser_state) == float_type(start.current.position):
        return start
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), start, jax.eval_shape(step, start))

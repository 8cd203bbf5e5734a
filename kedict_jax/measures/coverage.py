"""Whether one measure has a density with respect to another, as `reweight` needs."""

import contextlib
import functools
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import nodes, rebuilt, unchecked
from kedict_jax.core.stacks import examples, grouped
from kedict_jax.measures.base import Measure
from kedict_jax.measures.discrete import Discrete
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.product import Product
from kedict_jax.measures.pushforward import Pushforward
from kedict_jax.measures.von_mises import VonMises
from kedict_jax.runtime.precision import working_type
from kedict_jax.runtime.staging import to_host
from kedict_jax.runtime.tracing import is_direct_call, is_traced
from kedict_jax.runtime.trees import equal_trees
from kedict_jax.special.cube_points import sobol_cube

T = TypeVar("T")


@dataclass(frozen=True)
class _Probing:
    """Where two supports are compared."""

    points: int = 2048  # Sobol points, which find a gap that holds a thousandth of the mass
    corners: int = 256  # of the unit cube, which are all of them up to eight dimensions
    tail: float = 1e-6  # the probability beyond a corner; float32 can still take it from 1


_PROBING = _Probing()

Kinds = list[frozenset[str]]
_DISCRETE, _CONTINUOUS, _PERIODIC = (frozenset([s]) for s in ("discrete", "continuous", "periodic"))


class OneTurn(VonMises):
    """A von Mises law with a density on the line: zero outside the turn that holds its samples."""

    def log_prob_at(self, x: Array) -> Array:
        reach = jnp.pi + 4 * jnp.finfo(x.dtype).eps * (jnp.pi + abs(self.loc))
        return jnp.where(jnp.any(abs(x - self.loc) > reach), -jnp.inf, super().log_prob_at(x))


def _at_once(P: Measure, Q: Measure) -> contextlib.AbstractContextManager[None]:
    """Concrete measures give concrete answers, also inside a traced function."""
    is_needed = not is_direct_call() and not is_traced((P, Q))
    return jax.ensure_compile_time_eval() if is_needed else contextlib.nullcontext()


def _kinds(P: Measure) -> Kinds:
    """What `log_prob` is a density against, in each coordinate. The set is empty if unknown."""
    if isinstance(P, Mixture):
        columns = zip(*map(_kinds, examples(P.components)), strict=True)
        return [frozenset().union(*column) for column in columns]
    if isinstance(P, Product):
        found: dict[int, Kinds] = {}
        for group in grouped(P.components):
            found |= dict.fromkeys(group.places, _kinds(group.member(0)))
        return [kind for place in sorted(found) for kind in found[place]]
    if isinstance(P, Pushforward):
        inner = frozenset().union(*_kinds(P.base))
        if inner >= _DISCRETE:
            raise ValueError(
                "reweight has no density for the Pushforward of a discrete law: reweight its base, "
                "with the transform inside f"
            )
        return [_CONTINUOUS] * P.event_size
    if isinstance(P, Discrete | VonMises):
        return [_DISCRETE if isinstance(P, Discrete) else _PERIODIC] * P.event_size
    if P.has_full_support or type(P).__module__.startswith("kedict_jax."):
        return [_CONTINUOUS] * P.event_size
    points = _probes(P)  # a user's own law shows by its points
    if points is None or is_traced(points):
        return [frozenset()] * P.event_size
    are_whole = (np.asarray(points) % 1 == 0).all(axis=0)
    return [_DISCRETE if is_whole else _CONTINUOUS for is_whole in are_whole]


def _on_line(tree: T) -> T:
    def cut(P: object) -> object:
        return unchecked(OneTurn, vars(P)) if type(P) is VonMises else P

    return jax.tree.map(cut, tree, is_leaf=lambda node: isinstance(node, VonMises))


def comparable(P: Measure, Q: Measure) -> tuple[Measure, Measure]:
    """P and Q with densities against one reference measure, or a ValueError if there is none."""
    with _at_once(P, Q):
        first, second = P, Q
        # The Jacobians of one transform cancel.
        while isinstance(first, Pushforward) and isinstance(second, Pushforward):
            same = equal_trees(first.transform, second.transform)
            if is_traced(same) or not same:
                break
            first, second = first.base, second.base
        kinds = [a | b for a, b in zip(_kinds(first), _kinds(second), strict=True)]
    if any(kind > _DISCRETE for kind in kinds):
        raise ValueError(
            "reweight cannot divide the probabilities of a discrete law by a density, or the "
            "reverse: in each coordinate, P and Q must be both discrete or both continuous"
        )
    has_image = any(isinstance(node, Pushforward) for node in nodes((first, second)))
    return _on_line((P, Q)) if has_image or any(kind > _PERIODIC for kind in kinds) else (P, Q)


def _evened(tree: T) -> T:
    """With equal weights in each mixture, so that a rare component is looked at too."""

    def even(P: object) -> object:
        if not isinstance(P, Mixture):
            return P
        used = (P.weights > 0).astype(P.weights.dtype)
        shares = used / used.sum(axis=-1, keepdims=True)
        return rebuilt(P, components=_evened(P.components), weights=shares)

    return jax.tree.map(even, tree, is_leaf=lambda node: isinstance(node, Mixture))


@functools.partial(compiled, small=10**9)
def _probes(P: Measure) -> Array | None:
    u = sobol_cube(jax.random.key(0), _PROBING.points, P.cube_size, working_type())
    corners = jnp.where(u < 0.5, _PROBING.tail, 1 - _PROBING.tail).astype(u.dtype)
    # The first coordinate may choose a component, each of which has its own tails.
    by_component = corners.at[:, 0].set(u[:, 0])
    corners = jnp.vstack([corners[: _PROBING.corners], by_component[: _PROBING.corners]])
    try:
        return jax.vmap(_evened(P).from_cube)(jnp.vstack([u, corners]))[0]
    except NotImplementedError:
        try:
            return _evened(P).draw(jax.random.key(0), _PROBING.points)
        except NotImplementedError:
            return None


def covers(Q: Measure, P: Measure) -> Array | bool:
    """Whether Q has mass wherever P has, judged at Sobol points of P and far in its tails."""
    if Q.has_full_support:
        return True
    if P.has_full_support and not isinstance(Q, Mixture | Pushforward):
        return False
    with _at_once(P, Q):
        if (points := _probes(P)) is not None:
            log_q = to_host(Q.log_prob(points), np.inf)
            return ~(log_q == -np.inf).any()
    # All that is known of P is whether it is everywhere.
    return not P.has_full_support or _may_be_everywhere(Q)


def _may_be_everywhere(Q: Measure) -> bool:
    if isinstance(Q, Mixture | Product):
        parts = map(_may_be_everywhere, examples(Q.components))
        return any(parts) if isinstance(Q, Mixture) else all(parts)
    if isinstance(Q, Pushforward):  # a transform may stretch a bounded base over the line
        return Q.has_full_support or not Q.base.has_full_support
    return Q.has_full_support

"""Several results from one loop.

On the CPU, XLA gives a loop one output, so a value and its partial derivatives each repeat or store
the work that they share. A reduction is the exception. Over a short leading axis it is unrolled,
and the loop around it is vectorised.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from kedict_jax.linalg.dense import matmul

TALL = 4096  # from this many points, the passes over a batch cost more than compiling them
FOLDS = 4  # terms that one step of a loop adds


def by_coordinate(points: Array) -> Array:
    """The (d, n) transpose, stored as such, so that loops and products run along the points."""
    return jax.lax.optimization_barrier(points.T.ravel()).reshape(points.shape[::-1])


def stored(value: Array) -> Array:
    """The same numbers. Without this, a sum of them splits their loop into several."""
    info = jnp.finfo(value.dtype)
    return jax.lax.reduce_precision(value, info.nexp, info.nmant)


def sums_together(terms: Sequence[Array]) -> tuple[Array, ...]:
    """The sum of each array over its first axis, which should have a length from 2 to 4."""
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return jax.lax.reduce(tuple(terms), zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), (0,))


def linear_combination(partials: Sequence[Array], steps: Sequence[Array], folds: int) -> Array:
    """Σ_k partials[k] × steps[k], where a step is constant along its partial's last axis.

    Reverse mode takes the sums along that axis in one loop, which adds `folds` terms at a time.
    """
    spread = _spread.bind(*steps, length=partials[0].shape[-1], folds=folds)
    return functools.reduce(jnp.add, map(jnp.multiply, partials, spread))


def _broadcast(*steps: Array, length: int, folds: int) -> list[Array]:
    return [jnp.broadcast_to(step[..., None], (*step.shape, length)) for step in steps]


def _summed(cotangents: Any, *_: Any, length: int, folds: int) -> list[Array]:
    def folded(term: Array) -> Array:
        term = jnp.pad(term, [(0, 0)] * (term.ndim - 1) + [(0, -length % folds)])
        return jnp.moveaxis(term.reshape(*term.shape[:-1], folds, -1), -2, 0)

    parts = sums_together([folded(ad.instantiate_zeros(term)) for term in cotangents])
    return [matmul(part, jnp.ones(part.shape[-1], part.dtype)) for part in parts]


def _batched(steps: Any, axes: Any, **options: int) -> tuple[Any, Any]:
    return _broadcast(*steps, **options), axes


_spread = Primitive("spread")
_spread.multiple_results = True
_spread.def_impl(_broadcast)
_spread.def_abstract_eval(
    lambda *steps, length, folds: [jax.core.ShapedArray((*s.shape, length), s.dtype) for s in steps]
)
mlir.register_lowering(_spread, mlir.lower_fun(_broadcast))
batching.primitive_batchers[_spread] = _batched
ad.deflinear2(_spread, _summed)

"""Identities that hold where a kernel carries a copy of its measure, or of its transform."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import is_float_array
from kedict_jax.core.compiled import equal_trees
from kedict_jax.core.jit import Packed
from kedict_jax.core.restricted import restricted
from kedict_jax.embeddings.registry import lookup_double_mean, lookup_mean
from kedict_jax.kernels.base import Kernel, Wrapper
from kedict_jax.measures.base import Measure


class Tie(NamedTuple):
    """Whether two copies agree, and the differences of their parameters that can move apart."""

    holds: Array | bool = True
    gaps: tuple[Array, ...] = ()


def tie(a: Any, b: Any) -> Tie | None:
    """None if the trees differ statically. A number that both share cannot move apart."""
    if (holds := equal_trees(a, b)) is False:
        return None
    pairs = zip(Packed(a).numbers, Packed(b).numbers, strict=True)
    apart = ((x, y) for x, y in pairs if x is not y and is_float_array(x))
    return Tie(holds, tuple(jnp.where(holds, x - y, 0) for x, y in apart))


class _Anonymous(Wrapper):
    """A kernel for which the registry has only the rules that serve any kernel."""

    def evaluate(self, x: Any, y: Any) -> Array:
        return self.kernel.evaluate(x, y)


def _without_identity(operands: tuple[Kernel, Measure, Any]) -> Array:
    k, P, second = operands
    if second is None or isinstance(second, Measure):
        return lookup_double_mean(_Anonymous(k), P, P if second is None else second)
    return lookup_mean(_Anonymous(k), P, second)


def with_untied_slopes(
    value: Array, ties: Iterable[Tie], k: Kernel, P: Measure, second: Measure | Array
) -> Array:
    """K_P at the points `second`, or K_PQ, with a slope in one copy alone that is true or NaN.

    It is true where a rule for any kernel applies, as on the line.
    """
    gaps = [gap for found in ties for gap in found.gaps]
    operands = k, P, None if second is P else second
    return restricted(value, gaps, operands, general=_without_identity)

"""Identities that hold where a kernel carries a copy of its measure, or of its transform."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.registry import lookup_double_mean, lookup_mean
from kedict_jax.kernels.base import Kernel, Wrapper
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.kernels.tensor import Separable
from kedict_jax.kernels.warped import Warped
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Box
from kedict_jax.measures.gaussian import NormalFamily
from kedict_jax.measures.laws import Coordinatewise
from kedict_jax.runtime.precision import is_float_array
from kedict_jax.runtime.restricted import restricted
from kedict_jax.runtime.trees import Packed, equal_trees
from kedict_jax.transforms import Cdf


class Tie(NamedTuple):
    """Whether two copies agree, and the differences of their parameters that can move apart."""

    holds: Array | bool = True
    gaps: tuple[Array, ...] = ()


def tie(a: Any, b: Any) -> Tie | None:
    """None if the trees differ statically. A number that both share cannot move apart."""
    if (holds := equal_trees(a, b)) is False:
        return None
    pairs: Iterable[Any] = zip(Packed(a).numbers, Packed(b).numbers, strict=True)
    apart = ((x, y) for x, y in pairs if x is not y and is_float_array(x))
    return Tie(holds, tuple(jnp.where(holds, x - y, 0) for x, y in apart))


class _Anonymous(Wrapper):
    """A kernel for which the registry has only the rules that serve any kernel."""

    def evaluate(self, x: Any, y: Any) -> Array:
        return self.kernel.evaluate(x, y)


def _is_product(k: Kernel) -> bool:
    """Whether k is a product over coordinates, warped by the `Cdf` of independent ones."""
    if not (isinstance(k, Warped) and isinstance(k.transform, Cdf)):
        return False
    law, inner = k.transform.measure, k.kernel
    is_independent = isinstance(law, Box | Coordinatewise) or (
        isinstance(law, NormalFamily) and law.cov is None
    )
    return is_independent and (
        isinstance(inner, Separable) or (isinstance(inner, ExpQuad) and inner.matrix is None)
    )


def _on_each_line(k: Any) -> Kernel:
    factor = k.kernel.kernel if isinstance(k.kernel, Separable) else k.kernel
    return Separable(_Anonymous(Warped(factor, k.transform)))


def _without_identity(operands: tuple[Kernel, Measure, Any]) -> Array:
    k, P, second = operands
    k = _on_each_line(k) if P.event_size > 1 and _is_product(k) else _Anonymous(k)
    if second is None or isinstance(second, Measure):
        return lookup_double_mean(k, P, P if second is None else second)
    return lookup_mean(k, P, second)


def with_untied_slopes(
    value: Array, ties: Iterable[Tie], k: Kernel, P: Measure, second: Measure | Array
) -> Array:
    """K_P at the points `second`, or K_PQ, with a slope in one copy alone that is true or NaN.

    It is true where a rule for any kernel applies, as on the line or on a product of lines.
    """
    gaps = [gap for found in ties for gap in found.gaps]
    operands = k, P, None if second is P else second
    return restricted(value, gaps, operands, general=_without_identity)

"""Identities that hold where a kernel carries a copy of its measure, or of its transform."""

import contextlib
from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.pytree import map_per_coordinate, rebuilt
from kedict_jax.embeddings.factors import has_vector_parameters
from kedict_jax.embeddings.registry import lookup_double_mean, lookup_mean
from kedict_jax.kernels.base import Kernel, Wrapper
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.kernels.stein import Stein
from kedict_jax.kernels.tensor import Separable
from kedict_jax.kernels.warped import Warped
from kedict_jax.linalg.dense import matmul, whitener
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.runtime.precision import float_type, is_float_array
from kedict_jax.runtime.restricted import restricted
from kedict_jax.runtime.trees import Packed, equal_trees
from kedict_jax.runtime.types import Tree
from kedict_jax.special.elementary import products_of_others
from kedict_jax.sums.batches import map_points
from kedict_jax.transforms import Cdf


class Tie(NamedTuple):
    """Whether two copies agree, and the differences of their parameters that can move apart."""

    holds: Array | bool = True
    gaps: tuple[Array, ...] = ()


def tie(a: Tree, b: Tree) -> Tie | None:
    """None if the trees differ statically. A number that both share cannot move apart."""
    if (holds := equal_trees(a, b)) is False:
        return None
    pairs = zip(Packed(a).numbers, Packed(b).numbers, strict=True)
    apart = ((x, y) for x, y in pairs if x is not y and is_float_array(x))
    return Tie(holds, tuple(jnp.where(holds, x - y, 0) for x, y in apart))


class _Anonymous(Wrapper):
    """A kernel for which the registry has only the rules that serve any kernel."""

    def evaluate(self, x: Tree, y: Tree) -> Array:
        return self.kernel.evaluate(x, y)


def _embed(k: Kernel, P: Measure, second: Measure | Array | None) -> Array:
    """K_P at the points `second`, or K_PQ. None stands for P itself."""
    if second is None or isinstance(second, Measure):
        return lookup_double_mean(k, P, P if second is None else second)
    return lookup_mean(k, P, second)


def _factor(k: Kernel) -> Kernel | None:
    """The kernel on the line of which k is the product over coordinates, if there is one."""
    if isinstance(k, Separable):
        return k.kernel
    return k if isinstance(k, ExpQuad) and k.matrix is None else None


def _stein_by_coordinates(
    k: Stein, factor: Kernel, P: Measure, second: Measure | Array | None
) -> Array:
    """For products throughout: Σ_i (the Stein kernel of coordinate i) Π_(j ≠ i) (its base)."""
    is_points = not (second is None or isinstance(second, Measure))

    def on_line(i: Array) -> tuple[Array, Array]:
        line, law, other = map_per_coordinate(
            lambda leaf: leaf[i], (rebuilt(k, base=factor), P, second)
        )
        other = jnp.take(jnp.asarray(other), i[None], axis=1) if is_points else other
        return _embed(_Anonymous(line), law, other), _embed(line.base, law, other)

    steins, bases = jax.lax.map(on_line, np.arange(P.event_size, dtype=np.int32))
    return jnp.sum(
        steins * jnp.stack(products_of_others(list(bases), jnp.ones_like(bases[0]))), axis=0
    )


def _stein_under_gaussians(
    base: Kernel, target: Gaussian, P: Gaussian, second: Gaussian | Array
) -> Array:
    """The mean of the Stein kernel, from that of its base.

    For the target's score s and precision Λ, and Y ~ N(m, Σ), Stein's lemma gives E (∇ + s(Y)) h(Y)
    = ((I − ΛΣ) ∇_m + s(m)) E h(Y). A point is such a law with Σ = 0.
    """
    whiten = whitener(target.covariance)
    precision, identity = matmul(whiten.T, whiten), jnp.eye(len(whiten), dtype=whiten.dtype)

    def operator(function: Callable[[Array], Array], m: Array, cov: Array) -> Array:
        """Its own axis comes last."""
        slopes, value = jax.jacfwd(lambda m: (function(m),) * 2, has_aux=True)(m)
        score = matmul(precision, target.mean - m).reshape((1,) * value.ndim + m.shape)
        return matmul(slopes, identity - matmul(cov, precision)) + value[..., None] * score

    def total(mean: Callable[[Gaussian, Array], Array], x: Array, cov: Array) -> Array:
        def in_P(x: Array) -> Array:
            return operator(lambda m: mean(rebuilt(P, mean=m), x), P.mean, P.covariance)

        return jnp.trace(operator(in_P, x, cov))

    if isinstance(second, Gaussian):
        Q = second
        return total(lambda R, m: _embed(base, R, rebuilt(Q, mean=m)), Q.mean, Q.covariance)
    return map_points(
        lambda x: total(lambda R, y: _embed(base, R, y[None])[0], x, 0 * identity), second
    )


def _stein_mean(k: Stein, P: Measure, second: Measure | Array | None) -> Array:
    """In several dimensions, under a measure that need not be the target."""
    other = P if second is None else second
    if isinstance(other, Measure) and not isinstance(P, type(k.target)):
        P, other, second = other, P, P
    if isinstance(other, Empirical):
        points, weights = other.atoms()
        return jnp.sum(weights * _stein_mean(k, P, points))
    with contextlib.suppress(NotImplementedError):
        is_normal = isinstance(other, Gaussian) or not isinstance(other, Measure)
        if isinstance(k.target, Gaussian) and isinstance(P, Gaussian) and is_normal:
            return _stein_under_gaussians(k.base, k.target, P, cast(Gaussian | Array, other))
    laws = [R for R in (k.target, P, other) if isinstance(R, Measure)]
    if (factor := _factor(k.base)) is not None and all(map(has_vector_parameters, laws)):
        return _stein_by_coordinates(k, factor, P, second)
    if second is None and (found := tie(P, k.target)) is not None:
        # K_PP is the squared discrepancy from the target, and so is flat at its zero.
        zero = np.zeros((), float_type((k, P)))
        return restricted(
            jnp.asarray(zero), found.gaps, (k, P), across=lambda *_: jnp.asarray(zero)
        )
    return _embed(_Anonymous(k), P, second)


def _without_identity(operands: tuple[Kernel, Measure, Measure | Array | None]) -> Array:
    k, P, second = operands
    if P.event_size > 1 and isinstance(k, Stein):
        return _stein_mean(k, P, second)
    if P.event_size > 1 and isinstance(k, Warped) and isinstance(k.transform, Cdf):
        factor = _factor(k.kernel)
        if factor is not None and has_vector_parameters(k.transform.measure):
            return _embed(Separable(_Anonymous(Warped(factor, k.transform))), P, second)
    return _embed(_Anonymous(k), P, second)


def with_untied_slopes(
    value: Array, ties: Iterable[Tie], k: Kernel, P: Measure, second: Measure | Array
) -> Array:
    """K_P at the points `second`, or K_PQ, with a slope in one copy alone that is true or NaN.

    It is true where a rule for any kernel applies, as on the line or on a product of lines, and for
    a Stein kernel among Gaussians. Reverse mode needs it even if two copies move together.
    """
    gaps = [gap for found in ties for gap in found.gaps]
    operands = k, P, None if second is P else second
    return restricted(value, gaps, operands, general=_without_identity)

"""The energy kernel under any laws with independent coordinates.

A norm is the sum of the coordinates' sizes, which have their means on the line, less an excess
δ = ‖·‖₁ − ‖·‖₂. The mean of δ follows from ExpQuad on each coordinate. Its integrand falls fast at
long lengthscales, where that of the norm itself would cancel, or follow a heavy tail.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.stacks import map_members
from kedict_jax.embeddings.marginals import centre_and_spread, independent_laws, is_independent
from kedict_jax.embeddings.norms import norm_excess
from kedict_jax.embeddings.registry import (
    RULE,
    listed_as,
    lookup_double_mean,
    lookup_mean,
    register_means,
)
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.energy import Energy, norm
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.runtime.precision import working_type
from kedict_jax.sums.batches import map_in_chunks

_CHUNK = 64  # points, each of which may take an adaptive rule

Laws = list[Measure]


def _is_product(P: Measure) -> bool:
    return P.event_size > 1 and not isinstance(P, Empirical) and is_independent(P) is not False


def _size(laws: Laws, centres: Array, spreads: Array | float = 0.0) -> Array:
    own = map_members(centre_and_spread, tuple(laws))
    return jnp.sum(abs(own[:, 0] - centres) + own[:, 1] + spreads)


def _at_point(laws: Laws, x: Array) -> Callable[[Kernel], Array]:
    """A kernel's K_P on each coordinate, under the normalised law."""
    return lambda k: map_members(
        lambda both: lookup_mean(k, both[0], both[1].reshape(1, 1))[0] / both[0].mass,
        tuple(zip(laws, x, strict=True)),
    )


def _excess_from(laws: Laws, x: Array) -> Array:
    """E δ(Y − x)."""
    means = _at_point(laws, x)
    return norm_excess(lambda length: means(ExpQuad(length)), _size(laws, x))


@listed_as(RULE)
def product_law_mean(k: Energy, P: Measure, points: Array) -> Array:
    """K_P(x) = Σ_j K_Pj(x_j) − δ(x) − E δ(Y) + E δ(Y − x)."""
    if not _is_product(P):
        return NotImplemented
    laws = independent_laws(P)
    rows = jnp.vstack([jnp.zeros_like(points[:1], shape=(1, len(laws))), points])

    def at(x: Array) -> Array:
        return jnp.sum(_at_point(laws, x)(k) - abs(x)) + norm(x) + _excess_from(laws, x)

    values = map_in_chunks(jax.vmap(at), rows, _CHUNK)
    return P.mass * (values[1:] - values[0])


@listed_as(RULE)
def product_law_pair(k: Energy, P: Measure, Q: Measure) -> Array:
    """K_PQ = Σ_j K_PjQj − E δ(X) − E δ(Y) + E δ(X − Y)."""
    if not (_is_product(P) and _is_product(Q)):
        return NotImplemented
    first, second = independent_laws(P), independent_laws(Q)

    def means(kernel: Kernel) -> Array:
        def mean(laws: tuple[Measure, ...]) -> Array:
            return lookup_double_mean(kernel, laws[0], laws[-1]) / (laws[0].mass * laws[-1].mass)

        return map_members(mean, tuple(zip(*([first] if P is Q else [first, second]), strict=True)))

    size = _size(first, *map_members(centre_and_spread, tuple(second)).T)
    between = jnp.sum(means(k)) + norm_excess(lambda length: means(ExpQuad(length)), size)
    origin = jnp.zeros(len(first), working_type())
    own = _excess_from(first, origin)
    return P.mass * Q.mass * (between - own - (own if P is Q else _excess_from(second, origin)))


register_means(Energy, (Measure,), product_law_mean, product_law_pair)

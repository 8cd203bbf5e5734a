"""The embedding of a product kernel under a product measure is the product of the factors'."""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.stacks import examples, grouped
from kedict_jax.embeddings.coordinates import box_ends
from kedict_jax.embeddings.correlations import (
    has_correlations,
    joint_cov,
    with_correlation_slope,
    with_means_moved,
)
from kedict_jax.embeddings.registry import (
    lookup_double_mean,
    lookup_mean,
    register_batch_mean,
    register_double_mean,
    register_means,
)
from kedict_jax.embeddings.rules.blocks import Item, Layout, Plan, build_block
from kedict_jax.integrals.intervals import box_mean
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.radial import ExpQuad, ProfileKernel
from kedict_jax.kernels.tensor import Separable, TensorProduct
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Uniform
from kedict_jax.measures.gaussian import Gaussian, NormalFamily
from kedict_jax.measures.laws import Coordinatewise
from kedict_jax.measures.product import Product
from kedict_jax.runtime.types import Num


def _unwrapped(item: Item, size: int) -> Item:
    """A plainer kernel or measure that equals this one, if there is one."""
    if isinstance(item, Separable) and size == 1:
        return item.factor_at(0)
    if isinstance(item, TensorProduct) and len(item.kernels) == 1:
        return item.kernels[0]
    if not isinstance(item, Product):
        return item
    if len(item.components) == 1:
        return item.components[0]
    (P, _), *others = grouped(item.components)
    if not others and type(P) is Uniform:
        return Uniform(P.lower.ravel(), P.upper.ravel())
    if not others and type(P) is Gaussian and P.cov is None and P.std.shape == P.mean.shape:
        return Gaussian(P.mean.ravel(), std=P.std.ravel())
    return item


def _as_expquad(k: Kernel) -> Kernel:
    """A product of ExpQuads as the one ExpQuad that it is; any other kernel as it is."""
    if isinstance(k, Separable) and type(k.kernel) is ExpQuad:
        matrix = k.kernel.matrix
        return k.kernel if matrix is None else ExpQuad(jnp.sqrt(matrix).reshape(()))
    if isinstance(k, TensorProduct) and all(type(part) is ExpQuad for part in examples(k.kernels)):
        blocks = map(ExpQuad.as_matrix, k.kernels, k.dims)
        return ExpQuad(matrix=jax.scipy.linalg.block_diag(*blocks))
    return k


def _over_blocks(
    k: Kernel, measures: Sequence[Measure], embed: Callable[..., Array], *shared: Array
) -> Array:
    """Π embed(start, size, *shared, k, *measures), over blocks on which all of these factorise.

    There are one or two measures. Without `shared` points, one stands for both.
    """
    items: list[Item] = [k, *measures]
    size = measures[0].event_size
    plain = [_unwrapped(item, size) for item in items]
    is_normal = all(type(P) is Gaussian for P in measures)
    if has_correlations(measures) and is_normal and isinstance(plain[0], Kernel):
        plain[0] = _as_expquad(plain[0])
    if any(new is not old for new, old in zip(plain, items, strict=True)):
        return embed(0, size, *shared, *plain)
    layouts = [Layout(item, size) for item in items]
    needed = set.union(*(layout.needed_cuts for layout in layouts))
    cuts = needed.intersection(*(layout.possible_cuts for layout in layouts))
    if not cuts:
        return NotImplemented
    value = _at_cuts(items, layouts, cuts, embed, shared)

    def shifted(
        operands: tuple[tuple[Array, ...], Kernel, Measure, list[Measure]], shift: Array
    ) -> Array:
        points, k, P, others = operands
        moved: list[Item] = [k, with_means_moved(P, shift), *others]
        return _at_cuts(moved, [Layout(item, size) for item in moved], cuts, embed, points)

    for i, P in enumerate(measures):
        if has_correlations(P) and cuts - layouts[i + 1].needed_cuts:
            block = np.searchsorted(sorted(cuts), np.arange(size), side="right")
            ignored = jnp.where(block[:, None] == block[None], 0, joint_cov(P, value.dtype))
            others = [] if shared else [measures[i - 1]]
            count = 1 if shared or len(measures) == 2 else 2
            operands = shared, k, P, others
            value = with_correlation_slope(value, count * ignored, shifted, operands)
    return value


def _at_cuts(
    items: Sequence[Item],
    layouts: list[Layout],
    cuts: set[int],
    embed: Callable[..., Array],
    shared: tuple[Array, ...],
) -> Array:
    """The product of `_over_blocks`, over the blocks between the cuts."""
    size = layouts[0].size
    blocks_by_plan: dict[tuple[int, tuple[Plan, ...]], list[list[int]]] = {}
    for start, stop in itertools.pairwise([0, *sorted(cuts), size]):
        numbers = [start]
        plans = tuple(layout.plan(start, stop, numbers) for layout in layouts)
        blocks_by_plan.setdefault((stop - start, plans), []).append(numbers)

    total = None
    for (width, plans), rows in blocks_by_plan.items():

        def factor(row: Array, width: int = width, plans: tuple[Plan, ...] = plans) -> Array:
            numbers = iter(row)
            start = next(numbers)
            parts = [build_block(a, plan, numbers) for a, plan in zip(items, plans, strict=True)]
            return embed(start, width, *shared, *parts)

        value = _product(jax.jit(factor), np.array(rows, np.int32))
        total = value if total is None else total * value
    assert total is not None
    return total


def _product(factor: Callable[[Num], Array], rows: np.ndarray) -> Array:
    """A loop compiles once and never divides by a factor, which may be zero."""
    if len(rows) == 1:
        return factor(rows[0])
    first = jax.eval_shape(factor, rows[0])
    ones = jnp.ones(first.shape, first.dtype)
    return jax.lax.scan(lambda total, row: (total * factor(row), None), ones, rows)[0]


@register_batch_mean(Kernel, Coordinatewise)
@register_batch_mean(Kernel, NormalFamily)
@register_batch_mean(Kernel, Product)
def factorised_mean(k: Kernel, P: Measure, points: Array) -> Array:
    """K_P(x) = Π K_P(x_b) over the blocks b of coordinates, each with its own K and P."""
    each = k.kernel if isinstance(k, Separable) else None
    if isinstance(each, ProfileKernel) and each.has_profile and isinstance(P, Uniform):
        return box_mean(each.profile, points, *box_ends(P), each.radial_scale)

    def embed(start: Array, size: int, points: Array, kernel: Kernel, measure: Measure) -> Array:
        columns = jax.lax.dynamic_slice_in_dim(points, start, size, axis=1)
        return lookup_mean(kernel, measure, columns)

    return _over_blocks(k, [P], embed, points)


@register_double_mean(Kernel, Coordinatewise, Measure)
@register_double_mean(Kernel, NormalFamily, Measure)
@register_double_mean(Kernel, Product, Measure)
def factorised_pair(k: Kernel, P: Measure, Q: Measure) -> Array:
    """K_PQ = Π K_PQ over the blocks of coordinates, each with its own K, P and Q."""
    return _over_blocks(
        k,
        [P] if P is Q else [P, Q],
        lambda _, __, kernel, *parts: lookup_double_mean(kernel, parts[0], parts[-1]),
    )


register_means(Separable, (Measure,), factorised_mean, factorised_pair)
register_means(TensorProduct, (Measure,), factorised_mean, factorised_pair)

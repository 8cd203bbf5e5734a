"""Cutting product kernels and product measures into blocks of coordinates.

Planning a block takes integers alone. Blocks with equal plans differ only in row numbers and
offsets, so that one compiled loop serves them all.
"""

import bisect
import itertools
from collections.abc import Iterator
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.errors import NoClosedForm
from kedict_jax.core.pytree import map_per_coordinate
from kedict_jax.core.stacks import Group, grouped
from kedict_jax.embeddings.refusals import NUMERICAL_ROUTE
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.periodic import WeightedProduct
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.kernels.tensor import Separable, TensorProduct
from kedict_jax.kernels.uniformity import Discrepancy
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Uniform
from kedict_jax.measures.gaussian import LogNormal, NormalFamily
from kedict_jax.measures.laws import Coordinatewise
from kedict_jax.measures.product import Product
from kedict_jax.runtime.conditions import require

Item = Kernel | Measure

# A whole item; so many of its coordinates; or for each part its group, its size and its own plan.
Plan: TypeAlias = "int | tuple[tuple[int, int, Plan], ...] | None"


def _cuts_anywhere(item: Item) -> bool:
    """Whether the kernel or measure is a product over single coordinates.

    `_slice` checks that for a Gaussian's `cov`, whose numbers may be traced.
    """
    if isinstance(item, ExpQuad):
        return item.matrix is None
    return isinstance(
        item, Separable | WeightedProduct | Discrepancy | Uniform | NormalFamily | Coordinatewise
    )


def _slice(item: Item, start: Array, size: int) -> Item:
    """The factor on `size` coordinates from `start`."""
    part = map_per_coordinate(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, size), item)
    if not isinstance(item, NormalFamily) or item.cov is None:
        return part
    rows = jax.lax.dynamic_slice_in_dim(item.cov, start, size)
    block = jax.lax.dynamic_slice_in_dim(rows, start, size, axis=1)
    message = (
        "No closed form for a product kernel under a correlated Gaussian, which is not a product: "
        "give std=, or a cov that is zero between the blocks and that no fit moves. ExpQuad takes "
        f"any cov. {NUMERICAL_ROUTE}"
    )
    independent = jnp.count_nonzero(rows) == jnp.count_nonzero(block)
    return part.replace(cov=require(independent, block, NoClosedForm, message))


def _groups(item: TensorProduct | Product) -> list[Group]:
    return item.block_groups() if isinstance(item, TensorProduct) else grouped(item.components)


class Layout:
    """Where a kernel or measure on `size` coordinates factorises. A cut at j lies before j.

    Attributes:
        possible_cuts: Every place at which it is a product of two factors.
        needed_cuts: Those between its own factors, where alone the formulas are registered.
        edges: The bounds of the parts of a `TensorProduct` or `Product`.
        children: A layout for each group of like parts.
        group_and_row: For each part, its group and its row in that group's stack.
    """

    def __init__(self, item: Item, size: int) -> None:
        self.size, self.is_composite = size, isinstance(item, TensorProduct | Product)
        self.possible_cuts = set(range(1, size)) if _cuts_anywhere(item) else set()
        has_scalar_factors = isinstance(item, Separable | Coordinatewise | LogNormal)
        self.needed_cuts = set(self.possible_cuts) if has_scalar_factors else set()
        if not isinstance(item, TensorProduct | Product):
            return
        sizes = item.dims if isinstance(item, TensorProduct) else item.block_sizes
        groups = _groups(item)
        self.edges = [0, *itertools.accumulate(sizes)]
        self.children = [Layout(group.member(0), sizes[group.places[0]]) for group in groups]
        self.group_and_row = {
            j: (g, r) for g, group in enumerate(groups) for r, j in enumerate(group.places)
        }
        self.needed_cuts = set(self.edges[1:-1])
        self.possible_cuts = self.needed_cuts.union(
            self.edges[j] + cut
            for j, (g, _) in self.group_and_row.items()
            for cut in self.children[g].possible_cuts
        )

    def plan(self, start: int, stop: int, numbers: list[int]) -> Plan:
        """The static description of a block. Its rows and offsets are appended to `numbers`."""
        if stop - start == self.size:
            return None
        if not self.is_composite:
            numbers.append(start)
            return stop - start
        steps = []
        for j in range(bisect.bisect(self.edges, start) - 1, bisect.bisect_left(self.edges, stop)):
            (g, row), edge = self.group_and_row[j], self.edges[j]
            low, high = max(start, edge) - edge, min(stop, self.edges[j + 1]) - edge
            numbers.append(row)
            steps.append((g, high - low, self.children[g].plan(low, high, numbers)))
        return tuple(steps)


def build_block(item: Item, plan: Plan, numbers: Iterator[Array]) -> Item:
    """The block of `item` that a plan and its numbers describe."""
    if plan is None:
        return item
    if isinstance(plan, int):
        return _slice(item, next(numbers), plan)
    assert isinstance(item, TensorProduct | Product)
    groups = _groups(item)
    parts = tuple(build_block(groups[g].member(next(numbers)), sub, numbers) for g, _, sub in plan)
    if len(parts) == 1:
        return parts[0]
    if isinstance(item, Product):
        return Product(cast(tuple[Measure, ...], parts))
    return TensorProduct(cast(tuple[Kernel, ...], parts), tuple(size for _, size, _ in plan))

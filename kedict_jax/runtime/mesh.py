"""The devices over which a public call spreads its points."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, TypeVar

import jax
from jax import Array
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

R = TypeVar("R")
S = TypeVar("S")
T = TypeVar("T")


class Ring(NamedTuple):
    """The axes of a mesh along which rows are split."""

    mesh: AbstractMesh
    axes: tuple[Hashable, ...]

    @property
    def size(self) -> int:
        """The number of devices that share the rows."""
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    def shift(self, tree: T, steps: int = 1) -> T:
        """Inside `map`: pass each device's block on to its neighbour."""
        pairs = [(i, (i + steps) % self.size) for i in range(self.size)]
        return jax.lax.ppermute(tree, self.axes, pairs)

    def map(self, function: Callable[[S, R], T], shared: S, rows: R) -> T:
        """`function(shared, a device's rows)`, joined along the first axis."""
        split = PartitionSpec(self.axes)
        run = jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(PartitionSpec(), split),
            out_specs=split,
            check_vma=False,
        )
        with spread_over(None):
            return run(shared, rows)


_ring: contextvars.ContextVar[Ring | None] = contextvars.ContextVar("ring", default=None)


def current_ring() -> Ring | None:
    """The ring of the call being traced, or None if its rows are not split."""
    return _ring.get()


@contextlib.contextmanager
def spread_over(ring: Ring | None) -> Iterator[None]:
    """A context in which `ring` is the current ring."""
    token = _ring.set(ring)
    try:
        yield
    finally:
        _ring.reset(token)


def on_devices(function: Callable[[S], T], inputs: S, keeps_rows: bool) -> T:
    """`function(inputs)`, with a current ring if any input lives on several devices.

    Explicit mesh axes turn automatic inside, so that formulas need not know of them. Results are
    then replicated, or split along their first axis if the function `keeps_rows`.
    """
    leaves = [jax.typeof(leaf) for leaf in jax.tree.leaves(inputs) if isinstance(leaf, Array)]
    layouts = [aval.sharding for aval in leaves if aval.sharding.mesh.size > 1]
    if not layouts or layouts[0].mesh.manual_axes:
        with spread_over(None):
            return function(inputs)
    mesh = layouts[0].mesh
    named = [layout.spec[0] for layout in layouts if len(layout.spec) and layout.spec[0]]
    axes = (named[0] if isinstance(named[0], tuple) else (named[0],)) if named else mesh.axis_names
    automatic = mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))

    def spread(inputs: S) -> T:
        with spread_over(Ring(automatic, axes) if named or not mesh.explicit_axes else None):
            return function(inputs)

    if not mesh.explicit_axes:
        return spread(inputs)
    rows = jax.typeof(jax.tree.leaves(inputs)[-1]).sharding.spec[:1] if keeps_rows else ()
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(spread, out_sharding=PartitionSpec(*rows))(inputs)

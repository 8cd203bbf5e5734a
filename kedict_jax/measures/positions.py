"""A sampler's output, in a pytree or in several chains, as the rows of one array."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from kedict_jax.core.arrays import Shape, as_float
from kedict_jax.core.foreign import native
from kedict_jax.core.types import ArrayLike, Positions
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.unnormalized import Unnormalized
from kedict_jax.runtime.staging import namespace, to_host
from kedict_jax.runtime.types import Tree

T = TypeVar("T")
LogDensity = Callable[[Positions], Array]


class Layout(NamedTuple):
    """How positions were flattened.

    Attributes:
        structure: That of the pytree.
        shapes: The shape of each leaf in one position.
        draws: The leading axes: (draws,), or (chains, draws).
    """

    structure: PyTreeDef
    shapes: tuple[Shape, ...]
    draws: Shape

    def of_row(self, function: Callable[[Positions], T]) -> Callable[[Array], T]:
        """From a function of one position to a function of its row."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()

        def flat(row: Array) -> T:
            blocks = zip(ends, ends[1:], self.shapes, strict=False)
            leaves = [row.reshape(-1)[a:b].reshape(shape) for a, b, shape in blocks]
            return function(jax.tree.unflatten(self.structure, leaves))

        return flat

    def merged(self, values: ArrayLike, name: str) -> ArrayLike:
        """Values that have the leading axes of the positions, with one row for each draw."""
        if len(self.draws) == 1:
            return values
        if (array := as_float(values, name)).shape[:2] != self.draws:
            raise ValueError(f"{name} has shape {array.shape}, but the chains have {self.draws}")
        return to_host(array).reshape(-1, *array.shape[2:])


def _is_array(value: Tree) -> bool:
    """Whether it is a leaf, or nested lists of numbers."""
    if type(value) in (list, tuple):
        return bool(value) and all(
            np.isscalar(item) or (type(item) in (list, tuple) and _is_array(item)) for item in value
        )
    return isinstance(value, Measure) or jax.tree_util.all_leaves([value])


def _is_tree(value: Tree) -> bool:
    """A list or a tuple of arrays of one shape is a single array, as everywhere else."""
    if type(value) not in (list, tuple):
        return not _is_array(value)
    if not value or _is_array(value[:1]):
        return False
    return any(map(_is_tree, value)) or len({np.shape(item) for item in value}) > 1


def _leaves(tree: Tree, is_tree: bool, name: str) -> tuple[dict[str, Array], PyTreeDef]:
    if is_tree and type(tree) in (list, tuple) and isinstance(tree[0], Mapping):
        raise ValueError(
            f"{name} is a sequence of dicts, which could be draws, chains or parts of a position: "
            "give one dict of stacked arrays"
        )
    found, structure = jax.tree.flatten_with_path(tree, lambda x: not is_tree or _is_array(x))
    names = [name + jax.tree_util.keystr(path) for path, _ in found]
    return {n: as_float(leaf, n) for n, (_, leaf) in zip(names, found, strict=True)}, structure


def _rows(leaves: dict[str, Array], draws: Shape) -> Array:
    arrays, count = to_host(list(leaves.values())), math.prod(draws)
    if len(arrays) == 1 and arrays[0].shape == draws:
        return arrays[0].reshape(count)
    dtype = jax.numpy.result_type(*leaves.values())
    blocks = [a.reshape(count, math.prod(a.shape[len(draws) :])).astype(dtype) for a in arrays]
    return namespace(*blocks).concatenate(blocks, axis=1)


def _checked(log_density: LogDensity, layout: Layout) -> LogDensity:
    def checked(position: Positions) -> Array:
        if math.prod(np.shape(value := log_density(position))) != 1:
            hint = "; if the draws are in chains, give chains=True" * (len(layout.draws) == 1)
            raise ValueError(
                f"the log density must give one number for a position, but gave shape "
                f"{np.shape(value)} for leaves of shapes {list(layout.shapes)}{hint}"
            )
        return value

    return checked


def flattened(
    target: Tree, positions: Positions, chains: bool, name: str
) -> tuple[Tree, Positions, Layout | None]:
    """A target and points as the Stein functions take them, and their `Layout` if they changed.

    The target is a measure, a log density of one position, or scores shaped like the positions.
    """
    target = native(target, "target")
    is_function = callable(target) and not isinstance(target, Measure)
    is_tree = _is_tree(positions)
    if is_function and isinstance(positions, Empirical) and not chains:
        return flattened(target, positions.points, chains, name)[0], positions, None
    if is_function and not (is_tree or chains) and not _is_array(positions):
        raise ValueError(
            f"{name} is a sequence of arrays of one shape, which could be draws or the parts "
            "of a position: stack the draws in one array, or put the parts in a dict"
        )
    if not is_tree and not chains:
        if len(shape := getattr(positions, "shape", ())) > 2:
            raise ValueError(
                f"{name} must have shape (n,) or (n, d), got {shape}; if the first axis runs over "
                "chains, give chains=True"
            )
        if not is_function or isinstance(positions, Measure):
            return target, positions, None
    if isinstance(positions, Measure):
        raise TypeError(f"with chains=True, {name} must be an array or a pytree of arrays")
    leaves, structure = _leaves(positions, is_tree, name)
    axes, shapes = 1 + bool(chains), {n: leaf.shape for n, leaf in leaves.items()}
    leading = {shape[:axes] for shape in shapes.values()}
    if len(leading) != 1 or len(draws := leading.pop()) != axes:
        wanted = "(chains, draws)" if chains else "(draws,)"
        raise ValueError(f"{name} must have the same leading axes {wanted} throughout: {shapes}")
    layout = Layout(structure, tuple(shape[axes:] for shape in shapes.values()), draws)
    if is_function:
        size = sum(map(math.prod, layout.shapes))
        target = Unnormalized(layout.of_row(_checked(target, layout)), size)
    elif not isinstance(target, Measure):
        scores, found = _leaves(target, is_tree, "scores")
        if found != structure or [s.shape for s in scores.values()] != list(shapes.values()):
            given = {n: leaf.shape for n, leaf in scores.items()}
            raise ValueError(f"the scores must be shaped like {name}, {shapes}, but are {given}")
        target = _rows(scores, draws)
    elif len(leaves) > 1:
        raise ValueError(
            f"a measure does not say which of its coordinates are {', '.join(leaves)}: give a "
            "log density of the pytree, or stack the leaves in one array"
        )
    return target, _rows(leaves, draws), layout

"""Batches of laws: what each library's table gives, and how one becomes a measure."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from kedict_jax.core import foreign
from kedict_jax.core.arrays import Shape
from kedict_jax.core.types import ArrayLike
from kedict_jax.measures.base import Measure
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.product import Product
from kedict_jax.runtime.staging import namespace
from kedict_jax.runtime.types import Num, Scalar

Foreign: TypeAlias = Any
"""A distribution, bijector or constraint of another library, which is never imported."""

Index = tuple[int | slice, ...]


class Batch(NamedTuple):
    """An array of laws.

    Attributes:
        shape: Its shape.
        at: The measure at an index, once the batch is broadcast to a given shape.
        takes_slice: Whether the index may end in a slice, for independent coordinates.
    """

    shape: Shape
    at: Callable[[Shape, Index], Measure]
    takes_slice: bool = False


Table = Mapping[str, Callable[[Foreign], Batch]]


def _entry(array: Num, cut: int, shape: Shape, index: Index) -> ArrayLike:
    """One law's parameter, from an array whose axes before `cut` broadcast to the batch's shape."""
    if shape:
        array = namespace(array).broadcast_to(array, shape + array.shape[cut:])[index]
    # SciPy keeps every number in float64. As Python's numbers, they promote nothing.
    return array if isinstance(array, jax.Array) or array.dtype == "f4" else array.tolist()


def family(
    build: Callable[..., Measure],
    *arguments: Batch | ArrayLike,
    axes: Shape = (),
    takes_slice: bool = False,
) -> Batch:
    """The laws `build(*arguments)`, for arrays or batches that broadcast together.

    The last `axes[i]` axes of argument i belong to one law. The batch's shape is read from the
    arrays, since the one that a distribution declares is stale on either side of `jax.vmap`.
    """
    arrays = [a if isinstance(a, Batch | jax.Array) else np.asarray(a) for a in arguments]
    cuts = [len(a.shape) - n for a, n in zip(arrays, axes or [0] * len(arrays), strict=True)]

    def at(shape: Shape, index: Index) -> Measure:
        entries = (
            a.at(shape, index) if isinstance(a, Batch) else _entry(a, cut, shape, index)
            for a, cut in zip(arrays, cuts, strict=True)
        )
        return build(*entries)

    shape = np.broadcast_shapes(*(a.shape[:cut] for a, cut in zip(arrays, cuts, strict=True)))
    return Batch(shape, at, takes_slice)


def coordinatewise(build: Callable[..., Measure], *arguments: Batch | ArrayLike) -> Batch:
    """A `family` whose measure takes vectors for independent coordinates."""
    return family(build, *arguments, takes_slice=True)


def expanded(batch: Batch, shape: Shape) -> Batch:
    return batch._replace(shape=np.broadcast_shapes(batch.shape, shape))


def _along_last_axis(batch: Batch, shape: Shape, index: Index) -> list[Measure]:
    return [batch.at(shape + batch.shape[-1:], (*index, i)) for i in range(batch.shape[-1])]


def independent(batch: Batch, count: int) -> Batch:
    """The laws along the last `count` axes, of which there is at most one, as one law."""
    if count == 0:
        return batch

    def at(shape: Shape, index: Index) -> Measure:
        if batch.takes_slice:
            return batch.at(shape + batch.shape[-1:], (*index, slice(None)))
        return Product(_along_last_axis(batch, shape, index))

    return Batch(batch.shape[:-1], at)


def mixed(components: Batch, weights: Num) -> Batch:
    """The mixtures of the laws along the last axis."""
    components = expanded(components, np.shape(weights)[-1:])
    table = weights if isinstance(weights, jax.Array) else np.asarray(weights)

    def at(shape: Shape, index: Index) -> Measure:
        return Mixture(_along_last_axis(components, shape, index), _entry(table, -1, shape, index))

    return Batch(np.broadcast_shapes(components.shape[:-1], table.shape[:-1]), at)


def mixture_of(components: list[Batch], weights: Num) -> Batch:
    """The mixtures of one law from each batch."""
    axes = (1,) + (0,) * len(components)
    return family(lambda w, *parts: Mixture(parts, w), weights, *components, axes=axes)


def pair_of_weights(first: Scalar) -> jax.Array:
    return jnp.stack([first, 1 - first], axis=-1)


def listed_class(distribution: Foreign, table: Table, package: str, density: str) -> str:
    """The table's name for the class, or "". A subclass with its own `density` is a new law."""
    for cls in type(distribution).__mro__:
        if cls.__module__.startswith(f"{package}.") and cls.__name__ in table:
            return cls.__name__
        if density in vars(cls):
            break
    return ""


def lacking(name: str, reason: str) -> TypeError:
    return TypeError(
        f"{name} has no counterpart among the measures, and {reason}. Pass a sample of it, or "
        "subclass measures.Measure"
    )


def check_event_shape(name: str, shape: Shape) -> None:
    if len(shape) > 1:
        raise ValueError(
            f"a point of {name} has shape {shape}, but a measure's is a scalar or a vector. The "
            "Stein functions take its log_prob, with the positions in a dict"
        )


def register_library(package: str, read: Callable[[Foreign], Batch], joining: str) -> None:
    """Take the distributions of `package` as measures. `joining` makes one law of a batch there."""

    def convert(distribution: Foreign, name: str, members: bool) -> Measure | list[Measure]:
        batch = read(distribution)
        if members and len(batch.shape) == 1:
            return _along_last_axis(batch, (), ())
        if batch.shape:
            raise ValueError(
                f"{name} is a {package} distribution with batch shape {batch.shape}, which could "
                f"be several laws or one law of independent coordinates. For one law use {joining}"
                "; for several, take each in turn"
            )
        if members:
            raise ValueError(f"{name} must be a sequence, or a distribution with one batch axis")
        return batch.at((), ())

    foreign.register(package, convert)

"""What users may pass for an array or a field, as a type checker sees it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, Protocol, SupportsIndex, TypeAlias, TypeVar

from jax import Array


class SupportsArray(Protocol):
    """NumPy arrays and numbers, pandas objects and their like."""

    def __array__(self) -> Any: ...


ArrayLike: TypeAlias = Array | SupportsArray | float | Sequence[Any]


class HasLogProb(Protocol):
    """The distributions of NumPyro and distrax."""

    def log_prob(self, value: Any, /) -> Any: ...


class HasLogPdf(Protocol):
    """SciPy's continuous distributions, and all of its newer classes."""

    def logpdf(self, x: Any, /) -> Any: ...


class HasRvs(Protocol):
    """SciPy's frozen distributions."""

    def rvs(self) -> Any: ...


Distribution: TypeAlias = HasLogProb | HasLogPdf | HasRvs

# An array of draws, or any pytree of such arrays, which no type describes.
Positions: TypeAlias = Any

Stored = TypeVar("Stored")
Given = TypeVar("Given")


class Converted(Generic[Stored, Given]):
    """Annotates a field that the constructor takes as `Given` and keeps as `Stored`.

    Type checkers take the argument's type from `__set__`, and the attribute's from `__get__`.
    """

    if TYPE_CHECKING:

        def __get__(self, instance: Any, owner: Any = None) -> Stored: ...
        def __set__(self, instance: Any, value: Given) -> None: ...

    else:

        def __class_getitem__(cls, types):
            return types[1]  # so that `help` shows what to pass


Parameter: TypeAlias = Converted[Array, ArrayLike]
"""The annotation of a field that takes any array-like and reads as a JAX array.

Examples:
    >>> class Line(core.Pytree):
    ...     slope: core.Parameter = core.real()
    >>> Line([1, 2]).slope.shape
    (2,)
"""

OptionalParameter: TypeAlias = Converted[Array, ArrayLike | None]
Count: TypeAlias = Converted[int, SupportsIndex]

"""What users may pass for an array, as a type checker sees it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from jax import Array


class SupportsArray(Protocol):
    """NumPy arrays and numbers, pandas objects and their like."""

    def __array__(self) -> Any: ...


ArrayLike: TypeAlias = Array | SupportsArray | float | Sequence[Any]

if TYPE_CHECKING:
    # Type checkers take a constructor's argument from `__set__`, and the attribute from `__get__`.

    class Parameter:
        def __get__(self, instance: Any, owner: Any = None) -> Array: ...
        def __set__(self, instance: Any, value: ArrayLike) -> None: ...

    class OptionalParameter:
        def __get__(self, instance: Any, owner: Any = None) -> Array: ...
        def __set__(self, instance: Any, value: ArrayLike | None) -> None: ...

else:
    Parameter, OptionalParameter = ArrayLike, ArrayLike | None

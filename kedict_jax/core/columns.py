"""Matching tables by the names of their columns, with no import of the libraries that make them."""

from collections.abc import Hashable
from typing import TypeVar

T = TypeVar("T")
Names = tuple[Hashable, ...]


def column_names(value: object) -> Names | None:
    """The names of a table's columns, or of those that an `Empirical` was built from."""
    # Asking the class keeps pandas from answering with a column or a row of that name.
    for attribute in ("column_names", "columns"):
        if hasattr(type(value), attribute):
            names = getattr(value, attribute)
            return None if names is None else tuple(names)
    return None


def matched(first: object, second: T, labels: str, strict: bool = True) -> T:
    """`second`, with its columns in the order of `first` if both name theirs.

    Other names are refused if `strict`, in an error that calls the two by `labels`.
    """
    wanted, found = column_names(first), column_names(second)
    if wanted is None or found is None or wanted == found:
        return second
    if set(wanted) == set(found) and len(set(wanted)) == len(wanted) == len(found):
        method = "select" if hasattr(type(second), "select") else "__getitem__"
        return getattr(second, method)(list(wanted))
    if not strict or len(wanted) == len(found) == 1 or _are_places(wanted) or _are_places(found):
        return second
    unshared = [n for n in wanted if n not in found] + [n for n in found if n not in wanted]
    fault = f"only one has {unshared!r:.200}" if unshared else "a name is repeated"
    raise ValueError(
        f"the columns of {labels} are matched by name, but {fault}. Rename them, or pass arrays "
        "to match them by position"
    )


def _are_places(names: Names) -> bool:
    """Whether they are 0, 1, ..., which a frame has when nobody named its columns."""
    return names == tuple(range(len(names)))

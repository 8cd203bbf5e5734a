"""The hook by which `interop` turns other libraries' distributions into measures."""

import functools
from collections.abc import Callable
from typing import Any

# (distribution, name of the argument, whether the members of a batch are wanted) -> the result
Converter = Callable[[Any, str, bool], Any]

_CONVERTERS: dict[str, Converter] = {}


def register(package: str, converter: Converter) -> None:
    """For each object whose class, or a base of it, is defined in `package`."""
    _CONVERTERS[package] = converter
    _converter.cache_clear()


@functools.lru_cache(maxsize=256)
def _converter(cls: type) -> Converter | None:
    modules = [f"{base.__module__}." for base in cls.__mro__]
    found = (c for p, c in _CONVERTERS.items() if any(m.startswith(f"{p}.") for m in modules))
    return next(found, None)


def is_foreign(value: object) -> bool:
    cls: type = type(value)
    return _converter(cls) is not None


def native(value: object, name: str, members: bool = False) -> Any:
    """Another library's distribution as a measure, and anything else as it is.

    With `members`, a batch of distributions gives a list of measures.
    """
    cls: type = type(value)
    converter = _converter(cls)
    return value if converter is None else converter(value, name, members)

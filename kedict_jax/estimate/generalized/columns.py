"""A table's columns as the terms of a linear model: numbers as they are, and levels as 0 and 1."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from kedict_jax.core.columns import column_names
from kedict_jax.core.tables import Column, Tabular, read_column, read_columns


class Term(NamedTuple):
    """A column of x. With `levels`, each but the first has a coefficient."""

    column: str
    levels: tuple[Hashable, ...] | None = None

    @property
    def names(self) -> list[str]:
        if self.levels is None:
            return [self.column]
        return [f"{self.column}[{level}]" for level in self.levels[1:]]

    def encoded(self, column: Column) -> np.ndarray:
        """An array with a column for each of the `names`."""
        if self.levels is None:
            return finite_numbers(column)[:, None]
        check_complete(column)
        places = {level: place for place, level in enumerate(self.levels)}
        values = column.values.tolist()
        if unseen := [value for value in values if value not in places]:
            raise ValueError(
                f"{column.label} has the level {unseen[0]!r}, which the fit has not seen. Its "
                f"levels are {list(self.levels)!r:.200}"
            )
        codes = np.array([places[value] for value in values], int)
        return 1.0 * (codes[:, None] == np.arange(1, len(places))[None])


def check_complete(column: Column, remedy: str = "drop or fill them") -> None:
    _refuse_rows(column, column.is_missing, "missing", remedy)


def finite_numbers(column: Column) -> np.ndarray:
    check_complete(column)
    values = column.numbers().astype(np.float64)
    _refuse_rows(column, np.isinf(values), "infinite", "drop or replace them")
    return values


def _refuse_rows(column: Column, is_wrong: np.ndarray, fault: str, remedy: str) -> None:
    if len(rows := np.flatnonzero(is_wrong)):
        raise ValueError(
            f"{column.label} has {fault} values in {len(rows)} rows, first at position {rows[0]}: "
            f"{remedy}"
        )


def read_vector(value: Tabular, name: str, count: int, *, may_be_scalar: bool = False) -> Column:
    """One value for each of the `count` rows of x."""
    column = read_column(value, name)
    if column.values.shape not in ((count,), (count, 1), *[()] * may_be_scalar):
        raise ValueError(
            f"{name} must have shape ({count},), as x has {count} rows, got {column.values.shape}"
        )
    return column.mapped(lambda array: np.broadcast_to(array.ravel(), count))


def _named_columns(x: Tabular) -> dict[str, Column] | None:
    """The columns of a frame, a mapping or a named series; None for a plain array."""
    if (found := read_columns(x, "x")) is None and column_names(x) is None:
        name = getattr(x, "name", None)
        if not name or not isinstance(name, str):
            return None
        found = read_columns({name: x}, "x")
    if found is None or len(set(map(str, found))) < len(found):
        labels = list(column_names(x) or x)
        raise ValueError(f"the columns of x must have distinct names, got {labels}")
    columns = {str(name): column.mapped(np.atleast_1d) for name, column in found.items()}
    shapes = sorted({column.values.shape for column in columns.values()})
    if len(shapes) != 1 or len(shapes[0]) != 1:
        raise ValueError(f"x must have columns of one shape (n,), got shapes {shapes}")
    return columns


def _placed_columns(x: Tabular) -> tuple[list[Column], int]:
    """Those of an array, and the number of its rows."""
    whole = read_column(x, "x")
    if whole.values.ndim > 2:
        raise ValueError(f"x must have shape (n,) or (n, d), got {whole.values.shape}")
    if whole.values.ndim < 2:
        return [whole.mapped(np.atleast_1d)], whole.values.size
    pairs = enumerate(zip(whole.values.T, whole.is_missing.T, strict=True))
    return [Column(f"column 'x{j}' of x", *pair) for j, pair in pairs], len(whole.values)


def read_covariates(x: Tabular) -> tuple[dict[str, Column], int]:
    """The columns by name, and the number of rows."""
    if (columns := _named_columns(x)) is None:
        placed, count = _placed_columns(x)
        return {f"x{j}": column for j, column in enumerate(placed)}, count
    if "intercept" in columns:
        raise ValueError(
            "x has a column named 'intercept', and glm adds its own: drop or rename it"
        )
    return columns, len(next(iter(columns.values())).values)


def terms_of(columns: dict[str, Column]) -> tuple[Term, ...]:
    terms = []
    for name, column in columns.items():
        levels = column.categories() if column.is_categorical else None
        if levels is not None and len(levels) < 2:
            raise ValueError(f"{column.label} is constant, and glm adds an intercept: drop it")
        if levels is not None and len(levels) + 2 > len(column.values):
            raise ValueError(
                f"{column.label} has {len(levels)} levels in {len(column.values)} usable rows, "
                "too many to fit: drop it, or turn it into numbers if it holds them as text"
            )
        terms.append(Term(name, levels))
    names = [name for term in terms for name in term.names]
    if len(set(names)) < len(names):
        raise ValueError(f"the coefficients must have distinct names, got {names!r:.200}")
    return tuple(terms)


def encoded(terms: tuple[Term, ...], columns: list[Column], count: int) -> np.ndarray:
    blocks = [term.encoded(column) for term, column in zip(terms, columns, strict=True)]
    return np.hstack([np.empty((count, 0)), *blocks])


def match_covariates(x: Tabular, terms: tuple[Term, ...]) -> np.ndarray:
    """New data as `terms`: matched by name if they have names, and otherwise by position."""
    names = [term.column for term in terms]
    if (columns := _named_columns(x)) is None:
        placed, count = _placed_columns(x)
        if len(placed) != len(names):
            raise ValueError(
                f"x must have shape (n, {len(names)}), for the columns {names}, got {np.shape(x)}"
            )
        pairs = zip(names, placed, strict=True)
        return encoded(terms, [c._replace(label=f"column {n!r} of x") for n, c in pairs], count)
    if absent := [name for name in names if name not in columns]:
        raise ValueError(
            f"x lacks the columns {absent} of the fit, and has {list(columns)}: rename them, or "
            "pass an array to match by position"
        )
    count = len(next(iter(columns.values())).values)
    return encoded(terms, [columns[name] for name in names], count)

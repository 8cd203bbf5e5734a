"""Covariates as users bring them, read into float64 columns with names."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

# An array, a mapping of columns, or any library's frame or series: told apart by their attributes.
Tabular: TypeAlias = Any


def as_numbers(values: Tabular, name: str) -> np.ndarray:
    """Finite float64 numbers. Dates are refused, as their unit would be a guess."""
    array = np.asarray(values)
    if np.ma.is_masked(values):
        raise missing(name, np.ma.getmaskarray(values))
    if array.dtype == object:
        if (absent := np.vectorize(is_missing, otypes=[bool])(array)).any():
            raise missing(name, absent)
        is_numeric = all(hasattr(value, "__float__") for value in array.flat)
    else:
        is_numeric = array.dtype.kind not in "cmMSTU"
    if not is_numeric:
        raise ValueError(
            f"{name} must hold real numbers, got dtype {array.dtype}: turn categories into "
            "columns of 0 and 1, and dates into days or seconds"
        )
    array = array.astype(np.float64)
    if not np.isfinite(array).all():
        raise missing(name, ~np.isfinite(array))
    return array


def is_missing(value: object) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA has no truth value
        return True


def missing(name: str, absent: np.ndarray) -> ValueError:
    rows = np.unique(np.nonzero(np.atleast_1d(absent))[0])
    return ValueError(
        f"{name} has missing or infinite values in {len(rows)} rows, first at position {rows[0]}: "
        "drop or fill them"
    )


def _named_columns(x: Tabular) -> dict[str, object] | None:
    """The columns of a DataFrame, a mapping or a named Series; None for a plain array."""
    if hasattr(x, "columns") or isinstance(x, Mapping):
        labels = list(x.columns if hasattr(x, "columns") else x)
        if len(set(map(str, labels))) < len(labels):
            raise ValueError(f"the columns of x must have distinct names, got {labels}")
        return {str(label): x[label] for label in labels}
    return {x.name: x} if isinstance(getattr(x, "name", None), str) and x.name else None


def _stacked(columns: dict[str, object]) -> np.ndarray:
    arrays = [np.atleast_1d(as_numbers(v, f"column {n!r} of x")) for n, v in columns.items()]
    shapes = {array.shape for array in arrays}
    if len(shapes) != 1 or arrays[0].ndim != 1:
        raise ValueError(f"x must have columns of one shape (n,), got shapes {sorted(shapes)}")
    return np.column_stack(arrays)


def _matrix(x: Tabular) -> np.ndarray:
    array = as_numbers(x, "x")
    if array.ndim > 2:
        raise ValueError(f"x must have shape (n,) or (n, d), got {array.shape}")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def read_covariates(x: Tabular) -> tuple[np.ndarray, list[str]]:
    """An (n, d) matrix, and the names of its columns."""
    if (columns := _named_columns(x)) is None:
        matrix = _matrix(x)
        return matrix, [f"x{j}" for j in range(matrix.shape[1])]
    if "intercept" in columns:
        raise ValueError(
            "x has a column named 'intercept', and glm adds its own: drop or rename it"
        )
    return _stacked(columns), list(columns)


def match_covariates(x: Tabular, names: list[str]) -> np.ndarray:
    """The columns `names` of new data: by name if it has names, and otherwise by position."""
    if (columns := _named_columns(x)) is None:
        if (matrix := _matrix(x)).shape[1] != len(names):
            raise ValueError(
                f"x must have shape (n, {len(names)}), for the columns {names}, got {np.shape(x)}"
            )
        return matrix
    if absent := [name for name in names if name not in columns]:
        raise ValueError(
            f"x lacks the columns {absent} of the fit, and has {list(columns)}: rename them, or "
            "pass an array to match by position"
        )
    return _stacked({name: columns[name] for name in names})


def check_same_index(**tables: Tabular) -> None:
    """Rows are paired by position, which is a mistake if their labels disagree."""
    indexed = [(n, t.index) for n, t in tables.items() if hasattr(getattr(t, "index", 0), "equals")]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise ValueError(
                f"{indexed[0][0]} and {name} have different indexes: align them, or pass arrays "
                "to pair the rows by position"
            )

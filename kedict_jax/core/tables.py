"""The one reader of data frames and series, whichever library made them."""

import numbers
from collections.abc import Callable, Hashable, Mapping
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import numpy as np

from kedict_jax.core.columns import column_names

if TYPE_CHECKING:
    from narwhals.stable.v2 import DataFrame, Series

# An array, a mapping of columns, or any library's frame or series.
Tabular: TypeAlias = Any


class Column(NamedTuple):
    """Values of any type. Errors call them `label`, and `levels` are their declared categories."""

    label: str
    values: np.ndarray
    is_missing: np.ndarray
    levels: tuple[Hashable, ...] | None = None
    is_ordered: bool = False

    @property
    def is_categorical(self) -> bool:
        if self.levels is not None or self.values.dtype.kind in "SUT":
            return True
        present = self.values[~self.is_missing] if self.values.dtype == object else []
        return len(present) > 0 and all(isinstance(value, str) for value in present)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Column":
        return self._replace(values=function(self.values), is_missing=function(self.is_missing))

    def rows(self, kept: np.ndarray) -> "Column":
        return self.mapped(lambda array: array[kept])

    def categories(self) -> tuple[Hashable, ...]:
        """The values that occur, in their declared order or else sorted."""
        found = set(self.values[~self.is_missing].tolist())
        if self.levels is not None:
            return tuple(level for level in self.levels if level in found)
        return tuple(sorted(found, key=lambda level: (isinstance(level, str), level)))

    def numbers(self) -> np.ndarray:
        """With NaN for a missing value. Dates are refused, as their unit would be a guess."""
        values = self.values
        if values.dtype.kind in "biuf" and not self.is_missing.any():
            return values
        if values.dtype.kind in "biufO":
            values = np.where(self.is_missing, np.nan, values)
            if values.dtype != object:
                return values
            if all(isinstance(value, numbers.Real | Decimal | np.bool_) for value in values.flat):
                return values.astype(float)
        raise ValueError(
            f"{self.label} must hold real numbers, got dtype {values.dtype}: turn categories into "
            "columns of 0 and 1, and durations and dates into days or seconds"
        )


def _as_table(value: Tabular) -> "DataFrame[Any] | Series[Any] | None":
    if not any(hasattr(type(value), name) for name in ("iloc", "__arrow_c_stream__")):
        return None
    import narwhals.stable.v2 as nw  # slow to import

    table = nw.from_native(value, pass_through=True, eager_only=True, allow_series=True)
    return table if isinstance(table, nw.DataFrame | nw.Series) else None


def _of_series(series: "Series[Any]", label: str) -> Column:
    import narwhals.stable.v2 as nw

    levels = None
    if isinstance(dtype := series.dtype, nw.Enum):
        levels = tuple(dtype.categories)
    elif dtype == nw.Categorical and not series.implementation.is_polars():  # it declares no order
        levels = tuple(series.cat.get_categories().to_list())
    values = series.to_numpy()
    is_missing = series.is_null().to_numpy() | _missing(values)
    return Column(
        label, values, is_missing, levels, bool(levels) and nw.is_ordered_categorical(series)
    )


def _missing(values: np.ndarray) -> np.ndarray:
    def is_missing(value: object) -> bool:
        try:
            return value is None or bool(value != value)
        except TypeError:  # pandas' NA has no truth value
            return True

    if values.dtype == object:
        return np.vectorize(is_missing, otypes=[bool])(values)
    return np.asarray(values != values)


def read_column(value: Tabular, label: str) -> Column:
    """A series, a frame of one column, or an array of any shape."""
    columns = read_columns(value, label) if len(column_names(value) or ()) == 1 else None
    if columns is not None:
        return next(iter(columns.values()))._replace(label=label)
    if column_names(value) is None and (series := _as_table(value)) is not None:
        return _of_series(series, label)  # type: ignore[arg-type]
    values, levels = np.asarray(value), getattr(value, "categories", None)
    if isinstance(value, list | tuple) and values.dtype.kind == "U":
        values = np.asarray(value, object)  # or a NaN among words would become one of them
    is_missing = _missing(values) | (np.ma.getmask(value) if np.ma.isMA(value) else False)
    if levels is None:
        return Column(label, values, is_missing)
    return Column(
        label, values, is_missing, tuple(levels), bool(value.ordered)
    )  # a bare Categorical


def read_columns(value: Tabular, name: str) -> dict[Hashable, Column] | None:
    """The columns of a frame or a mapping; None for anything else, or if a name is repeated."""
    if isinstance(value, Mapping):
        return {key: read_column(v, f"column {key!r} of {name}") for key, v in value.items()}
    names = column_names(value)
    if names is None or len(set(names)) < len(names) or (frame := _as_table(value)) is None:
        return None
    each = zip(names, cast("DataFrame[Any]", frame).iter_columns(), strict=True)
    return {
        key: _of_series(cast("Series[Any]", series), f"column {key!r} of {name}")
        for key, series in each
    }


def table_numbers(value: Tabular, name: str) -> np.ndarray | None:
    """A frame as a matrix or a series as a vector; None for anything else."""
    if column_names(value) is None:
        return None if _as_table(value) is None else read_column(value, name).numbers()
    columns = read_columns(value, name)
    return np.column_stack([column.numbers() for column in columns.values()]) if columns else None


def check_same_index(**arguments: Tabular) -> None:
    """Rows are paired by position, which is a mistake if their labels disagree.

    They are not aligned instead: a default index beside a shuffled one may well be in order.
    """
    indexes = []
    for name, value in arguments.items():
        for key, part in value.items() if isinstance(value, Mapping) else [(None, value)]:
            if hasattr(type(part), "iloc"):
                indexes.append((name if key is None else f"column {key!r} of {name}", part.index))
    for name, index in indexes[1:]:
        if len(index) == len(indexes[0][1]) and not index.equals(indexes[0][1]):
            raise ValueError(
                f"{indexes[0][0]} and {name} have different indexes: align them, or pass arrays "
                "to pair the rows by position"
            )

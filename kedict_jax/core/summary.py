"""A small table that prints well in a terminal and in a notebook."""

import html
import math
import re
from collections.abc import Iterable

import numpy as np

Cell = str | float | None

_LEAST_DIGITS = 4
_ERROR_DIGITS = 2  # an estimate is shown down to this digit of its error
_ERROR_HEADING = re.compile(r"\b(std|stderr|error)\b", re.IGNORECASE)


class Summary:
    """A table of strings and numbers, as `summary()` returns it.

    A number has four significant digits. If a heading has the word "std", "stderr" or "error", the
    other numbers of a row get as many more as it takes to resolve the one in that column.

    Args:
        title: The line above the table.
        columns: The headings.
        rows: For each row, a string, a concrete number or None under each heading.
        notes: The lines below the table.

    Raises:
        ValueError: If a row does not have one cell for each heading.

    Examples:
        >>> Summary("Fit", ["name", "estimate", "stderr"], [["mean", 1871.23456, 0.025]], ["n = 9"])
        Fit
        name  estimate   stderr
        ----  --------  -------
        mean  1871.235  0.02500
        n = 9
    """

    def __init__(
        self,
        title: str,
        columns: Iterable[str],
        rows: Iterable[Iterable[object]],
        notes: Iterable[str] = (),
    ) -> None:
        self.title, self.columns, self.notes = title, tuple(columns), tuple(notes)
        self.rows = tuple(tuple(map(_plain, row)) for row in rows)
        for row in self.rows:
            if len(row) != len(self.columns):
                raise ValueError(f"a row needs a cell for each of {self.columns}, got {row}")

    def _texts(self) -> list[list[str]]:
        place = next((i for i, c in enumerate(self.columns) if _ERROR_HEADING.search(c)), None)
        return [
            [_text(cell, None if place is None else row[place]) for cell in row]
            for row in self.rows
        ]

    def _sides(self) -> list[str]:
        """Words go to the left of their column, and numbers to the right."""
        return [
            "left" if all(isinstance(row[i], str) for row in self.rows) else "right"
            for i in range(len(self.columns))
        ]

    def __str__(self) -> str:
        table = [list(self.columns), *self._texts()]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        table.insert(1, ["-" * width for width in widths])
        aligners = [str.ljust if side == "left" else str.rjust for side in self._sides()]
        lines = (
            "  ".join(f(text, n) for f, text, n in zip(aligners, row, widths, strict=True)).rstrip()
            for row in table
        )
        return "\n".join([self.title, *lines, *self.notes])

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        sides = self._sides()

        def line(tag: str, texts: Iterable[str]) -> str:
            cells = (
                f'<{tag} style="text-align: {side}">{html.escape(text)}</{tag}>'
                for text, side in zip(texts, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        body = "".join(line("td", row) for row in self._texts())
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            f"<table><caption>{html.escape(self.title)}</caption>"
            f"<thead>{line('th', self.columns)}</thead><tbody>{body}</tbody></table>{notes}"
        )


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of an array, in the order of `ravel`: "cov[0, 1]"."""
    return [f"{name}{list(index) if index else ''}" for index in np.ndindex(shape)]


def interval_headings(level: float) -> tuple[str, str]:
    """The headings of a central interval's ends: "2.5%" and "97.5%"."""
    return f"{50 * (1 - level):.6g}%", f"{50 * (1 + level):.10g}%"


def _plain(cell: object) -> Cell:
    return cell if cell is None or isinstance(cell, str) else np.asarray(cell).item()


def _text(cell: Cell, error: Cell) -> str:
    if not isinstance(cell, float):
        return "" if cell is None else str(cell)
    if cell == 0 or not math.isfinite(cell):
        return f"{cell + 0:g}"
    power = math.floor(math.log10(abs(cell)))
    digits = max(_LEAST_DIGITS, power + 1 if power < 9 else 0)
    if isinstance(error, float) and 0 < error < math.inf:
        digits = max(digits, power - math.floor(math.log10(error)) + _ERROR_DIGITS)
    elif error == 0:
        return f"{cell:.7g}"
    return f"{cell:#.{min(digits, 17)}g}".removesuffix(".")

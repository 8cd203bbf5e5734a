"""Rewrite the README's grid and the dictionary's table from the registry: `make tables`."""

import collections
import re
from pathlib import Path

import kedict_jax as kd

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?<=<!-- make tables -->\n).*?(?=<!-- end -->)", re.DOTALL)


def listed(names: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def alike(pairs: list[tuple[str, str]]) -> list[list[str]]:
    """The first names, grouped where they have the same partners; those with most come first."""
    groups = collections.defaultdict(list)
    for name in sorted({first for first, _ in pairs}):
        groups[frozenset(second for first, second in pairs if first == name)].append(name)
    return [groups[partners] for partners in sorted(groups, key=len, reverse=True)]


def grid() -> str:
    """Kernels by measures, and below them the classes that work with any partner."""
    table = kd.dictionary()
    general_kernels = [e.kernel for e in table if e.measure in ("any", "its target")]
    general_measures = [e.measure for e in table if e.kernel == "any"]
    marks = {
        (e.kernel, e.measure): "✓" if e.kernel_mean and e.double_mean else "partly"
        for e in table
        if e.kernel not in ("any", *general_kernels)
    }
    columns = alike([(measure, kernel) for kernel, measure in marks])
    rows = [["kernel", *map(", ".join, columns)], ["---", *[":-:"] * len(columns)]]
    for kernels in alike(list(marks)):
        cells = [{marks.get((k, P), "") for k in kernels for P in column} for column in columns]
        rows.append([", ".join(kernels), *(c.pop() if len(c) == 1 else "partly" for c in cells)])
    return "\n".join(
        [
            *(f"| {' | '.join(row)} |" for row in rows),
            "",
            f"- Kernels for any measure that their parts allow: {listed(general_kernels)}.",
            f"- Measures for any kernel that their parts allow: {listed(general_measures)}.",
        ]
    )


def current_pages() -> dict[Path, str]:
    """The text that each page should have."""
    blocks = {ROOT / "README.md": grid(), ROOT / "docs/dictionary.md": str(kd.dictionary())}
    pages = {}
    for path, block in blocks.items():
        before, after = BLOCK.split(path.read_text())
        pages[path] = f"{before}\n{block}\n\n{after}"
    return pages


if __name__ == "__main__":
    for path, text in current_pages().items():
        path.write_text(text)

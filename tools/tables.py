"""Rewrite the grids and the table of pairs from the registry: `make tables`."""

import collections
import re
from pathlib import Path

import kedict_jax as kd

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?<=<!-- make tables -->\n).*?(?=<!-- end -->)", re.DOTALL)


def listed(names: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def alike(marks: dict[tuple[str, str], str]) -> list[list[str]]:
    """The first names, grouped where they have the same marks; those with most formulas first."""
    groups = collections.defaultdict(list)
    for name in sorted({first for first, _ in marks}):
        groups[frozenset((b, mark) for (a, b), mark in marks.items() if a == name)].append(name)
    order = sorted(groups, key=lambda key: (sum(mark == "●" for _, mark in key), len(key)))
    return [groups[key] for key in reversed(order)]


def grid() -> str:
    """Kernels by measures, and below them the classes that work with any partner."""
    table = kd.dictionary()
    general_kernels = [e.kernel for e in table if e.measure in ("any", "its target")]
    general_measures = [e.measure for e in table if e.kernel == "any"]
    marks = {
        (e.kernel, e.measure): "○" if e.method == "rule" else "●"
        for e in table
        if e.kernel not in ("any", *general_kernels)
    }
    columns = alike({(measure, kernel): mark for (kernel, measure), mark in marks.items()})
    rows = [["kernel", *map(", ".join, columns)], ["---", *[":-:"] * len(columns)]]
    for kernels in alike(marks):
        rows.append([", ".join(kernels), *(marks.get((kernels[0], c[0]), "") for c in columns)])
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
    blocks = dict.fromkeys([ROOT / "README.md", ROOT / "docs/dictionary.md"], grid())
    blocks[ROOT / "docs/dictionary/pairs.md"] = str(kd.dictionary())
    pages = {}
    for path, block in blocks.items():
        before, after = BLOCK.split(path.read_text())
        pages[path] = f"{before}\n{block}\n\n{after}"
    return pages


if __name__ == "__main__":
    for path, text in current_pages().items():
        path.write_text(text)

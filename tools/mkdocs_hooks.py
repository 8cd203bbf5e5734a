"""Adds to docs/ what is made at build time: home, the gallery, the reference and the maths."""

from pathlib import Path

import gallery
import mathml
import reference
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

README = Path(__file__).parents[1] / "README.md"

Entry = str | list["Entry"] | dict[str, "Entry"]


def with_folders(entry: Entry, pages: list[str]) -> Entry:
    """An entry of `nav` that names only a folder gets that folder's pages."""
    if isinstance(entry, dict):
        return {title: with_folders(each, pages) for title, each in entry.items()}
    if isinstance(entry, list):
        return [with_folders(each, pages) for each in entry]
    return [page for page in pages if page.startswith(entry)] if entry.endswith("/") else entry


def on_files(files: Files, config: MkDocsConfig) -> Files:
    made = {"index.md": README.read_text().replace("](docs/", "](")}
    made |= gallery.files() | reference.files() | {"assets/math.ttf": mathml.FONT.read_bytes()}
    for path, content in made.items():
        files.append(File.generated(config, path, content=content))
    config.nav = with_folders(config.nav, [path for path in made if path.endswith(".md")])
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return mathml.typeset(markdown)

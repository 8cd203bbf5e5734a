"""Adds to docs/ the pages that are made at build time: home, the gallery and the reference."""

from pathlib import Path

import gallery
import reference
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

README = Path(__file__).parents[1] / "README.md"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    made = {"index.md": README.read_text().replace("](docs/", "](")}
    made |= gallery.files() | reference.files()
    for path, content in made.items():
        files.append(File.generated(config, path, content=content))
    # A section of `nav` that names only a folder gets that folder's pages.
    for section in config.nav:
        for title, folder in section.items():
            if isinstance(folder, str) and folder.endswith("/"):
                section[title] = [p for p in made if p.startswith(folder) and p.endswith(".md")]
    return files

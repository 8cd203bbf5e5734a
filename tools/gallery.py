"""The gallery of the manual: each script in examples/ that saves a figure, run and cached."""

import ast
import hashlib
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
EXAMPLES, CACHE = ROOT / "examples", ROOT / "build" / "gallery"
SCRIPTS = [path for path in sorted(EXAMPLES.glob("*.py")) if "\nsave(" in path.read_text()]
HELPERS = [path for path in sorted(EXAMPLES.glob("*.py")) if path not in SCRIPTS]
BLANK_FIGURE_BYTES = 10_000
LIBRARY = sorted(ROOT.glob("kedict_jax/**/*.py"))


def helpers_of(script: Path) -> list[Path]:
    """The modules of examples/ that the script imports."""
    imported = re.findall(r"^(?:from|import) (\w+)", script.read_text(), re.MULTILINE)
    return [path for path in HELPERS if path.stem in imported]


def run(script: Path) -> tuple[Path, str]:
    """The script's figure and output, made anew if it, its helpers, data or the library changed."""
    inputs = [script, *helpers_of(script), *sorted(EXAMPLES.glob("data/*")), *LIBRARY]
    content = b"".join(map(Path.read_bytes, inputs))
    folder = CACHE / f"{script.stem}-{hashlib.sha256(content).hexdigest()[:16]}"
    output = folder / "output.txt"
    if not output.exists():
        folder.mkdir(parents=True, exist_ok=True)
        printed = subprocess.check_output([sys.executable, script], cwd=folder, text=True)
        output.write_text(re.sub(r"(?m)^Saved .*\n", "", printed))
    (figure,) = folder.glob("build/*.png")
    if figure.stat().st_size < BLANK_FIGURE_BYTES:
        raise ValueError(f"{script.name} drew a blank figure")
    return figure, output.read_text().strip("\n")


def title(script: Path) -> str:
    return script.stem.replace("_", " ").capitalize()


def description_and_code(script: Path) -> tuple[str, str]:
    source = script.read_text()
    module = ast.parse(source)
    description = ast.get_docstring(module)
    if not description:
        raise ValueError(f"{script.name} needs a docstring, which is its caption in the gallery")
    return description, "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()


def listing(script: Path, code: str) -> str:
    return f'```python title="examples/{script.name}"\n{code}\n```'


def files() -> dict[str, str | bytes]:
    """The pages and figures, by their path in the site."""
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        results = list(pool.map(run, SCRIPTS))
    made: dict[str, str | bytes] = {}
    cards = []
    for script, (figure, output) in zip(SCRIPTS, results, strict=True):
        name, (description, code) = script.stem, description_and_code(script)
        picture = f"![{title(script)}]({name}.png)"
        parts = [f"# {title(script)}", description, picture]
        parts += [f'```text title="Output"\n{output}\n```'] if output else []
        parts += [listing(script, code)]
        parts += [listing(path, path.read_text().strip()) for path in helpers_of(script)]
        made[f"gallery/{name}.md"] = "\n\n".join(parts)
        made[f"gallery/{name}.png"] = figure.read_bytes()
        link, caption = f"**[{title(script)}]({name}.md)**", description.splitlines()[0]
        cards.append(f"- [{picture}]({name}.md)\n\n    {link}\n\n    {caption}")
    index = [
        "# Gallery",
        'Each figure comes from a script in `examples/`, which needs `pip install ".[examples]"`.',
        '<div class="grid cards" markdown>',
        *cards,
        "</div>",
    ]
    return {"gallery/index.md": "\n\n".join(index), **made}

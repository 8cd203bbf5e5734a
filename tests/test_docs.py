"""The code in the README, the manual and the docstrings runs, and prints what it says."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import pytest

import kedict_jax as kd
from kedict_jax.embeddings import registry

ROOT = Path(__file__).parents[1]
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]
MODULES = [
    m.name for m in pkgutil.walk_packages(kd.__path__, "kedict_jax.") if "__main__" not in m.name
]


@pytest.fixture
def private_registry():
    """Pages register their own formulas."""
    saved = [(table, dict(table)) for table in (registry.MEANS, registry.DOUBLE_MEANS)]
    yield
    for table, contents in saved:
        table.clear()
        table.update(contents)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, private_registry, capsys, tmp_path, monkeypatch):
    """A comment after a `print` call is its output."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(compile(code, str(page), "exec"), {"__name__": __name__})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)


def test_docstrings():
    names = {name: getattr(kd, name) for name in kd.__all__} | {"jax": jax, "jnp": jax.numpy}
    results = [doctest.testmod(importlib.import_module(m), extraglobs=names) for m in MODULES]
    assert sum(r.attempted for r in results) > 10 and not any(r.failed for r in results)

"""The code in the README, the manual and the docstrings runs, and prints what it says."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import tables

import kedict_jax as kd

ROOT = Path(__file__).parents[2]
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```python" in p.read_text()
]
OUTPUT = re.compile(r'print\(.*\)  # (.*)|```text title="Output"\n((?s:.*?))\n```')
MODULES = [
    m.name for m in pkgutil.walk_packages(kd.__path__, "kedict_jax.") if "__main__" not in m.name
]

# These compile the same searches as the tests of automatic quadrature.
pytestmark = pytest.mark.xdist_group("automatic")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, private_registry, capsys, tmp_path, monkeypatch):
    """A comment after a `print` call is its output, and so is a block of that title."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(compile(code, str(page), "exec"), {"__name__": __name__})
    plt.close("all")
    stated = ("".join(groups) for groups in OUTPUT.findall(page.read_text()))
    assert capsys.readouterr().out.splitlines() == "\n".join(stated).splitlines()


def test_docstrings(private_registry):
    names = {name: getattr(kd, name) for name in kd.__all__}
    names |= {"jax": jax, "jnp": jax.numpy, "np": np}
    results = [doctest.testmod(importlib.import_module(m), extraglobs=names) for m in MODULES]
    assert sum(r.attempted for r in results) > 10 and not any(r.failed for r in results)


def public_callables(module):
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from public_callables(member)
        elif callable(member) and member.__module__.startswith("kedict_jax"):
            yield f"{module.__name__}.{name}", member


def takes_arguments(member):
    if inspect.isclass(member) and issubclass(member, Exception):
        return "__init__" in vars(member)
    return bool(inspect.signature(member).parameters)


def test_all_that_is_public_has_its_arguments_and_an_example():
    faults = []
    for name, member in public_callables(kd):
        text = inspect.cleandoc(member.__doc__ or "")
        if takes_arguments(member) and not re.search(r"^(Args|Attributes):$", text, re.MULTILINE):
            faults.append(f"{name} has no Args: or Attributes:")
        if ">>> " not in text.partition("\nExamples:\n")[2]:
            faults.append(f"{name} has no Examples: with a doctest")
    assert not faults, "\n".join(faults)


def test_the_grid_and_the_table_show_the_registry():
    stale = [path.name for path, text in tables.current_pages().items() if path.read_text() != text]
    assert not stale, "the registry has changed: run `make tables`"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []


def test_the_reference_names_all_that_is_public():
    modules = [kd, *(m for m in (getattr(kd, name) for name in kd.__all__) if inspect.ismodule(m))]
    words = set(
        re.findall(r"\w+", " ".join(re.findall("`(.*?)`", (ROOT / "docs/api.md").read_text())))
    )
    assert [name for module in modules for name in module.__all__ if name not in words] == []

import ast
import collections
import graphlib
import re
from pathlib import Path

import kedict_jax

PACKAGE = Path(kedict_jax.__file__).parent
LAYERS = [
    ["runtime"],
    ["core"],
    ["linalg"],
    ["special"],
    ["sums", "transforms", "optimize"],
    ["integrals"],
    ["measures"],
    ["kernels"],
    ["embeddings"],
    ["gp"],
    ["bq", "estimate", "gof", "devices", "interop"],
    ["select", "plot"],
    ["__init__", "__main__"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for top, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                if top == "kedict_jax":
                    yield rest[0]


def test_imports_point_only_to_earlier_layers():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        own = Path(path.relative_to(PACKAGE).parts[0]).stem
        wrong += [
            (path, part) for part in set(imported_parts(path)) - {own} if LEVEL[part] >= LEVEL[own]
        ]
    assert not wrong


def dotted_names(path):
    """Everything that the file imports, and each chain of attributes that it reads."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)


def uses_outside_runtime(pattern):
    paths = (path for path in PACKAGE.rglob("*.py") if path.parent.name != "runtime")
    return [
        (path, name) for path in paths for name in dotted_names(path) if re.match(pattern, name)
    ]


def test_only_runtime_touches_the_internals_of_jax():
    assert not uses_outside_runtime(r"jax\.(core|extend|interpreters|_src|make_jaxpr)\b")


def test_only_runtime_cuts_padding_off():
    assert not uses_outside_runtime(r"kedict_jax\.runtime\.padding\.(unpadded|shared_size)")


def test_no_modules_import_in_a_circle():
    graph = {}
    for path in PACKAGE.rglob("[a-z]*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        found = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        graph[name] = {n.module for n in found} | {
            f"{n.module}.{a.name}" for n in found for a in n.names
        }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > len(graph)


def test_underscored_names_stay_in_their_package():
    packages = collections.defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                packages[node.attr].add(path.relative_to(PACKAGE).parts[0])
            if isinstance(node, ast.ImportFrom):
                assert not any(alias.name.startswith("_") for alias in node.names), path
    assert [name for name, users in packages.items() if len(users) > 1] == ["_replace"]


def test_init_files_hold_only_names():
    for path in PACKAGE.glob("*/**/__init__.py"):
        kinds = {type(node) for node in ast.parse(path.read_text()).body}
        assert kinds <= {ast.Expr, ast.ImportFrom, ast.Assign}, path

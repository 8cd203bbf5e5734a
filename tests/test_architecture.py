import ast
from pathlib import Path

import kedict_jax

PACKAGE = Path(kedict_jax.__file__).parent
LAYERS = [
    ["core"],
    ["numerics"],
    ["transforms"],
    ["measures"],
    ["kernels"],
    ["embeddings"],
    ["discrepancy", "optimize"],
    ["bq", "estimate", "gof", "compat", "scale"],
    ["select", "fitting"],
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


def test_init_files_hold_only_names():
    for path in PACKAGE.glob("*/**/__init__.py"):
        kinds = {type(node) for node in ast.parse(path.read_text()).body}
        assert kinds <= {ast.Expr, ast.ImportFrom, ast.Assign}, path

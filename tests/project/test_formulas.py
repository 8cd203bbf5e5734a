"""Every equation that the manual typesets is evaluated as it stands, and compared with the library.

An entry of the dictionary names its objects in code spans, `k = ...` and `P = ...`, whose arguments
are the symbols of its formulas. The equations after a span belong to that object. A law is paired
with each kernel of the last section that named any.
"""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

import latex
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import kedict_jax as kd
from kedict_jax import kernels, measures

DOCS = Path(__file__).parents[2] / "docs"
ENTRIES = sorted(DOCS.glob("dictionary/*.md"))
PIECE = re.compile(
    r"(?m:^## (?P<heading>[^\n]*))|```math\n(?P<block>.*?)```|```.*?```"
    r"|`(?P<role>[kP]) = (?P<call>[^`]*)`|\$(?P<inline>[^$]*)\$",
    re.DOTALL,
)
TARGETS = "K", "K_P", "K_PP"
CLASSES = {"np": np} | {n: getattr(m, n) for m in (kernels, measures) for n in m.__all__}

# Each symbol has two values. Python reads ℓ as l.
SYMBOLS = {
    "l": (0.7, 1.9), "a": (0.2, -0.8), "b": (1.9, 0.6), "m": (0.3, -0.6), "s": (0.4, 1.1),
    "α": (2.5, 0.8), "β": (0.6, 3.0), "λ": (1.3, 3.1), "ν": (9.3, 7.2), "ω": (2.2, 0.9),
    "κ": (1.7, 0.4), "γ": (0.8, 2.5), "H": (0.3, 0.85), "T": (2.3, 5.0), "c": (0.5, 1.4),
    "n": (3, 3), "r": (2, 2), "d": (3, 3),
}  # fmt: skip
LISTS = {"w": ([0.5, 0.2, 0.9], [0.1, 0.7, 0.3]), "p": ([0, 2, 3], [0, 2, 3])}
VECTORS = {
    "l": ([0.7, 1.2, 0.4], [2.0, 0.5, 0.9]),
    "a": ([0.2, -1.0, 0.0], [-0.8, 0.3, 0.1]),
    "b": ([1.9, 0.5, 1.0], [0.6, 0.9, 2.0]),
    "m": ([0.3, -0.2, 0.5], [-0.6, 0.0, 1.0]),
    "Λ": (np.eye(3) + 0.3, np.diag([0.5, 2.0, 1.0]) - 0.1),
    "Σ": (np.diag([0.2, 1.5, 0.6]) + 0.25, 0.8 * np.eye(3) - 0.2),
}
ON_PAGE = {
    "unit_cube": {"a": (0.0, 0.15), "b": (1.0, 0.8), "α": (2.0, 2.6)},
    "matern": {"n": (3, 0), "ν": (0.8, 0.8)},
}
POINTS = np.array([[-1.3, 0.2, 0.6, 0.1], [0.45, 0.3, -0.1, 0.2], [2.4, -0.7, 0.9, 0.5]])
CUBE_POINTS = np.array([[0.13, 0.9, 0.6], [0.45, 0.3, 0.05], [0.41, 0.75, 0.5]])


class Named(NamedTuple):
    call: str
    equations: list


class Case(NamedTuple):
    """The object that is checked last, its kernel, and all that the page has defined so far."""

    kernel: Named
    law: Named | None
    heading: str
    earlier: list


def displayed(block):
    return [text for text in block.split(r"\qquad") if text.strip()]


def read(page):
    """The page's cases, and all its equations."""
    cases, found, own, run, heading, is_new_section = [], [], [], [], "", True
    for piece in PIECE.finditer(page.read_text()):
        if piece["heading"]:
            heading, is_new_section = piece["heading"], True
        elif piece["role"]:
            named = Named(piece["call"], own := [])
            if piece["role"] == "k":
                run, is_new_section = [*([] if is_new_section else run), named], False
                cases.append(Case(named, None, heading, list(found)))
            else:
                cases += [Case(kernel, named, heading, list(found)) for kernel in run]
        elif piece["block"] or "=" in (piece["inline"] or ""):
            for text in displayed(piece["block"] or piece["inline"]):
                own += (new := latex.equations(text))
                found += new
    return cases, found


def exact(value):
    return mp.matrix(np.array(value, float).tolist()) if np.ndim(value) else mp.mpf(float(value))


def build(page, case, setting):
    """The kernel, the law, and the values of the symbols in their calls."""
    is_vector = "dimensions" in case.heading
    table = SYMBOLS | LISTS | (VECTORS if is_vector else {}) | ON_PAGE.get(page.stem, {})
    codes = [compile(named.call, page.name, "eval") for named in (case.kernel, case.law) if named]
    values = {n: table[n][setting] for code in codes for n in code.co_names if n in table}
    k, P = [*(eval(code, CLASSES | values) for code in codes), None][:2]
    return k, P, values


def points_for(page, case, k, P):
    points = CUBE_POINTS if page.stem == "unit_cube" else POINTS
    if P is not None:
        return points[:, : P.event_size] if P.event_shape else points[:, 0]
    if "dimensions" in case.heading or page.stem == "spheres":
        return points[:, : 2 if isinstance(k, kernels.OnCircle) else 3]
    return points[:, 0]


def check(page, case, setting, used):
    k, P, values = build(page, case, setting)
    x = points_for(page, case, k, P)
    given = {"d": x[0].size, "N": len(LISTS["w"][0])}
    given |= {name: exact(value) for name, value in values.items()}
    own = [*case.kernel.equations, *(case.law.equations if case.law else [])]
    scope = latex.Scope(given, case.earlier + own, used)
    for equation in own:
        if equation.name == "K" and P is None:
            pairs = itertools.combinations(map(exact, x), 2)
            typeset = [scope.evaluate(equation)(u, v) for u, v in pairs]
            computed = np.asarray(kd.gram(k, x))[np.triu_indices(3, 1)]
        elif equation.name == "K_P" and P is not None:
            typeset = [scope.evaluate(equation)(exact(u)) for u in x]
            computed = kd.kernel_mean(k, P, x)
        elif equation.name == "K_PP" and P is not None:
            typeset, computed = [scope.evaluate(equation)], kd.double_mean(k, P)
        else:
            continue
        message = f"{case.kernel.call}, {case.law and case.law.call}: {equation.text}"
        np.testing.assert_allclose(computed, np.array(typeset, complex), 1e-10, err_msg=message)


@pytest.mark.parametrize("page", ENTRIES, ids=lambda page: page.stem)
def test_entry(page):
    (cases, equations), used = read(page), set()
    with mp.workdps(30):
        for case in cases:
            for setting in (0, 1):
                check(page, case, setting, used)
    assert [equation.text for equation in equations if equation not in used] == []


def test_every_pair_with_a_formula_has_it_typeset():
    shown = set()
    for page in ENTRIES:
        for case in read(page)[0]:
            if case.law:
                pair = [named.call.partition("(")[0] for named in (case.kernel, case.law)]
                pair[1] = "its target" if pair[0] == "Stein" else pair[1]
                shown |= {(*pair, e.name) for e in case.kernel.equations + case.law.equations}
    needed = {
        (row.kernel, row.measure, name)
        for row in kd.dictionary()
        for name, method in (("K_P", row.method), ("K_PP", row.double_method))
        if method in ("formula", "formula or rule")
    }
    assert len(needed) > 100 and sorted(needed - shown) == []


def library_values():
    """What the symbols of the other pages stand for, on one small problem."""
    k, P, Q = kernels.ExpQuad(0.7), measures.Gaussian(0.3, std=0.4), measures.Gaussian(1.0, std=0.6)
    x, y = np.array([-0.2, 0.3, 1.1]), np.array([0.5, 2.0, -1.0])
    post = kd.bq.posterior(k, P, x, y)
    return {
        "x": 0.45,
        "y": exact(y),
        "z": exact(kd.kernel_mean(k, P, x)),
        "C": exact(kd.gram(k, x)),
        "μ": exact(post.mean),
        "σ": exact(post.std),
        "K": lambda u, v: exact(k(float(u), float(v))),
        "p": lambda u: stats.norm.pdf(float(u), 0.3, 0.4),
        "q": lambda u: stats.norm.pdf(float(u), 1.0, 0.6),
        "K_P": lambda u: exact(kd.kernel_mean(k, P, float(u))),
        "K_PP": exact(kd.double_mean(k, P)),
        "K_PQ": exact(kd.double_mean(k, P, Q)),
        "K_QQ": exact(kd.double_mean(k, Q)),
        r"\MMD": exact(kd.mmd(k, P, Q)),
    }


def test_both_sides_of_each_equation_on_the_other_pages_agree():
    pages = [page for page in DOCS.rglob("*.md") if page not in ENTRIES]
    pieces = [piece for page in pages for piece in PIECE.finditer(page.read_text())]
    blocks = [p["block"] or p["inline"] for p in pieces if p["block"] or "=" in (p["inline"] or "")]
    texts = {text.strip() for block in blocks for text in displayed(block)}
    scope = latex.Scope(library_values())
    assert len(texts) > 4
    for text in texts:
        left, right = (float(latex.expression(side)(scope)) for side in latex.sides(text))
        assert left == pytest.approx(right, rel=1e-10), text


@pytest.mark.parametrize(("right", "wrong"), [(r"\ell + 2s", r"\ell + s"), ("(x - m)", "(x + m)")])
def test_a_misprint_is_caught(right, wrong, tmp_path):
    page = tmp_path / "imq.md"
    page.write_text((DOCS / "dictionary/imq.md").read_text().replace(right, wrong))
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        test_entry(page)

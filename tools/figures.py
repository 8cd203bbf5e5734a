"""Redraw the pictures of the tutorial and the dictionary from their pages' code: `make figures`."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import kedict_jax as kd

DOCS = Path(__file__).parents[1] / "docs"
CODE_OR_PICTURE = re.compile(r"```python\n(.*?)```|!\[[^\]]*\]\([./]*(figures/\w+\.png)\)", re.S)


def draw_entry(k: kd.kernels.Kernel, P: kd.measures.Measure) -> None:
    """One slice of the kernel, and its means. On a sphere they follow a great circle."""
    if isinstance(P, kd.measures.UniformSphere):
        steps = np.linspace(-np.pi, np.pi, 401)
        x, label = np.column_stack([np.sin(steps), 0 * steps, np.cos(steps)]), "angle from y"
        y, name = x[200], "K(x, y)"
    else:
        ends = (0, 1) if isinstance(k, kd.kernels.Discrepancy) else (-2, 2)
        steps = x = np.linspace(*ends, 401)
        y, label, name = 0.25, "x", "K(x, 0.25)"
    plt.plot(steps, kd.gram(k, x, np.array([y]))[:, 0], color="0.6", label=name)
    plt.plot(steps, kd.kernel_mean(k, P, x), "C0", linewidth=2, label="$K_P(x)$")
    plt.axhline(kd.double_mean(k, P), color="C1", linestyle="--", label="$K_{PP}$")
    plt.xlabel(label)
    plt.legend(loc="upper left", bbox_to_anchor=(1, 1))


def draw(page: Path) -> None:
    """A picture shows what the code before it drew, or else that code's `k` and `P`."""
    names: dict[str, object] = {}
    for code, picture in CODE_OR_PICTURE.findall(page.read_text()):
        exec(code, names)
        if picture:
            if not plt.get_fignums():
                plt.figure(figsize=(5.5, 2.2))
                draw_entry(names["k"], names["P"])
            plt.savefig(DOCS / picture, dpi=110)
            plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("agg")
    plt.rc("figure", figsize=(6, 3.2))
    plt.rc("figure.constrained_layout", use=True)
    plt.rc("axes.spines", top=False, right=False)
    plt.rc("legend", frameon=False)
    for page in sorted(DOCS.rglob("*.md")):
        if "figures/" in page.read_text():
            draw(page)

"""Saves the examples' figures under build/ in the working directory."""

from pathlib import Path

import matplotlib.pyplot as plt

plt.switch_backend("agg")
plt.rcParams.update({"figure.constrained_layout.use": True, "legend.frameon": False})


def save(figure, name):
    path = Path("build") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")

"""Prints the oldest release of each dependency that pyproject.toml allows, as pins for pip."""

import tomllib
from pathlib import Path


def pins():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    return [f"{name}=={floor}" for name, floor in (d.split(">=") for d in project["dependencies"])]


if __name__ == "__main__":
    print(*pins(), sep="\n")

"""The dictionary. Importing a file of formulas registers them."""

from kedict_jax.embeddings import (
    brownian,
    empirical,
    expquad,
    measure_rules,
    periodic,
    polynomial,
    sphere,
    stationary,
)

__all__ = [
    "brownian",
    "empirical",
    "expquad",
    "measure_rules",
    "periodic",
    "polynomial",
    "sphere",
    "stationary",
]

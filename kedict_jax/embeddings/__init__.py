"""The dictionary. Importing a file of formulas registers them."""

from kedict_jax.embeddings import (
    brownian,
    change_of_variable,
    empirical,
    energy,
    expquad,
    families,
    kernel_rules,
    measure_rules,
    oscillating,
    periodic,
    polynomial,
    products,
    rational,
    sphere,
    stationary,
    uniformity,
)

__all__ = [
    "brownian",
    "change_of_variable",
    "empirical",
    "energy",
    "expquad",
    "families",
    "kernel_rules",
    "measure_rules",
    "oscillating",
    "periodic",
    "polynomial",
    "products",
    "rational",
    "sphere",
    "stationary",
    "uniformity",
]

"""The dictionary. Importing a file of formulas registers them."""

from kedict_jax.embeddings import (
    brownian,
    change_of_variable,
    empirical,
    expquad,
    kernel_rules,
    measure_rules,
    periodic,
    polynomial,
    products,
    sphere,
    stationary,
)

__all__ = [
    "brownian",
    "change_of_variable",
    "empirical",
    "expquad",
    "kernel_rules",
    "measure_rules",
    "periodic",
    "polynomial",
    "products",
    "sphere",
    "stationary",
]

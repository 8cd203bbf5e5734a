"""What a new kernel or measure is built from: the base class and the field declarations."""

from kedict_jax.core.fields import (
    between,
    nonnegative,
    positive,
    positive_definite,
    positive_semi_definite,
    real,
    simplex,
    static,
)
from kedict_jax.core.pytree import Pytree
from kedict_jax.core.types import Parameter

__all__ = [
    "Parameter",
    "Pytree",
    "between",
    "nonnegative",
    "positive",
    "positive_definite",
    "positive_semi_definite",
    "real",
    "simplex",
    "static",
]

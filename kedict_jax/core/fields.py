"""Declarations for the fields of a `Pytree`, as in `lengthscale: Array = positive()`."""

import dataclasses
from dataclasses import MISSING
from typing import Any

from kedict_jax.core import constraints


def parameter(
    constraint: constraints.Constraint, default: Any = MISSING, *, kw_only: bool = False
) -> Any:
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"constraint": constraint})


def real(default: Any = MISSING, *, kw_only: bool = False) -> Any:
    """An array of finite numbers."""
    return parameter(constraints.Real(), default, kw_only=kw_only)


def positive(default: Any = MISSING, *, kw_only: bool = False) -> Any:
    """An array of numbers above zero."""
    return parameter(constraints.Positive(), default, kw_only=kw_only)


def nonnegative(default: Any = MISSING, *, kw_only: bool = False) -> Any:
    """An array of numbers that are zero or more; `fit` leaves the zeros at zero."""
    return parameter(constraints.NonNegative(), default, kw_only=kw_only)


def between(low: float, high: float, default: Any = MISSING, *, kw_only: bool = False) -> Any:
    """An array of numbers strictly between two limits."""
    return parameter(constraints.Between(low, high), default, kw_only=kw_only)


def positive_definite(default: Any = MISSING, *, kw_only: bool = False) -> Any:
    """A symmetric positive definite matrix; a scalar is read as 1 x 1."""
    return parameter(constraints.PositiveDefinite(), default, kw_only=kw_only)


def positive_semi_definite(default: Any = MISSING, *, kw_only: bool = False) -> Any:
    """A symmetric matrix with no negative eigenvalue."""
    return parameter(constraints.PositiveSemiDefinite(), default, kw_only=kw_only)


def simplex(default: Any = MISSING, *, kw_only: bool = False) -> Any:
    """A vector of weights that are not negative and sum to one."""
    return parameter(constraints.Simplex(), default, kw_only=kw_only)


def static(default: Any = MISSING, *, kw_only: bool = False) -> Any:
    """A hashable setting that is no leaf: a new value compiles anew."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})

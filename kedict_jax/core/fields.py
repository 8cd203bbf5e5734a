"""Declarations for the fields of a `Pytree`, as in `lengthscale: Parameter = positive()`."""

import dataclasses
from dataclasses import MISSING
from typing import Any

from kedict_jax.core import constraints


def parameter(
    constraint: constraints.Constraint, default: object = MISSING, *, kw_only: bool = False
) -> Any:
    """A dataclass field that `Pytree` converts to a float array and holds to `constraint`."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"constraint": constraint})


def real(default: object = MISSING, *, kw_only: bool = False) -> Any:
    """Declare an array of finite numbers.

    Args:
        default: The value if none is given; without one the argument is required.
        kw_only: Whether the constructor takes it by keyword only.

    Returns:
        A field for a `Pytree`, whose constructor raises a ValueError for any other value.

    Examples:
        >>> class Model(core.Pytree):
        ...     slope: core.Parameter = core.real()
        >>> Model([1, -2])
        Model(slope=[1, -2])
    """
    return parameter(constraints.Real(), default, kw_only=kw_only)


def positive(default: object = MISSING, *, kw_only: bool = False) -> Any:
    """Declare an array of numbers above zero, which `fit` moves on a log scale.

    Args:
        default: The value if none is given; without one the argument is required.
        kw_only: Whether the constructor takes it by keyword only.

    Returns:
        A field for a `Pytree`, whose constructor raises a ValueError for any other value.

    Examples:
        >>> class Model(core.Pytree):
        ...     rate: core.Parameter = core.positive(default=1.0)
        >>> Model()
        Model(rate=1)
    """
    return parameter(constraints.Positive(), default, kw_only=kw_only)


def nonnegative(default: object = MISSING, *, kw_only: bool = False) -> Any:
    """Declare an array of numbers that are zero or more; `fit` leaves the zeros at zero.

    Args:
        default: The value if none is given; without one the argument is required.
        kw_only: Whether the constructor takes it by keyword only.

    Returns:
        A field for a `Pytree`, whose constructor raises a ValueError for any other value.

    Examples:
        >>> class Model(core.Pytree):
        ...     amounts: core.Parameter = core.nonnegative()
        >>> Model([0, 2])
        Model(amounts=[0, 2])
    """
    return parameter(constraints.NonNegative(), default, kw_only=kw_only)


def between(low: float, high: float, default: object = MISSING, *, kw_only: bool = False) -> Any:
    """Declare an array of numbers strictly between two limits.

    Args:
        low: The lower limit, which may be −∞.
        high: The upper limit, which may be ∞.
        default: The value if none is given; without one the argument is required.
        kw_only: Whether the constructor takes it by keyword only.

    Returns:
        A field for a `Pytree`, whose constructor raises a ValueError for any other value.

    Examples:
        >>> class Model(core.Pytree):
        ...     correlation: core.Parameter = core.between(-1, 1)
        >>> Model(0.5)
        Model(correlation=0.5)
    """
    return parameter(constraints.Between(low, high), default, kw_only=kw_only)


def positive_definite(default: object = MISSING, *, kw_only: bool = False) -> Any:
    """Declare a symmetric positive definite matrix; a scalar is read as 1 x 1.

    Args:
        default: The value if none is given; without one the argument is required.
        kw_only: Whether the constructor takes it by keyword only.

    Returns:
        A field for a `Pytree`, whose constructor raises a ValueError for any other value.

    Examples:
        >>> class Model(core.Pytree):
        ...     cov: core.Parameter = core.positive_definite()
        >>> Model(2)
        Model(cov=[[2]])
    """
    return parameter(constraints.PositiveDefinite(), default, kw_only=kw_only)


def positive_semi_definite(default: object = MISSING, *, kw_only: bool = False) -> Any:
    """Declare a symmetric matrix with no negative eigenvalue.

    Args:
        default: The value if none is given; without one the argument is required.
        kw_only: Whether the constructor takes it by keyword only.

    Returns:
        A field for a `Pytree`, whose constructor raises a ValueError for any other value.

    Examples:
        >>> class Model(core.Pytree):
        ...     cov: core.Parameter = core.positive_semi_definite()
        >>> Model([[1, 1], [1, 1]])
        Model(cov=[[1, 1], [1, 1]])
    """
    return parameter(constraints.PositiveSemiDefinite(), default, kw_only=kw_only)


def simplex(default: object = MISSING, *, kw_only: bool = False) -> Any:
    """Declare a vector of weights that are not negative and sum to one.

    Args:
        default: The value if none is given; without one the argument is required.
        kw_only: Whether the constructor takes it by keyword only.

    Returns:
        A field for a `Pytree`, whose constructor raises a ValueError for any other value.

    Examples:
        >>> class Model(core.Pytree):
        ...     shares: core.Parameter = core.simplex()
        >>> Model([0.25, 0.75])
        Model(shares=[0.25, 0.75])
    """
    return parameter(constraints.Simplex(), default, kw_only=kw_only)


def static(default: object = MISSING, *, kw_only: bool = False) -> Any:
    """Declare a hashable setting that is no leaf: a new value compiles anew.

    Args:
        default: The value if none is given; without one the argument is required.
        kw_only: Whether the constructor takes it by keyword only.

    Returns:
        A field for a `Pytree`.

    Examples:
        >>> class Model(core.Pytree):
        ...     degree: int = core.static()
        >>> Model(3)
        Model(degree=3)
    """
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def static_unless_array(constraint: constraints.Constraint) -> Any:
    """A parameter if it is given as a JAX array, and else a setting for `validate` to check."""
    return dataclasses.field(metadata={"static": True, "constraint": constraint})

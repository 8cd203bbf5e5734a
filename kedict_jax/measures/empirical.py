"""Weighted point sets."""

from collections.abc import Hashable, Sequence
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import Shape, as_point_set
from kedict_jax.core.columns import Names, column_names
from kedict_jax.core.constraints import NonNegative
from kedict_jax.core.fields import real, static
from kedict_jax.core.foreign import is_foreign, native
from kedict_jax.core.pytree import rebuilt
from kedict_jax.core.tables import check_same_index
from kedict_jax.core.types import ArrayLike, OptionalParameter, Parameter
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.runtime.conditions import nan_unless, require
from kedict_jax.runtime.precision import weakly_typed
from kedict_jax.runtime.staging import to_device, to_host
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.special.cube_points import categorical_index


class Empirical(Measure):
    """The weighted point set Σ_i w_i δ(x_i).

    Args:
        points: The x_i, of shape (n,) or (n, d).
        weights: The w_i, by default 1/n. They are used as given: like those of a quadrature rule,
            they may be negative and need not sum to one.
        is_rule: Whether the points stand for a law, as quadrature nodes do, and are no sample.
            `unbiased=True` then keeps their pairs (i, i).

    Raises:
        ValueError: If there are no points, an entry is not finite, or the shapes or the
            indexes of pandas objects disagree.

    Examples:
        >>> print(f"{Empirical([0.0, 1.0], weights=[2.0, 1.0]).mass:.4f}")
        3.0000
    """

    points: Parameter = real()
    weights: OptionalParameter = real(default=None)
    is_rule: bool = static(default=False, kw_only=True)

    has_full_support = False
    cube_size = 1

    def __post_init__(self) -> None:
        check_same_index(points=self.points, weights=self.weights)
        # The names are no field, since new ones would then compile anew.
        if (names := column_names(self.points)) is not None:
            vars(self)["_names"] = names
        super().__post_init__()

    def __repr__(self) -> str:
        return super().__repr__().replace(", is_rule=False", "")

    @property
    def column_names(self) -> Names | None:
        """Those of the data frame that gave the points. JAX's transforms do not keep them."""
        return vars(self).get("_names")

    def select(self, names: Sequence[Hashable]) -> Self:
        """The measure of these columns of its data frame, in this order."""
        places = np.array([(self.column_names or ()).index(name) for name in names])
        return rebuilt(self, points=self.points[:, places], _names=tuple(names))

    def validate(self) -> None:
        if self.points.ndim not in (1, 2) or self.points.size == 0:
            raise ValueError(
                f"Empirical: points must not be empty, and have shape (n,) or (n, d), "
                f"got {self.points.shape}"
            )
        if self.weights is not None and self.weights.shape != self.points.shape[:1]:
            raise ValueError(
                f"Empirical: weights has shape {self.weights.shape}, but points has shape "
                f"{self.points.shape}: give one weight for each point"
            )

    @property
    def event_shape(self) -> Shape:
        return self.points.shape[1:]

    @property
    def mass(self) -> Array | float:
        return 1.0 if self.weights is None else jnp.sum(self.weights)

    def atoms(self) -> tuple[Array, Array]:
        """The points and weights in one form, however they were given.

        Returns:
            The points as an (n, d) array, and their n weights.

        Examples:
            >>> points, weights = Empirical([3.0, 4.0]).atoms()
            >>> points.shape, weights.tolist()
            ((2, 1), [0.5, 0.5])
        """
        points = as_point_set(self.points, "points")
        if self.weights is None:
            return points, jnp.full_like(points, 1 / len(points), shape=len(points))
        return points, self.weights

    def from_cube(self, u: Array) -> tuple[Array, Array]:
        points, weights = self.atoms()
        index, share = categorical_index(u[0], weights)
        point = points[index]
        if self.weights is not None:
            for holds, fault in (
                (jnp.all(weights >= 0), "be negative"),
                (self.mass > 0, "all be zero"),
            ):
                message = f"Empirical: to be sampled, weights must not {fault}."
                point = require(holds, point, ValueError, message)
        return point, share

    def gauss_rule(self, n: int) -> tuple[Array, Array]:
        points, weights = self.atoms()
        return points, weights / self.mass

    def draw(self, key: Array, n: int) -> Array:
        if self.weights is None:  # exact for more points than a float32 can count
            return jax.random.choice(key, self.atoms()[0], (n,))
        return super().draw(key, n)


def as_measure(value: MeasureLike | ArrayLike) -> Measure:
    """Another library's distribution is converted, and an array stands for its `Empirical`."""
    converted = native(value, "the measure")
    return converted if isinstance(converted, Measure) else Empirical(converted)


def as_empirical(value: MeasureLike | ArrayLike, name: str) -> Empirical:
    """Data as a point set, with errors that call it by `name`."""
    if isinstance(value, Empirical):
        return value
    if isinstance(value, Measure) or is_foreign(value):
        raise TypeError(f"{name} must be an array of points or an Empirical, got {value!r:.80}")
    try:
        return Empirical(cast(ArrayLike, value))
    except ValueError as error:
        raise ValueError(
            str(error).removeprefix("Empirical: ").replace("points", name, 1)
        ) from None


def as_data(
    value: MeasureLike | ArrayLike, name: str, weights: ArrayLike | None = None
) -> Empirical:
    """Observations as a distribution: any weights are not negative, and are scaled to sum to 1."""
    check_same_index(**{name: value}, weights=weights)
    sample = as_empirical(value, name)
    if weights is not None:
        if sample.weights is not None:
            raise ValueError(f"{name} has weights already")
        sample = Empirical(sample.points, weights)
    if sample.weights is None:
        return sample
    NonNegative().check("weights", sample.weights, {})
    given = to_host(sample.weights)
    total = given.sum()
    if not is_traced(total) and total == 0:
        raise ValueError("weights must not all be zero")
    shares = nan_unless(not is_traced(given) or jnp.all(given >= 0), given / total)
    is_weak = isinstance(shares, np.ndarray) and sample.weights.weak_type
    return rebuilt(sample, weights=weakly_typed(shares) if is_weak else to_device(shares))

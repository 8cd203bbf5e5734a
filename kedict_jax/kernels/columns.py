"""Kernels that act on some of the coordinates."""

import numpy as np
from jax import Array

from kedict_jax.core.arrays import Shape, as_count
from kedict_jax.core.fields import static
from kedict_jax.core.types import ArrayLike, Converted
from kedict_jax.kernels.base import Features, Wrapper


class OnColumns(Wrapper):
    """K(x[columns], y[columns]), which other libraries call active dimensions.

    It has the embeddings that K has under the marginal law of those columns.

    Args:
        kernel: The kernel K.
        columns: One static index from 0, or several that differ.

    Raises:
        TypeError: If `kernel` is not a kernel.
        ValueError: If there are no columns, or one is negative or repeated.

    Examples:
        >>> print(f"{OnColumns(kernels.Linear(), [0, 2])([1, 2, 3], [4, 5, 6]):.4f}")
        22.0000
    """

    columns: Converted[tuple[int, ...], ArrayLike] = static()

    def validate(self) -> dict[str, object]:
        super().validate()
        given = np.ravel(self.columns).tolist()
        columns = tuple(as_count(j, "OnColumns: each of columns", least=0) for j in given)
        if not columns or len(set(columns)) < len(columns):
            raise ValueError(f"OnColumns: columns must not be empty or repeat, got {given}")
        return {"columns": columns}

    @property
    def is_stationary(self) -> bool:
        return self.kernel.is_stationary

    def check_points(self, shape: Shape) -> None:
        if max(self.columns) >= shape[0]:
            raise ValueError(
                f"OnColumns: columns are {list(self.columns)}, but the points have shape {shape}"
            )
        self.kernel.check_points((len(self.columns),))

    def features(self, x: Array) -> Features:
        return self.kernel.features(x[np.array(self.columns)])

    def evaluate(self, x: Features, y: Features) -> Array:
        return self.kernel.evaluate(x, y)

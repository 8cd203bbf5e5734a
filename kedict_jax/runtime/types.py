"""Names for the values that code on the host and traced code have in common."""

from typing import Any, TypeAlias

import numpy as np
from jax import Array

Num: TypeAlias = Array | np.ndarray
"""An array on the host or on a device, which may be traced, and may have no axes."""

Scalar: TypeAlias = Num | np.number | float
"""One number in any of its forms."""

Flag: TypeAlias = Num | np.bool_ | bool
"""One truth value, which may be traced."""

Tree: TypeAlias = Any
"""A pytree of unknown structure, which no static type describes."""

Index: TypeAlias = Num | np.integer | int
"""A place or a count, which may be traced."""

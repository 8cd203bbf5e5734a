"""Several results from one loop.

On the CPU, XLA gives a loop one output, so a value and its partial derivatives each repeat or store
the work that they share. A reduction is the exception. Over a short leading axis it is unrolled,
and the loop around it is vectorised.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array


def sums_together(terms: Sequence[Array]) -> tuple[Array, ...]:
    """The sum of each array over its first axis, which should have a length from 2 to 4."""
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return jax.lax.reduce(tuple(terms), zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), (0,))

"""The two default Stein kernels as one, so that one compiled search serves both."""

import functools
from typing import Any

import jax
from jax import Array

from kedict_jax.core.fields import positive
from kedict_jax.core.types import Parameter
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.radial import IMQ, ExpQuad
from kedict_jax.kernels.stein import Scored

BASES = (ExpQuad, IMQ)


class SteinChoice(Kernel):
    """`Scored(BASES[index](lengthscale))`."""

    index: Any
    lengthscale: Parameter = positive()

    def gram_block(self, rows: Array, columns: Array) -> Array:
        def matrix(base: Any, lengthscale: Array) -> Array:
            k = Scored(base(lengthscale))
            return k.gram_block(jax.vmap(k.features)(rows), jax.vmap(k.features)(columns))

        # Without the checkpoint every branch would fill the residuals of the other.
        branches = [jax.checkpoint(functools.partial(matrix, base)) for base in BASES]
        return jax.lax.switch(self.index, branches, self.lengthscale)

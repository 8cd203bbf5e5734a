"""The two default Stein kernels as one, so that one compiled search serves both."""

import functools

import jax
import numpy as np
from jax import Array

from kedict_jax.bq.priors.models import Model, chosen, kernel_model
from kedict_jax.core.fields import positive
from kedict_jax.core.types import Parameter
from kedict_jax.gp.observations import Observations
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.radial import IMQ, ExpQuad
from kedict_jax.kernels.stein import Scored
from kedict_jax.runtime.types import Num

_BASES = (ExpQuad, IMQ)


class SteinChoice(Kernel):
    """`Scored(_BASES[index](lengthscale))`. The index is unsigned, so that no fit moves it."""

    index: Num
    lengthscale: Parameter = positive()

    def gram_block(self, rows: Array, columns: Array) -> Array:
        def matrix(base: type[ExpQuad | IMQ], lengthscale: Array) -> Array:
            k = Scored(base(lengthscale))
            return k.gram_block(jax.vmap(k.features)(rows), jax.vmap(k.features)(columns))

        # Without the checkpoint every branch would fill the residuals of the other.
        branches = [jax.checkpoint(functools.partial(matrix, base)) for base in _BASES]
        return jax.lax.switch(self.index, branches, self.lengthscale)


def stein_model(spread: Num, data: Observations) -> tuple[Kernel, Model]:
    """The default Stein kernel of most evidence, for points beside their scores."""
    starts = [SteinChoice(np.array(index, np.uint32), spread) for index in range(len(_BASES))]
    best, model = kernel_model(starts, None, data, 0.0)
    assert isinstance(best, SteinChoice)

    def kernel(base: type[ExpQuad | IMQ]) -> Kernel:
        return Scored(base(best.lengthscale))

    return chosen(best.index, enumerate(functools.partial(kernel, b) for b in _BASES)), model

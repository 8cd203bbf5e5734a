"""Elementwise functions whose form is chosen once the array's size and device are known."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from kedict_jax.runtime.releases import checked_once, or_else

Elementwise = Callable[[Array], Array]

_LARGEST_PLAIN = 128**2  # up to here a longer formula costs more to compile than it can save


class Tuned(Primitive):
    operations = 30  # about, for each element


def tuned_for_cpu(
    plain: Elementwise, slope: Callable[[Array, Array], Array]
) -> Callable[[Elementwise], Elementwise]:
    """Decorate a quicker form of `plain` for large float64 arrays on a CPU.

    `slope(x, value)` is its derivative. Under `vmap` a function cannot see the size of its batch,
    but a primitive's lowering can.
    """

    def decorate(tuned: Elementwise) -> Elementwise:
        def on_cpu(x: Array) -> Array:
            return tuned(x) if x.dtype == np.float64 and x.size > _LARGEST_PLAIN else plain(x)

        primitive = Tuned(tuned.__name__)

        def register() -> bool:
            primitive.def_impl(plain)
            primitive.def_abstract_eval(lambda x: x)
            ad.defjvp2(primitive, lambda step, value, x: slope(x, value) * step)
            batching.defvectorized(primitive)
            mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=False))
            mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
            return True

        @checked_once
        def works() -> bool:
            x = np.full(2, 0.5, np.float32)
            ours, theirs = (jax.jit(jax.vmap(jax.grad(f)))(x) for f in (primitive.bind, plain))
            return np.allclose(ours, theirs)

        if not or_else(register, False):
            return plain
        return functools.wraps(tuned)(lambda x: primitive.bind(x) if works() else plain(x))

    return decorate

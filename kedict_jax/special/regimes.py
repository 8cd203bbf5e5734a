"""Choosing among formulas for one elementwise function, each stable in its own range."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.runtime.types import Tree

Formula = Callable[..., Tree]


@functools.cache  # one function object for each set of formulas lets JAX reuse its traces
def by_regime(
    formulas: tuple[Formula, ...], reduce: Formula, finish: Formula | None = None
) -> Formula:
    """The function (index, *arguments) ↦ finish(formulas[index](*reduce(*arguments))).

    `reduce` maps the arguments to the few dimensionless arrays that the elementwise formulas take.
    It and `finish` run inside the chosen branch, so that XLA fuses all three. Partial derivatives
    of the formulas are taken in forward mode: reverse mode then stores little, and a NaN in an
    unused branch or `where` cannot reach a derivative. Under `vmap` of the index all branches run.
    """
    last = finish or (lambda value: value)
    branches = [lambda *arguments, f=f: last(f(*reduce(*arguments))) for f in formulas]

    @jax.custom_jvp
    def chosen(index: Array, *arguments: Array) -> Tree:
        return jax.lax.switch(index.astype(jnp.int32), branches, *arguments)

    @chosen.defjvp
    def chosen_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Tree, Tree]:
        value, partials = by_regime(tuple(map(with_partials, formulas)), reduce)(*primals)
        _, steps = jax.jvp(reduce, primals[1:], tangents[1:])

        def chain_rule(*slopes: Array) -> Array:
            return functools.reduce(operator.add, map(operator.mul, slopes, steps))

        return jax.jvp(last, (value,), (jax.tree.map(chain_rule, *partials),))

    return jax.jit(chosen)


@functools.cache
def with_partials(formula: Formula) -> Formula:
    """The function that gives an elementwise formula's value and its partial derivatives."""
    formula = jax.jit(formula)

    def extended(*args: Array) -> tuple[Tree, list[Tree]]:
        def along(i: int) -> tuple[Tree, Tree]:
            step = jnp.ones_like(args[i])
            return jax.jvp(lambda a: formula(*args[:i], a, *args[i + 1 :]), (args[i],), (step,))

        values, partials = zip(*map(along, range(len(args))), strict=True)
        return values[0], list(partials)

    return extended

"""Kernels to try on a measure, with lengthscales in the measure's own units."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.bq.product_kernels import FACTORS, Factor, lengthscale_slopes, product_gram
from kedict_jax.core.arrays import as_point_set
from kedict_jax.core.compiled import compiled, float_type, hosted
from kedict_jax.core.errors import NoClosedForm
from kedict_jax.core.fields import positive, static
from kedict_jax.core.functions import as_callable
from kedict_jax.core.jit import Packed, is_direct_call
from kedict_jax.core.padding import CUBIC, pad_rows, unpadded
from kedict_jax.core.pytree import owners
from kedict_jax.core.staging import detached, switch, to_host
from kedict_jax.core.types import Parameter
from kedict_jax.embeddings.means import double_mean
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.radial import IMQ, ExpQuad
from kedict_jax.kernels.stein import Scored
from kedict_jax.kernels.warped import Warped
from kedict_jax.measures.base import Measure
from kedict_jax.measures.gaussian import LogNormal, NormalFamily
from kedict_jax.measures.numerical import discretize
from kedict_jax.measures.pushforward import Pushforward
from kedict_jax.special.order_statistics import mean_absolute_deviation
from kedict_jax.transforms import Cdf, inverses


class KernelChoice(Kernel):
    """The `index`-th of several kernels that share a `lengthscale`. One search serves them all."""

    index: Any
    lengthscale: Parameter = positive()

    @property
    def makers(self) -> tuple[Callable[[Array], Kernel], ...]:
        raise NotImplementedError

    def chosen(self, is_usable: Callable[[Kernel], bool]) -> Kernel:
        """The kernel itself. For a traced index it is a sum with one term that is not zero."""
        if not isinstance(self.index, jax.core.Tracer):
            return self.makers[int(self.index)](self.lengthscale)
        members = enumerate(make(self.lengthscale) for make in self.makers)
        first, *rest = (
            (self.index == i).astype(self.lengthscale.dtype) * k for i, k in members if is_usable(k)
        )
        return sum(rest, first)


class ProductChoice(KernelChoice):
    factors: tuple[Factor, ...] = static()

    @property
    def makers(self) -> tuple[Callable[[Array], Kernel], ...]:
        return tuple(factor.kernel for factor in self.factors)

    def gram(self, x: Any) -> Any:
        branches = [functools.partial(product_gram, factor) for factor in self.factors]
        return switch(self.index, branches, as_point_set(x, "x"), self.lengthscale)

    def slopes(self, x: Any, weights: Any) -> Any:
        branches = [functools.partial(lengthscale_slopes, factor) for factor in self.factors]
        return switch(self.index, branches, as_point_set(x, "x"), self.lengthscale, weights)


class SteinChoice(KernelChoice):
    makers = (lambda length: Scored(ExpQuad(length)), lambda length: Scored(IMQ(length)))

    def gram_block(self, rows: Array, columns: Array) -> Array:
        def matrix(make: Callable[[Array], Kernel], lengthscale: Array) -> Array:
            k = make(lengthscale)
            return k.gram_block(jax.vmap(k.features)(rows), jax.vmap(k.features)(columns))

        # Without the checkpoint every branch would fill the residuals of all the others.
        branches = [jax.checkpoint(functools.partial(matrix, make)) for make in self.makers]
        return jax.lax.switch(self.index, branches, self.lengthscale)


@compiled
def _warped(warp: Any, x: Array) -> Array:
    return jax.vmap(warp)(x)


def warp_points(warp: Any, x: Array) -> Array:
    """The warp of each point, as an (n, d) array."""
    points = as_point_set(to_host(x), "x")
    size = CUBIC if is_direct_call() and len(x) <= CUBIC else None  # that of `measure_spread`
    return unpadded(_warped(as_callable(warp, "warp"), pad_rows(points, size)), len(x))


def measure_spread(P: Measure, x: Array, warp: Any = None) -> Any:
    """The spread of P after the warp, or that of the nodes if P cannot be discretised."""
    P, x, warp = detached((P, x, warp))
    try:
        rule = discretize(P, CUBIC)
        points, weights = rule.points, rule.weights
    except (NotImplementedError, ValueError):
        points, weights = x, None
    points, weights = to_host((points if warp is None else warp_points(warp, points), weights))
    return mean_absolute_deviation(as_point_set(points, "x"), weights).astype(float_type((P, x)))


def has_closed_form(k: Kernel, P: Measure, warp: Any) -> bool:
    k = k if warp is None else Warped(k, warp)
    # Typed as `condition` will see them, so that it reuses this trace.
    pair = Packed(hosted(detached((k, P)), float_type((k, P))))
    try:
        jax.eval_shape(lambda pair: double_mean(*pair.unpack()), pair)
    except NotImplementedError:
        return False
    return True


def default_choice(P: Measure, x: Array) -> tuple[KernelChoice, Any]:
    """Default kernels of which one at least has a closed form under P, and the warp they need."""
    warps: list[Any] = [None, jnp.log] if isinstance(P, LogNormal) else [None]
    warps += [*(inverses(P.transform) if isinstance(P, Pushforward) else []), Cdf(P)]
    correlated = any(
        isinstance(node, NormalFamily) and node.cov is not None and node.cov.shape[-1] > 1
        for _, node in owners(P)
    )
    for warp in warps:
        for shape, factors in (
            ((P.event_size,), FACTORS[: 1 if correlated else None]),
            ((), FACTORS[:1]),
        ):
            ones = np.ones(shape, float_type((P, x)))
            if any(has_closed_form(factor.kernel(ones), P, warp) for factor in factors):
                spread = measure_spread(P, x, warp)
                lengthscale = spread if shape else spread.mean()
                return ProductChoice(np.int32(0), lengthscale, factors), warp
    raise NoClosedForm(
        f"No default kernel has a closed form under {type(P).__name__}. Give a kernel, use "
        "bq.expectation with a sample, or replace the measure by discretize(P, n)."
    )

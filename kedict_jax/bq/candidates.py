"""Kernels to try on a measure, with lengthscales in the measure's own units."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.compiled import float_type
from kedict_jax.core.errors import NoClosedForm
from kedict_jax.core.fields import positive, static
from kedict_jax.core.pytree import owners
from kedict_jax.embeddings.means import double_mean
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.radial import IMQ, ExpQuad, Matern
from kedict_jax.kernels.stein import Scored
from kedict_jax.kernels.tensor import Separable
from kedict_jax.kernels.warped import Warped
from kedict_jax.measures.base import Measure
from kedict_jax.measures.gaussian import LogNormal, Normal
from kedict_jax.measures.numerical import discretize
from kedict_jax.measures.pushforward import Pushforward
from kedict_jax.numerics.robust import spread_of
from kedict_jax.transforms import Cdf, inverses

Maker = Callable[[Array], Kernel]


def _separable_matern(nu: float, lengthscale: Array) -> Kernel:
    return Separable(Matern(nu, lengthscale))


PRODUCTS: tuple[Maker, ...] = (
    ExpQuad,
    *(functools.partial(_separable_matern, nu) for nu in (0.5, 1.5, 2.5, 4.5)),
    lambda s: Separable(IMQ(s, jnp.ones((), s.dtype))),
)
STEIN: tuple[Maker, ...] = (lambda s: Scored(ExpQuad(s)), lambda s: Scored(IMQ(s)))


class Family(Kernel):
    """The kernel makers[index](lengthscale), so that one compiled search serves every maker."""

    index: Array
    lengthscale: Array = positive()
    makers: tuple[Maker, ...] = static()

    def _block(self, rows: Array, columns: Array) -> Array:
        def matrix(make: Maker, lengthscale: Array) -> Array:
            k = make(lengthscale)
            return k._block(jax.vmap(k.features)(rows), jax.vmap(k.features)(columns))

        # Without the checkpoint every branch would fill the residuals of all the others.
        branches = [jax.checkpoint(functools.partial(matrix, make)) for make in self.makers]
        return jax.lax.switch(self.index, branches, self.lengthscale)

    def chosen(self) -> Kernel:
        """The kernel itself. For a traced index it is a sum with one term that is not zero."""
        if not isinstance(self.index, jax.core.Tracer):
            return self.makers[int(self.index)](self.lengthscale)
        first, *rest = (
            (self.index == i).astype(self.lengthscale.dtype) * make(self.lengthscale)
            for i, make in enumerate(self.makers)
        )
        return sum(rest, first)


def measure_spread(P: Measure, x: Array, warp: Any = None) -> Array:
    """The spread of P after the warp, or that of the nodes if P cannot be discretised."""
    try:
        points, weights = discretize(P, 256).atoms()
    except (NotImplementedError, ValueError):
        points, weights = x, None
    spread = spread_of(points if warp is None else jax.vmap(warp)(points), weights)
    return spread.astype(float_type((P, x)))


def _has_closed_form(k: Kernel, P: Measure) -> bool:
    try:
        jax.eval_shape(double_mean, k, P)
    except NotImplementedError:
        return False
    return True


def default_family(P: Measure, x: Array) -> tuple[Family, Any]:
    """The default kernels that have a closed form under P, and the warp that they need."""
    warps: list[Any] = [None, jnp.log] if isinstance(P, LogNormal) else [None]
    warps += [*(inverses(P.transform) if isinstance(P, Pushforward) else []), Cdf(P)]
    correlated = any(
        isinstance(node, Normal) and node.cov is not None and node.cov.shape[-1] > 1
        for _, node in owners(P)
    )
    for warp in warps:
        for shape, makers in (
            ((P.event_size,), PRODUCTS[: 1 if correlated else None]),
            ((), PRODUCTS[:1]),
        ):
            trials = {make: make(jnp.ones(shape, x.dtype)) for make in makers}
            usable = tuple(
                make
                for make, k in trials.items()
                if _has_closed_form(k if warp is None else Warped(k, warp), P)
            )
            if usable:
                spread = measure_spread(P, x, warp)
                return Family(jnp.int32(0), spread if shape else jnp.mean(spread), usable), warp
    raise NoClosedForm(
        f"No default kernel has a closed form under {type(P).__name__}. Give a kernel, use "
        "bq.expectation with a sample, or replace the measure by discretize(P, n)."
    )

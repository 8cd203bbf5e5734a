"""Kernels to try on a measure, with lengthscales in the measure's own units."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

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
from kedict_jax.transforms import Cdf, inverses

Maker = Callable[[Array], Kernel]


def _separable_matern(nu: float, lengthscale: Array) -> Kernel:
    return Separable(Matern(nu, lengthscale))


PRODUCTS: tuple[Maker, ...] = (
    ExpQuad,
    *(functools.partial(_separable_matern, nu) for nu in (0.5, 1.5, 2.5, 4.5)),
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


def spread_of(points: Array, weights: Array | None = None) -> Array:
    """The standard deviation of each coordinate, or 1 where there is none."""
    weights = jnp.ones_like(points[:, 0]) if weights is None else jnp.abs(weights)
    centre = jnp.average(points, axis=0, weights=weights)
    spread = jnp.sqrt(jnp.average((points - centre[None]) ** 2, axis=0, weights=weights))
    return jnp.where(spread > 0, spread, 1)


def measure_spread(P: Measure, x: Array, warp: Any = None) -> Array:
    """The spread of P after the warp, or that of the nodes if P cannot be discretised."""
    try:
        points, weights = discretize(P, 256).atoms()
    except (NotImplementedError, ValueError):
        points, weights = x, None
    return spread_of(points if warp is None else jax.vmap(warp)(points), weights)


def _has_closed_form(k: Kernel, P: Measure) -> bool:
    try:
        jax.eval_shape(lambda: double_mean(k, P))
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
            trials = [make(jnp.ones(shape, x.dtype)) for make in makers[:2]]
            works = [_has_closed_form(k if warp is None else Warped(k, warp), P) for k in trials]
            if works[0]:
                spread = measure_spread(P, x, warp)
                spread = spread if shape else jnp.mean(spread)
                return Family(jnp.int32(0), spread, makers if all(works) else makers[:1]), warp
    raise NoClosedForm(
        f"No default kernel has a closed form under {type(P).__name__}. Give a kernel, use "
        "bq.expectation with a sample, or replace the measure by discretize(P, n)."
    )


def map_lengths(function: Callable[[Array], Array], k: Kernel, warped: bool = True) -> Kernel:
    """Apply `function` to each lengthscale; those inside a warp only if `warped`."""
    hidden = [] if warped else [path for path, node in owners(k) if isinstance(node, Warped)]

    def visit(path: Any, leaf: Any) -> Any:
        name = getattr(path[-1], "name", None)
        if any(path[: len(prefix)] == prefix for prefix in hidden):
            return leaf
        if name == "matrix":
            lengths = jnp.sqrt(jnp.diagonal(leaf))
            ratio = function(lengths) / lengths
            return leaf * jnp.outer(ratio, ratio)
        return function(leaf) if name == "lengthscale" else leaf

    return jax.tree.map_with_path(visit, k)


def in_units(k: Kernel, spread: Array) -> Kernel:
    """The kernel with the spread for its lengthscales."""
    typical = jnp.exp(jnp.mean(jnp.log(spread)))
    return map_lengths(
        lambda old: spread if old.shape == spread.shape else jnp.full(old.shape, typical),
        k,
        warped=False,
    )

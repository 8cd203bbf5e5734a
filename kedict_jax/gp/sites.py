"""Where a process was observed: at the rows of an array, or under each measure of a stack."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.stacks import Members, Stack, examples, grouped, map_members
from kedict_jax.embeddings.marginals import independent_laws, is_independent
from kedict_jax.embeddings.mean_gram import mean_gram
from kedict_jax.embeddings.means import batch_mean
from kedict_jax.embeddings.refusals import no_closed_form
from kedict_jax.kernels.base import Kernel
from kedict_jax.measures.base import Measure
from kedict_jax.measures.location import location

Sites: TypeAlias = Array | Stack


def dimension(sites: Sites) -> int:
    return examples(sites)[0].event_size if isinstance(sites, Stack) else sites.shape[1]


def masses(measures: Members) -> Array:
    return map_members(lambda P: jnp.asarray(P.mass), measures)


def with_points(k: Kernel, sites: Sites, points: Array) -> Array:
    """The (n, m) covariances of the sites with f at m points."""
    if isinstance(sites, Stack):
        return map_members(lambda P: batch_mean(k, P, points) / P.mass, sites)
    return k.gram_block(jax.vmap(k.features)(sites), jax.vmap(k.features)(points))


def with_own_points(k: Kernel, sites: Sites, points: Array) -> Array:
    """The covariance of each site with f at its own row of `points`."""
    if not isinstance(sites, Stack):
        return jax.vmap(lambda x, y: k.evaluate(k.features(x), k.features(y)))(sites, points)
    values = jnp.zeros_like(points[:, 0])
    for group in grouped(sites):
        places = jnp.array(group.places)
        own = group.map(lambda P, x: batch_mean(k, P, x[None])[0] / P.mass, points[places])
        values = values.at[places].set(own)
    return values


def with_measures(k: Kernel, sites: Sites, measures: Members) -> Array:
    """The (n, m) covariances of the sites with the integrals of f under m measures."""
    if isinstance(sites, Stack):
        return mean_gram(k, sites, measures) / masses(sites)[:, None]
    if len(measures) == 1:
        return batch_mean(k, measures[0], sites)[:, None]
    return map_members(lambda P: batch_mean(k, P, sites), measures).T


def among(k: Kernel, sites: Sites) -> Array:
    """The (n, n) covariances of the sites."""
    if isinstance(sites, Stack):
        return mean_gram(k, sites) / jnp.outer(masses(sites), masses(sites))
    return with_points(k, sites, sites)


def column(k: Kernel, sites: Sites, j: int) -> Sites:
    """The sites' coordinate j. A refusal names k."""
    if not isinstance(sites, Stack):
        return sites[:, j : j + 1]
    for P in examples(sites):
        if is_independent(P) is False:
            reason = "Second moments need each observation's measure to have independent columns."
            raise no_closed_form(k, P, reason=reason)
    laws = [group.map(lambda P: independent_laws(P)[j]) for group in grouped(sites)]
    return Stack(tuple(laws), sites.places)


def positions(sites: Sites) -> Array:
    """An (n, d) array with a point amid each site, which has no derivative."""
    return map_members(amid, sites) if isinstance(sites, Stack) else jax.lax.stop_gradient(sites)


def amid(P: Measure) -> Array:
    point = location(P)
    return jnp.zeros(P.event_size) if point is None else point

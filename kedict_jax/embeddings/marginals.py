"""The law of some of a measure's coordinates. Its mass may be any: callers divide by it."""

import functools
import itertools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.pytree import map_per_coordinate, rebuilt
from kedict_jax.core.stacks import grouped, regrouped
from kedict_jax.embeddings.coordinates import diagonal_roots
from kedict_jax.embeddings.factors import has_vector_parameters
from kedict_jax.embeddings.refusals import NUMERICAL_ROUTE
from kedict_jax.linalg.dense import is_diagonal, matmul
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.gaussian import NormalFamily
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.multivariate_student import MultivariateStudentT
from kedict_jax.measures.product import Product
from kedict_jax.measures.pushforward import Pushforward
from kedict_jax.runtime.precision import working_type
from kedict_jax.runtime.types import Flag
from kedict_jax.transforms import Affine


def marginal(P: Measure, columns: Sequence[int]) -> Measure:
    """The law of these coordinates in this order, or a NotImplementedError."""
    index = np.array(columns)
    if list(columns) == list(range(P.event_size)):
        return P
    if has_vector_parameters(P):
        return map_per_coordinate(lambda leaf: leaf[index], P)
    if isinstance(P, NormalFamily):
        return rebuilt(P, mean=P.mean[index], cov=P.cov[np.ix_(index, index)])
    if isinstance(P, MultivariateStudentT):
        return rebuilt(P, loc=P.loc[index], shape=P.shape[np.ix_(index, index)])
    if isinstance(P, Empirical):
        return rebuilt(P, points=P.points[:, index])
    if isinstance(P, Mixture):
        parts = [g.map(lambda part: marginal(part, columns)) for g in grouped(P.components)]
        return rebuilt(P, components=regrouped(P.components, parts))
    if _is_affine(P):
        assert isinstance(P, Pushforward)
        transform = map_per_coordinate(lambda leaf: leaf[index], P.transform)
        return rebuilt(P, base=marginal(P.base, columns), transform=transform)
    if not isinstance(P, Product):
        raise NotImplementedError
    owners = np.repeat(np.arange(len(P.components)), P.block_sizes)
    starts = np.cumsum([0, *P.block_sizes])
    runs = [(int(b), list(run)) for b, run in itertools.groupby(columns, owners.__getitem__)]
    blocks = [b for b, _ in runs]
    if any(blocks.count(b) > 1 and not has_vector_parameters(P.components[b]) for b in blocks):
        raise NotImplementedError
    parts = [marginal(P.components[b], [j - starts[b] for j in run]) for b, run in runs]
    return parts[0] if len(parts) == 1 else Product(parts)


def _is_affine(P: Measure) -> bool:
    return isinstance(P, Pushforward) and type(P.transform) is Affine


def is_independent(P: Measure) -> Flag:
    """Whether the coordinates are known to be. It is an array where a `cov` decides."""
    if P.event_size == 1 or has_vector_parameters(P):
        return True
    if isinstance(P, NormalFamily):
        return is_diagonal(P.cov)
    if isinstance(P, Product):
        return functools.reduce(operator.and_, map(is_independent, P.components))
    if isinstance(P, Empirical):
        return len(P.points) == 1
    return _is_affine(P) and is_independent(vars(P)["base"])


def independent_laws(P: Measure) -> list[Measure]:
    """The law of each coordinate, for a measure that `is_independent`."""
    if isinstance(P, Product):
        return [law for part in P.components for law in independent_laws(part)]
    if P.event_size == 1:
        return [P]
    if isinstance(P, Pushforward):
        P = rebuilt(P, base=Product(independent_laws(P.base)))
    if isinstance(P, NormalFamily) and P.cov is not None:
        message = (
            f"No closed form under a correlated {type(P).__name__}: this kernel needs independent "
            f"coordinates. {NUMERICAL_ROUTE}"
        )
        P = rebuilt(P, std=diagonal_roots(P.cov, message), cov=None)
    return [marginal(P, [j]) for j in range(P.event_size)]


def centre_and_spread(law: Measure) -> Array:
    """Rough ones of a law on the line, which have no derivatives."""
    if (chart := law.chart()) is not None:
        points = chart.typical_points(working_type())
        return jnp.stack([points[1], jnp.ptp(points)])
    points, weights = jax.lax.stop_gradient(law.gauss_rule(4))
    centre = matmul(weights, points[:, 0])
    return jnp.stack([centre, matmul(abs(weights), abs(points[:, 0] - centre))])

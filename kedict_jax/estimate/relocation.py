"""Moving a model onto the data, so that their centres and spreads agree."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import rebuilt
from kedict_jax.core.stacks import grouped, regrouped
from kedict_jax.estimate.clusters import Clusters, clusters_of
from kedict_jax.estimate.shape import Shape
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure
from kedict_jax.measures.gaussian import NormalFamily
from kedict_jax.measures.mixture import Mixture
from kedict_jax.measures.numerical import probe
from kedict_jax.optimize.parameters import Parameters, flattened
from kedict_jax.optimize.preconditioning import whitening_basis
from kedict_jax.runtime.staging import dense, detached, namespace, select, to_host, while_loop
from kedict_jax.runtime.types import Flag, Num, Scalar, Tree
from kedict_jax.special.cube_points import hashed_cube, numbered_keys
from kedict_jax.special.order_statistics import median, median_size


@dataclass(frozen=True)
class Relocation:
    """The move need only be rough, since a search follows it."""

    probes: int = 255  # draws or rows, enough for a median and a spread
    near_enough: float = 1e-3  # in squared spreads
    growth: tuple[float, float] = (-0.7, 2)  # of a log spread in a step; below −1 it would flip
    backtracking: int = 8  # divides a step that came no nearer
    shortest_step: float = 1e-12  # with `most_trials`, it ends a walk that cannot arrive
    most_trials: int = 100


RELOCATION = Relocation()


class HasMeasure(Protocol):
    """A criterion that maps a model to one measure."""

    def measure(self, model: Tree) -> Measure: ...


class Outline(NamedTuple):
    """A typical point, and the typical gap between two."""

    centre: Num
    spread: Num

    @classmethod
    def of(cls, points: Num) -> "Outline":
        return cls(median(points), median_size(points[1:] - points[:-1], 0))

    def ratio_to(self, other: "Outline") -> Num:
        is_known = (self.spread > 0) & (other.spread > 0)
        return namespace(is_known).where(is_known, other.spread / self.spread, 1)

    def map_to(self, other: "Outline") -> tuple[Num, Num]:
        """The shift and the scale of an affine map."""
        ratio = self.ratio_to(other)
        return other.centre - ratio * self.centre, ratio


@compiled
def relocated(parameters: Parameters, shift: Num, scale: Num) -> Num:
    return flattened(parameters.free_leaves_of(parameters.model.relocated(shift, scale)))


def shaped(parameters: Parameters, shape: Shape) -> Parameters:
    """With the data's covariance for each full one, and their centre for a lone normal law."""

    def visit(node: Tree) -> Tree:
        if not isinstance(node, NormalFamily) or node.cov is None:
            return node
        mean = shape.centre if node is model else node.mean
        return rebuilt(node, mean=mean, cov=shape.covariance)

    model = parameters.model
    moved = jax.tree.map(visit, model, is_leaf=lambda node: isinstance(node, NormalFamily))
    return parameters.at(flattened(parameters.free_leaves_of(moved)))


@compiled
def _component_probes(mixture: Mixture, key: Array) -> Array:
    groups = grouped(mixture.components)
    places = np.argsort([place for group in groups for place in group.places])
    return jnp.concatenate([g.map(lambda P: probe(P, key, RELOCATION.probes)) for g in groups])[
        places
    ]


@compiled
def _each_relocated(parameters: Parameters, maps: Num) -> Num:
    mixture = parameters.model
    groups = [
        group.map(lambda P, both: P.relocated(*both), maps[np.array(group.places)])
        for group in grouped(mixture.components)
    ]
    moved = mixture.replace(components=regrouped(mixture.components, groups))
    return flattened(parameters.free_leaves_of(moved))


@dense
def _maps_to_clusters(probes: Num, clusters: Clusters) -> Num:
    """For each component's probes, the map onto one cluster, in the components' own order."""
    xp, own = namespace(probes, clusters.axis), Outline.of(probes.swapaxes(0, 1))
    ranks = xp.argsort(xp.argsort(matmul(own.centre, clusters.axis)))
    return xp.stack(own.map_to(Outline(clusters.centres[ranks], clusters.spreads[ranks])), axis=1)


def separated(parameters: Parameters, points: Num, key: Array, has_outliers: bool) -> Num:
    """A mixture's values with each component on a cluster of its own."""
    probes = to_host(_component_probes(parameters.model, key))
    maps = _maps_to_clusters(probes, clusters_of(points, len(probes), has_outliers))
    return to_host(_each_relocated(parameters, maps))


class Draws(NamedTuple):
    """Draws from the model at some `values`, and their Jacobian in the free coordinates."""

    values: Num
    points: Num
    slopes: Num


@compiled
def _draws(criterion: HasMeasure, parameters: Parameters, position: Num, key: Array) -> Draws:
    position = jnp.asarray(position)

    def draw(position: Array, key: Array) -> tuple[Array, Array]:
        return (probe(criterion.measure(parameters.constrain(position).model), key, 1)[0],) * 2

    each = jax.vmap(jax.jacrev(draw, has_aux=True), (None, 0))
    slopes, points = each(position, numbered_keys(key, RELOCATION.probes))
    return Draws(parameters.constrain(position).values, points, slopes)


def draws_at(criterion: HasMeasure, parameters: Parameters, position: Num, key: Array) -> Draws:
    return to_host(detached(_draws(criterion, parameters, position, key)), np.inf)


def _distance(draws: Draws, target: Outline) -> Num:
    xp, own = namespace(draws.points), Outline.of(draws.points)
    offset = abs(target.centre - own.centre) / xp.where(target.spread > 0, target.spread, 1)
    distance = (xp.log(own.ratio_to(target)) ** 2 + xp.log1p(offset) ** 2).sum()
    return select(xp.isfinite(draws.points).all(), distance, distance.dtype.type(np.inf))


@dense
def _gauss_newton_step(draws: Draws, target: Outline) -> Num:
    """Towards the target's centre, and by a bounded factor towards its spread."""
    xp, own = namespace(draws.points), Outline.of(draws.points)
    growth = xp.clip(xp.log(own.ratio_to(target)), *RELOCATION.growth)
    offsets, units = draws.points - own.centre[None], xp.where(own.spread > 0, own.spread, 1)[None]
    weights = 1 / (units + abs(offsets))
    wanted = ((target.centre - own.centre)[None] + growth[None] * offsets) * weights
    slopes = (draws.slopes * weights[:, :, None]).reshape(wanted.size, -1)
    basis = whitening_basis(slopes := xp.where(xp.isfinite(slopes), slopes, 0))
    return matmul(basis, matmul(matmul(slopes, basis).T, wanted.ravel()))


class _Walk(NamedTuple):
    position: Num
    draws: Draws
    length: Scalar
    trials: Scalar


def matched(criterion: HasMeasure, parameters: Parameters, target: Outline, key: Array) -> Num:
    """The values of any differentiable sampler at which its draws have the target's outline.

    They are then shaken a little, since equal parts of a model would otherwise stay equal.
    """
    origin = parameters.origin
    one = origin.dtype.type(1)

    def step(old: _Walk) -> _Walk:
        position = old.position + old.length * _gauss_newton_step(old.draws, target)
        new = _Walk(position, draws_at(criterion, parameters, position, key), one, old.trials + 1)
        is_nearer = _distance(new.draws, target) < _distance(old.draws, target)
        return select(
            is_nearer,
            new,
            old._replace(length=old.length / RELOCATION.backtracking, trials=new.trials),
        )

    def goes_on(walk: _Walk) -> Flag:
        is_far = _distance(walk.draws, target) > RELOCATION.near_enough
        return (
            is_far
            & (walk.length > RELOCATION.shortest_step)
            & (walk.trials < RELOCATION.most_trials)
        )

    first = _Walk(origin, draws_at(criterion, parameters, origin, key), one, np.int32(0))
    last = while_loop(goes_on, step, first)
    spread = Outline.of(last.draws.points).spread
    slopes = last.draws.slopes / namespace(spread).where(spread > 0, spread, 1)[None, :, None]
    basis = whitening_basis(slopes.reshape(-1, len(origin)) / RELOCATION.probes**0.5)
    shake = matmul(basis, hashed_cube(key, 1, len(origin), origin.dtype)[0] - 0.5) / 2
    return draws_at(criterion, parameters, last.position + shake, key).values

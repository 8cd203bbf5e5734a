"""The nodes that `integrate` chooses. All are randomly shifted, by a key."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from kedict_jax.bq.priors.views import LOW_DIMENSION
from kedict_jax.core.arrays import as_point_set
from kedict_jax.core.compiled import compiled
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Box
from kedict_jax.runtime.padding import CUBIC, LINEAR, first_of, padded
from kedict_jax.runtime.precision import float_type
from kedict_jax.runtime.staging import namespace, to_host
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num
from kedict_jax.special.cube_points import hashed_cube, sobol_cube, unscrambled_sobol


@dataclass(frozen=True)
class Layout:
    """The constants of the designs."""

    # On the line this share of the nodes lies evenly in normal scores, to reach tails and ends.
    outer_share: float = 0.3
    # Off a box the others are spread wider too, as suits an integrand that is smooth but for a
    # kink. In d dimensions both effects are d times weaker.
    widening: float = 0.4
    # The furthest normal score, which is as far as a quantile resolves.
    reach_in_float64: float = 6.0
    reach_in_float32: float = 4.5
    # Of each coordinate of a lattice: small, so that pairs of them matter most.
    lattice_weight: float = 0.05
    # The generators that are tried for each coordinate, which bounds the time.
    lattice_candidates: int = 512


_LAYOUT = Layout()


class Design(NamedTuple):
    """Points, and for a lattice the weights of its plain average."""

    points: Num
    plain: np.ndarray | None = None


@functools.cache
def _outward_map(dim: int, widens: bool, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """A table from evenly spread numbers to quantile levels that crowd towards 0 and 1."""
    reach = _LAYOUT.reach_in_float64 if dtype == np.float64 else _LAYOUT.reach_in_float32
    z = np.linspace(-reach, reach, 2401)
    share, std = _LAYOUT.outer_share / dim, 1 + widens * _LAYOUT.widening / dim
    levels = (1 - share) * scipy.special.ndtr(z / std) + share * z / np.ptp(z)
    levels = (levels - levels[0]) / np.ptp(levels)
    return levels.astype(dtype), scipy.special.ndtr(z).astype(dtype)


@functools.lru_cache(maxsize=16)
def _lattice(n: int, dim: int) -> np.ndarray:
    """A rank-1 lattice of the largest prime size up to n, built component by component."""
    size = next(p for p in range(n, 0, -1) if all(p % q for q in range(2, math.isqrt(p) + 1)))
    stride = max(size // (2 * _LAYOUT.lattice_candidates), 1)
    choices = np.arange(1, size // 2 + 1 + (size == 1), stride)
    columns = np.outer(choices, np.arange(size)) % size / size
    korobov = 2 * np.pi**2 * (columns**2 - columns + 1 / 6)
    product, chosen = np.ones(size), []
    for _ in range(dim):
        chosen.append(np.argmin(np.round(korobov @ product, 9)))  # ties must not turn on rounding
        product *= 1 + _LAYOUT.lattice_weight * korobov[chosen[-1]]
    return columns[chosen].T


def _folded_lattice(n: int, dim: int, key: Array, dtype: np.dtype) -> Design:
    """A lattice under the tent map, which serves integrands that are not periodic.

    Random points make up the count, and have no plain weight.
    """
    lattice = _lattice(n, dim).astype(dtype)
    random = hashed_cube(key, 1 + n - len(lattice), dim, dtype)
    xp, eps = namespace(random), float(np.finfo(dtype).eps)
    folded = 1 - abs(2 * ((lattice + random[:1]) % 1) - 1)
    plain = np.where(np.arange(n) < len(lattice), 1 / len(lattice), 0)
    return Design(xp.concatenate([xp.clip(folded, eps, 1 - eps), random[1:]]), plain)


@compiled
def _sobol(key: Array, n: int, dim: int, like: np.floating) -> Array:
    return sobol_cube(key, n, dim, like.dtype)


def _cube_design(
    n: int, dim: int, key: Array, dtype: np.dtype, *, widens: bool, extends: bool
) -> Design:
    """n points of the open unit cube. If it `extends`, a larger n continues a smaller."""
    if dim > LOW_DIMENSION and not extends:
        return _folded_lattice(n, dim, key, dtype)
    if dim > LOW_DIMENSION:
        points = first_of(lambda size: _sobol(key, size, dim, dtype.type(0)), n, least=CUBIC)
        return Design(to_host(points, np.inf))
    # A shift keeps each coordinate evenly spaced, where scrambling would leave close pairs.
    shifted = (unscrambled_sobol(n, dim).astype(dtype) + hashed_cube(key, 1, dim, dtype)) % 1
    return Design(
        namespace(shifted).interp(shifted, *_outward_map(dim, widens, dtype)).astype(dtype)
    )


@padded(LINEAR, "u", result="u", least=CUBIC)
@compiled
def placed(P: Measure, u: Num) -> Array:
    points = jax.vmap(P.from_cube)(jnp.asarray(u))[0]
    if isinstance(P, Box):  # the integrand may be infinite on the boundary
        lower, upper = (end.reshape(1, -1) for end in (P.lower, P.upper))
        eps = float(jnp.finfo(u.dtype).eps)
        points = jnp.clip(points, lower + eps * abs(lower), upper - eps * abs(upper))
    return points.reshape(len(u), *P.event_shape)


def design_for(P: Measure, n: int, key: Array, *, extends: bool) -> Design:
    """n nodes in the support of P."""
    widens = not isinstance(P, Box) and P.cube_size == P.event_size
    u, plain = _cube_design(n, P.cube_size, key, float_type(P), widens=widens, extends=extends)
    return Design(to_host(placed(P, u), np.inf), plain)


def distinct(nodes: Num) -> Num:
    """The nodes in order, without the repeats that a discrete measure gives."""
    return (
        nodes
        if is_traced(nodes)
        else nodes[np.sort(np.unique(nodes, axis=0, return_index=True)[1])]
    )


def remaining(planned: Num, seen: Num) -> Num:
    """The planned nodes, less the nearest one to each that has been seen."""
    plan, seen = (as_point_set(points, "nodes").astype(float) for points in (planned, seen))
    spread = np.ptp(np.quantile(plan, [0.25, 0.75], axis=0), axis=0)
    is_left = np.ones(len(plan), bool)
    exact = set(map(bytes, plan))
    for node in sorted(seen, key=lambda node: bytes(node) not in exact):  # those of the plan first
        gaps = np.sum(((plan - node) / np.where(spread > 0, spread, 1)) ** 2, axis=1)
        is_left[np.argmin(np.where(is_left, gaps, np.inf))] = False
    return planned[is_left]


def plain_weights(design: Design, nodes: Num) -> Num | None:
    """The design's plain average as weights on these nodes, if they hold all of its points."""
    if design.plain is None or is_traced(nodes):
        return design.plain
    rows = {bytes(node): row for row, node in enumerate(as_point_set(nodes, "nodes"))}
    places = [rows.get(bytes(point), -1) for point in as_point_set(design.points, "nodes")]
    return None if min(places) < 0 else np.bincount(places, design.plain, len(nodes))

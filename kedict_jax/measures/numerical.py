"""Routes for a measure that has no closed form with the kernel at hand."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from kedict_jax.core.arrays import as_count, as_float, default_key
from kedict_jax.core.compiled import compiled
from kedict_jax.core.foreign import native
from kedict_jax.core.pytree import nodes, unchecked
from kedict_jax.core.types import ArrayLike
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.coverage import comparable, covers
from kedict_jax.measures.empirical import Empirical
from kedict_jax.measures.mixture import Mixture
from kedict_jax.runtime.conditions import nan_unless
from kedict_jax.runtime.padding import CUBIC, first_of
from kedict_jax.runtime.precision import working_type
from kedict_jax.runtime.restricted import restricted
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Scalar, Tree
from kedict_jax.special.cube_points import categorical_index, hashed_cube, random_cube, sobol_cube

T = TypeVar("T")

Method = Literal["sobol", "gauss", "monte-carlo"]

MAX_GAUSS_NODES = 10_000_000  # a tensor rule grows as n^d, and would soon fill the memory


def checked_measure(P: object, name: str = "P") -> Measure:
    """P as a measure, if it is one or another library's distribution. Errors call it `name`."""
    if not isinstance(P := native(P, name), Measure):
        raise TypeError(f"{name} must be a measure, such as measures.Uniform(0, 1), got {P!r:.80}")
    return P


def as_start(model: Tree) -> Tree:
    """The start of a fit: another library's distribution is fitted as the measure that it is."""
    for part in nodes(P := native(model, "model")):
        if isinstance(part, Measure) and part.is_borrowed:
            raise TypeError(
                f"{type(part).__name__} has no counterpart among the measures, so its parameters "
                "cannot be fitted as they are: give build=, a JAX function from your parameters to "
                "the distribution"
            )
    return P


def discretize(
    P: MeasureLike, n: int, method: Method = "sobol", key: Array | int | None = None
) -> Empirical:
    """A quadrature rule Σ_i w_i δ(x_i) for P, differentiable in P's parameters.

    Args:
        P: The measure.
        n: The number of points. For "gauss" it is the number on each coordinate, and for a mixture
            on each component.
        method: "sobol" (scrambled), "gauss" or "monte-carlo".
        key: Fixes the scrambling or the sample.

    Returns:
        The rule, with P's mass. For `unbiased=True` only "monte-carlo" gives a sample.

    Raises:
        TypeError: If P is not a measure.
        ValueError: If the method is unknown, or a Gauss rule would have over ten million nodes.
        NotImplementedError: If P does not support the method; "monte-carlo" needs samples only.

    Examples:
        >>> discretize(measures.Uniform([0, 0], [1, 1]), 5, "gauss").points.shape
        (25, 2)
    """
    P = checked_measure(P)
    if method not in ("sobol", "gauss", "monte-carlo"):
        raise ValueError(f"method must be 'sobol', 'gauss' or 'monte-carlo', got {method!r}")
    n = as_count(n, "n")
    if method == "gauss" and n**P.event_size > MAX_GAUSS_NODES:
        raise ValueError(
            f"a Gauss rule with n = {n} in {P.event_size} dimensions has over {MAX_GAUSS_NODES:,} "
            "nodes: use method='sobol'"
        )

    def rule(size: int) -> Empirical:
        return _discretize(P, size, method, default_key(key), count=float(n))

    # A longer Sobol sequence extends a shorter one.
    return first_of(rule, n, least=CUBIC) if method == "sobol" else rule(n)


@compiled
def _discretize(P: Measure, n: int, method: str, key: Array, count: float) -> Empirical:
    dtype = working_type()
    if method == "gauss":
        points, weights = P.gauss_rule(n)
    else:
        u = (sobol_cube if method == "sobol" else random_cube)(key, n, P.cube_size, dtype)
        try:
            points, shares = _rule_from_cube(P, u, count)
        except NotImplementedError as error:
            if method == "sobol":
                raise NotImplementedError(f"{error}; 'monte-carlo' needs samples only") from None
            points, shares = _rule_from_draws(P, key, n, dtype)
        weights = jnp.asarray(shares, dtype) / count
    is_same_sample = method == "gauss" and isinstance(P, Empirical) and not P.is_rule
    is_rule = method != "monte-carlo" and not is_same_sample
    return Empirical(points.reshape(-1, *P.event_shape), weights * P.mass, is_rule=is_rule)


@dataclass(frozen=True)
class _Defence:
    """A random rule also visits the components and atoms of weight zero.

    The slope in such a weight is an integral over its component, so it needs nodes there. They get
    the weight zero. Where no weight is zero, the rule is the plain one.
    """

    spare: float = 0.25  # the odds of such a node, which leave the others four fifths of the rule
    fewest_nodes: int = 16  # a smaller rule might be left with no node of any weight


_DEFENCE = _Defence()


def _choice(u: Array, shares: Array, spare: Array | float) -> tuple[Array, Array]:
    """The index that a uniform u picks, and its share over its chance of being picked."""
    fixed = jax.lax.stop_gradient(shares)
    unused = jnp.sum(fixed == 0).astype(fixed.dtype)
    odds = jnp.where(fixed == 0, spare / jnp.maximum(unused, 1), fixed)
    index = categorical_index(u, odds)[0]
    return index, shares[index] / odds[index] * (1 + spare * jnp.minimum(unused, 1))


class _DefensiveMixture(Mixture):
    spare: Array | float = 0.0

    def _choose(self, u: Array) -> tuple[Array, Array]:
        return _choice(u, self._masses / self.mass, self.spare)


class _DefensiveEmpirical(Empirical):
    spare: Array | float = 0.0

    def from_cube(self, u: Array) -> tuple[Array, Array]:
        points, weights = self.atoms()
        index, share = _choice(u[0], weights / self.mass, self.spare)
        return points[index] + 0 * super().from_cube(u)[0], share  # for its check of the weights


def _has_weights(node: object) -> TypeGuard[Mixture | Empirical]:
    return type(node) in (Mixture, Empirical) and vars(node)["weights"] is not None


def _defended(tree: T, spare: Array) -> T:
    def visit(node: object) -> object:
        if not _has_weights(node):
            return node
        fields = vars(node) | {"spare": jnp.broadcast_to(spare, node.weights.shape[:-1])}
        if isinstance(node, Empirical):
            return unchecked(_DefensiveEmpirical, fields)
        fields["components"] = _defended(node.components, spare)
        return unchecked(_DefensiveMixture, fields)

    return jax.tree.map(visit, tree, is_leaf=_has_weights)


def _rule_from_cube(P: Measure, u: Array, count: Scalar) -> tuple[Array, Array | float]:
    """The point of each row of u, and shares whose mean over the first `count` rows is 1."""
    if not any(map(_has_weights, nodes(P))):
        return jax.vmap(P.from_cube)(u)
    spare = jnp.where(count < _DEFENCE.fewest_nodes, 0, u.dtype.type(_DEFENCE.spare))
    points, shares = jax.vmap(_defended(P, spare).from_cube)(u)
    shares = jnp.asarray(shares, u.dtype)
    is_kept = jnp.arange(len(u), dtype=u.dtype) < count
    excess = jnp.sum(jnp.where(is_kept, jax.lax.stop_gradient(shares) - 1, 0)) / count
    return points, shares / (1 + excess)


def _rule_from_draws(P: Measure, key: Array, n: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """Draws, and shares of 1. A draw does not tell its component, so a weight's slope is NaN."""
    weights = [node.weights for node in filter(_has_weights, nodes(P))]
    gaps = [w - jax.lax.stop_gradient(w) for w in weights]
    return P.draw(key, n), restricted(jnp.ones(n, dtype), gaps)


def probe(P: Measure, key: Array, n: int) -> Array:
    """n points spread like P, for a heuristic. They compile sooner than those of `P.draw`."""
    try:
        u = jnp.asarray(hashed_cube(key, n, P.cube_size, working_type()))
        return jax.vmap(P.from_cube)(u)[0]
    except NotImplementedError:
        return P.draw(key, n)


def reweight(
    f: Callable[..., ArrayLike], P: MeasureLike, Q: MeasureLike, log_values: bool = False
) -> Callable[[ArrayLike], Array]:
    """The integrand g = f p / q, whose integral under Q is that of f under P.

    The ratio of the densities is formed in log space. Against a law on the line, a `VonMises` lies
    on the one turn around its `loc`.

    Args:
        f: The integrand under P.
        P: The measure with density p.
        Q: The measure with density q, whose support covers that of P.
        log_values: Whether f returns the logarithm of the integrand, which then joins the ratio in
            log space.

    Returns:
        The function g, which passes its argument, one point or a batch, on to f.

    Raises:
        TypeError: If P or Q is not a measure.
        ValueError: If their points differ in size, one is discrete where the other is continuous,
            or P is found to have mass where Q has none. If they are traced, the last gives NaN.

    Examples:
        >>> g = reweight(jnp.square, measures.Uniform(0, 1), measures.Uniform(0, 2))
        >>> print(f"{g(0.5):.4f}")
        0.5000
    """
    P, Q = checked_measure(P), checked_measure(Q, "Q")
    if P.event_size != Q.event_size:
        raise ValueError(f"points of P have shape {P.event_shape}, but those of Q {Q.event_shape}")
    P, Q = comparable(P, Q)
    if not is_traced(is_covered := covers(Q, P)) and not is_covered:
        raise ValueError("P has mass where Q has none, which the integral under Q would miss")

    def reweighted(x: ArrayLike) -> Array:
        value = _reweighted(P.log_prob(x), Q.log_prob(x), as_float(f(x), "f(x)"), bool(log_values))
        return nan_unless(is_covered, value) if is_traced(is_covered) else value

    return reweighted


@compiled
def _reweighted(log_p: Array, log_q: Array, values: Array, log_values: bool) -> Array:
    if values.shape[: log_p.ndim] != log_p.shape:
        raise ValueError(f"f gave shape {values.shape} for a batch of shape {log_p.shape}")
    log_p, log_q = (v.reshape(v.shape + (1,) * (values.ndim - v.ndim)) for v in (log_p, log_q))
    outside = jnp.isneginf(log_p)  # f need not be defined there
    log_ratio, values = jnp.where(outside, 0, log_p - log_q), jnp.where(outside, 0, values)
    if log_values:
        return jnp.where(outside, 0, jnp.exp(values + log_ratio))
    root_ratio = jnp.exp(log_ratio / 2)  # the ratio itself may overflow where f p / q does not
    return values * root_ratio * root_ratio

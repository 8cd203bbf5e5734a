"""Laws on the integers, whose embeddings are sums over a window of their support.

The window follows the parameters and leaves out less mass than the dtype's ε. It is visited in
blocks, as many as the parameters need at run time, unless `terms` fixes its length.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats

from kedict_jax.core.arrays import as_count
from kedict_jax.core.constraints import Probability
from kedict_jax.core.fields import nonnegative, parameter, positive, static
from kedict_jax.core.types import ArrayLike, Converted, Count, Parameter
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical
from kedict_jax.runtime.conditions import require
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.special.gauss_rules import SUMMATION_LEVELS, summation_rules
from kedict_jax.special.stirling import deviance, factorial_rest

_LEAST_START = 0.1  # a fit starts with its mean this far inside the support


@dataclass(frozen=True)
class _Summation:
    """How a window of the integers is summed."""

    # One block holds the window of a small mean, or the nodes for a smooth summand.
    block_in_float64: int = 64
    block_in_float32: int = 40
    most_blocks: int = 2**15  # caps the time of a sum, also at the wild values that a search tries
    margin: float = 14  # errors are exp(−margin) below ε, for derivatives and growing kernels
    few_trials: int = 128  # below this, a binomial's whole support is quicker than a loop


_SUMMATION = _Summation()


class Discrete(Measure):
    """A law on the integers with scalar parameters.

    A subclass overrides `log_prob_at` and `finite_support`, over which every embedding sums.
    """

    has_full_support = False
    cube_size = 1

    def validate(self) -> dict[str, object] | None:
        for name in self.dynamic_fields:
            if shape := vars(self)[name].shape:
                raise ValueError(
                    f"{type(self).__name__}: {name} must be a scalar, got shape {shape}; use "
                    "Product for several coordinates"
                )
        return None

    def finite_support(self) -> Empirical:
        """Consecutive integers and their probabilities, which hold all the mass to rounding."""
        raise NotImplementedError

    def from_cube(self, u: Array) -> tuple[Array, Array]:
        return self.finite_support().from_cube(u)

    def gauss_rule(self, n: int) -> tuple[Array, Array]:
        return self.finite_support().atoms()


class Bernoulli(Discrete):
    """1 with probability p, and otherwise 0.

    Args:
        p: A scalar from 0 to 1.

    Raises:
        ValueError: If p is out of range or not a scalar.

    Examples:
        >>> print(f"{Bernoulli(0.25).log_prob(1):.4f}")
        -1.3863
    """

    p: Parameter = parameter(Probability())

    def finite_support(self) -> Empirical:
        return Empirical(jnp.arange(2, dtype=self.p.dtype), jnp.stack([1 - self.p, self.p]))

    def log_prob_at(self, x: Array) -> Array:
        return jnp.log(jnp.select([x[0] == 1, x[0] == 0], [self.p, 1 - self.p], 0 * x[0]))


class Grid(NamedTuple):
    """Where a sum has its nodes: from `first` to `last`, each standing for `step` integers."""

    first: Array
    last: Array
    step: Array

    @property
    def blocks(self) -> Array:
        return jnp.ceil(self.blocks_before(self.last + 1))

    def blocks_before(self, x: Array) -> Array:
        return (x - self.first) / (self.step * _block_size(self.step))


class _Count(NamedTuple):
    """A count inwards from both ends of a window."""

    done: Array  # the nodes visited from each end
    masses: Array  # (2, 1): their probability
    passed: Array  # those from the nearer end that stay below the level


def _block_size(like: Array) -> int:
    is_double = like.dtype == jnp.float64
    return _SUMMATION.block_in_float64 if is_double else _SUMMATION.block_in_float32


def _depth(like: Array) -> float:
    """Errors are held to exp(−depth)."""
    return _SUMMATION.margin - math.log(jnp.finfo(like.dtype).eps)


@jax.custom_jvp
def _power_of_one(one: Array, exponent: Array) -> Array:
    """one^exponent, for its derivatives. Those of exp(exponent log) cancel at tiny odds."""
    return jnp.ones_like(exponent)


@_power_of_one.defjvp
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    one, exponent = primals
    return _power_of_one(one, exponent), exponent * _power_of_one(one, exponent - 1) * tangents[0]


class WindowedLaw(Discrete):
    """A log-concave law whose probabilities are a function of k times odds^k.

    A subclass overrides `mean_and_std`, `_odds`, `_log_weights` and `_ends`.
    """

    terms: Converted[int, SupportsIndex | None] = static(default=None, kw_only=True)

    _least = 0
    _usual_nodes = 512

    def validate(self) -> dict[str, object]:
        super().validate()
        return {} if self.terms is None else {"terms": as_count(self.terms, "terms", least=2)}

    @property
    def fixed_terms(self) -> int | None:
        """The static length of the window, or None if it is found at run time."""
        return self.terms

    def mean_and_std(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def _odds(self) -> tuple[Array, Array | int]:
        """r and s = ±1 for the odds rˢ, where r is smooth at the nearer end of the range."""
        raise NotImplementedError

    def _log_weights(self, k: Array) -> Array:
        """The log probabilities, to rounding also for a large k. They need no derivatives."""
        raise NotImplementedError

    def _ends(self) -> tuple[Array, Array]:
        """The window, by Bernstein's inequality."""
        mean, std = self.mean_and_std()
        depth = _depth(mean)
        radius = depth / 3 + jnp.sqrt(depth**2 / 9 + 2 * depth * std**2)
        return jnp.maximum(jnp.floor(mean - radius), 0), jnp.ceil(mean + radius)

    def _step_for(self, smoothness: Array | float) -> Array:
        """The longest stride h whose aliases, at the frequency ω = 2π / h, are below rounding.

        The law's spectrum is at most exp(−2 std² sin²(ω / 2)). That of the summand has the same
        bound, with `width` for std.
        """
        std = self.mean_and_std()[1]
        width = std / jnp.sqrt(1 + (std / smoothness) ** 2)
        sine = math.sqrt(_depth(std) / 2) / width
        return jnp.where(sine < 1, jnp.floor(math.pi / jnp.arcsin(jnp.minimum(sine, 1))), 1)

    def _spacing(self) -> Array:
        """The gap between the window's integers that the dtype holds: 1 up to 2^24 in float32."""
        last = jax.lax.stop_gradient(self)._ends()[1]
        return jnp.maximum(last - jnp.nextafter(last, 0 * last), 1)

    def _step_above(self, least: Array) -> Array:
        return jnp.ceil(least / self._spacing()) * self._spacing()

    def _nodes(self, grid: Grid, i: Array) -> tuple[Array, Array]:
        size = _block_size(i)
        k = grid.first + grid.step * (i * size + jnp.arange(size, dtype=i.dtype))
        return jnp.minimum(k, grid.last), (k <= grid.last).astype(k.dtype)

    def _resolves(self, grid: Grid) -> Array | bool:
        """Whether the dtype holds every node, and such nodes are close enough for the law."""
        fixed = jax.lax.stop_gradient(self)
        return self._spacing() <= jnp.minimum(grid.step, fixed._step_for(math.inf))

    def _weights(self, k: Array) -> Array:
        """Proportional to the probabilities, and with their derivatives once normalised."""
        fixed, (odds, sign) = jax.lax.stop_gradient(self), self._odds()
        steps = jax.lax.stop_gradient(sign * (k - jnp.round(fixed.mean_and_std()[0])))
        tilt = _power_of_one(odds / jax.lax.stop_gradient(odds), steps)
        return jnp.exp(fixed._log_weights(k)) * tilt

    def grid(self, smoothness: Array | float = 0.0) -> Grid:
        """The nodes for a summand that is as smooth as a Gaussian with this std; 0 suits any."""
        fixed, smoothness = jax.lax.stop_gradient((self, smoothness))
        (first, last), step, spacing = fixed._ends(), fixed._step_for(smoothness), self._spacing()
        step = jnp.where(step < spacing, step, jnp.floor(step / spacing) * spacing)
        return Grid(jnp.floor(first / spacing) * spacing, last, step)

    def block(self, grid: Grid, i: Array) -> tuple[Array, Array]:
        """The nodes of block i, and weights that are still to be divided by their total."""
        k, shares = self._nodes(grid, i)
        return k, shares * self._weights(k)

    def can_sum(self, grid: Grid, blocks: Array | None = None) -> Array:
        return (
            (grid.blocks if blocks is None else blocks) <= _SUMMATION.most_blocks
        ) & self._resolves(grid)

    def checked(self, holds: Array | bool, value: Array) -> Array:
        """`value`, if the sum behind it could be taken."""
        name, spacing = type(self).__name__, self._spacing()
        coarse = f"{name}: {spacing.dtype} cannot tell its counts apart. Use "
        coarse += "a continuous law." if spacing.dtype == jnp.float64 else "float64."
        wide = (
            f"{name}: the law is too wide to sum. Use ExpQuad with a lengthscale near its spread, "
            "or a continuous law."
        )
        value = require(holds | (spacing <= 1), value, ValueError, coarse)
        return require(holds, value, ValueError, wide)

    def finite_support(self) -> Empirical:
        terms = self.fixed_terms or self._usual_nodes
        mean = jax.lax.stop_gradient(self.mean_and_std()[0])
        k = self._window_start(mean, terms) + jnp.arange(-1, terms + 1, dtype=mean.dtype)
        weights = jnp.where(k < self._least, 0, self._weights(jnp.maximum(k, self._least)))
        weights = weights / jnp.sum(weights[1:-1])
        # Beyond the window the terms fall at least as fast as a geometric series.
        edges, beyond = weights[np.array([1, -2])], weights[np.array([0, -1])]
        omitted = jnp.where(beyond > 0, beyond / jnp.maximum(1 - beyond / edges, 0), beyond)
        enough = jnp.sum(omitted) <= jnp.finfo(k.dtype).eps
        message = f"{type(self).__name__}: {terms} terms miss some of the mass; raise terms=."
        inside = self.checked(self._resolves(Grid(k[0], k[-1], jnp.ones_like(mean))), weights[1:-1])
        return Empirical(k[1:-1], require(enough, inside, ValueError, message))

    def _window_start(self, mean: Array, terms: int) -> Array:
        return jnp.maximum(jnp.floor(mean) - terms // 2, 0)

    def gauss_rule(self, n: int) -> tuple[Array, Array]:
        """The window's integers if they are few enough, and else a rule for smooth summands."""
        if self.fixed_terms:
            return super().gauss_rule(n)
        first, last, _ = self.grid()
        size = _block_size(first)
        blocks = -(-max(n, self._usual_nodes) // size)
        grid = Grid(first, last, self._step_above((last - first + 1) / (blocks * size)))
        k, weights = jax.vmap(lambda i: self.block(grid, i))(jnp.arange(blocks, dtype=first.dtype))
        holds = self._resolves(grid) & (grid.blocks <= blocks)
        return k.reshape(-1, 1), self.checked(holds, weights.ravel() / jnp.sum(weights))

    def _moved_mean(self, shift: Array, scale: Array) -> Array:
        return shift[0] + scale[0] * self.mean_and_std()[0]

    def _refined(self, k: Array, rough: Array, is_interior: Array | bool = True) -> Array:
        """The textbook log probability, with the digits that it loses at large counts."""
        fixed, count, value = jax.lax.stop_gradient((self, jnp.maximum(k, 0), rough))
        exact = fixed._log_weights(count)
        is_usual = is_interior & jnp.isfinite(value)
        refined = jnp.where(is_usual, exact + (rough - jnp.where(is_usual, value, 0)), rough)
        return jnp.where(k % 1 > 0, -jnp.inf, refined)

    def from_cube(self, u: Array) -> tuple[Array, Array]:
        if self.fixed_terms:
            return super().from_cube(u)
        point = jax.lax.stop_gradient(self)._count_at_level(jax.lax.stop_gradient(u[0]))[None]
        log_prob = self.log_prob_at(point)
        return point, jnp.exp(log_prob - jax.lax.stop_gradient(log_prob))

    def _count_at_level(self, u: Array) -> Array:
        """Counts inwards from the nearer end of the window, which keeps both tails accurate."""
        grid, mean = self.grid()._replace(step=self._spacing()), self.mean_and_std()[0]
        ends, inwards = jnp.stack([grid.first, grid.last]), np.array([[1], [-1]], mean.dtype)
        holds, size = self.can_sum(grid), _block_size(mean)
        # The median is within 1 of the mean.
        reach = jnp.where(holds, jnp.max(jnp.abs(ends - mean)) / grid.step + 2, 0)
        is_low, tail = u < 0.5, jnp.minimum(u, 1 - u)

        def advance(count: _Count) -> _Count:
            done, masses, passed = count
            steps = grid.step * (done + jnp.arange(size, dtype=mean.dtype))
            k = jnp.clip(ends[:, None] + inwards * steps[None], grid.first, grid.last)
            edges = masses + jnp.cumsum(grid.step * jnp.exp(self._log_weights(k)), axis=1)
            below = jnp.where(is_low, edges[0], edges[1]) < tail
            return _Count(done + size, edges[:, -1:], passed + jnp.sum(below, dtype=mean.dtype))

        zero = jnp.zeros((), mean.dtype)
        start = _Count(done=zero, masses=jnp.zeros((2, 1), mean.dtype), passed=zero)
        passed = grid.step * jax.lax.while_loop(lambda c: c.done < reach, advance, start).passed
        return self.checked(holds, jnp.where(is_low, grid.first + passed, grid.last - passed))


def _interior(p: Array) -> Array:
    """p held off 0 and 1 by less than rounding, with its own derivatives."""
    eps = float(jnp.finfo(p.dtype).eps)
    clipped = jax.lax.stop_gradient(jnp.clip(p, eps * eps, 1 - eps / 2))
    return clipped + (p - jax.lax.stop_gradient(p))


class Poisson(WindowedLaw):
    """The counts k = 0, 1, ... with probability exp(−rate) rate^k / k!.

    Args:
        rate: The mean, a positive scalar.
        terms: A static number of integers, around the mean, for an embedding to sum. By default the
            sum adapts to the rate, also to a traced one.

    Raises:
        ValueError: If `rate` is not a positive scalar, or an embedding finds `terms` too few.

    Examples:
        >>> print(f"{Poisson(3.0).log_prob(2):.4f}")
        -1.4959
    """

    rate: Parameter = positive()

    def mean_and_std(self) -> tuple[Array, Array]:
        return self.rate, jnp.sqrt(self.rate)

    def _odds(self) -> tuple[Array, int]:
        return self.rate, 1

    def power_spectrum(self, s: Array) -> Array:
        """|E exp(iωX)|², given s = sin²(ω / 2)."""
        return jnp.exp(-4 * self.rate * s)

    def _log_weights(self, k: Array) -> Array:
        return -factorial_rest(k) - deviance(k, self.rate, k - self.rate)

    def relocated(self, shift: Array, scale: Array) -> Self:
        return self.replace(rate=jnp.maximum(self._moved_mean(shift, scale), _LEAST_START))

    def log_prob_at(self, x: Array) -> Array:
        return self._refined(x[0], stats.poisson.logpmf(x[0], self.rate))


class Binomial(WindowedLaw):
    """The successes k in n trials, with probability C(n, k) p^k (1 − p)^(n − k).

    Args:
        n: The static number of trials.
        p: The probability of a success, a scalar from 0 to 1.
        terms: A static number of integers, around the mean, for an embedding to sum. By default the
            sum adapts to p, also to a traced one.

    Raises:
        ValueError: If a parameter is out of range, or an embedding finds `terms` too few.

    Examples:
        >>> print(f"{Binomial(4, 0.5).log_prob(2):.4f}")
        -0.9808
    """

    n: Count = static()
    p: Parameter = parameter(Probability())

    def validate(self) -> dict[str, object]:
        return {"n": as_count(self.n, "Binomial: n")} | super().validate()

    @property
    def fixed_terms(self) -> int | None:
        return self.terms or (self.n + 1 if self.n < _SUMMATION.few_trials else None)

    @property
    def _trials(self) -> Array | float:
        return float(self.n)

    def mean_and_std(self) -> tuple[Array, Array]:
        p = _interior(self.p)
        return self._trials * p, jnp.sqrt(self._trials * p * (1 - p))

    def _odds(self) -> tuple[Array, Array]:
        p = _interior(self.p)
        rare = jnp.where(p < 0.5, p, 1 - p)
        return rare / (1 - rare), jnp.where(p < 0.5, 1, -jnp.ones_like(p))

    def _lost_trials(self, like: Array) -> float:
        """What rounding to the dtype takes from n."""
        return float(self.n - int(like.dtype.type(self.n)))

    def power_spectrum(self, s: Array) -> Array:
        """|E exp(iωX)|², given s = sin²(ω / 2)."""
        return jnp.exp(self._trials * jnp.log1p(-4 * self.p * (1 - self.p) * s))

    def _log_weights(self, k: Array) -> Array:
        n, p = self._trials, _interior(self.p)
        # The maximum keeps XLA from adding the two constants first.
        left = jnp.maximum(n - k, -n) + self._lost_trials(k)
        failures = jnp.maximum(left, 0)
        # The rarer outcome has the smaller mean, whose rounding is the smaller too.
        gap = jnp.where(p < 0.5, k - n * p, n * (1 - p) - failures)
        rests = factorial_rest(jnp.asarray(n, k.dtype)) - factorial_rest(failures)
        deviances = deviance(k, n * p, gap) + deviance(failures, n * (1 - p), -gap)
        return jnp.where(left < 0, -jnp.inf, rests - factorial_rest(k) - deviances)

    def _ends(self) -> tuple[Array, Array]:
        first, last = super()._ends()
        return first, jnp.minimum(last, self._trials)

    def _window_start(self, mean: Array, terms: int) -> Array:
        return jnp.minimum(super()._window_start(mean, terms), float(max(self.n + 1 - terms, 0)))

    def relocated(self, shift: Array, scale: Array) -> Self:
        mean = jnp.clip(self._moved_mean(shift, scale), _LEAST_START, self._trials - _LEAST_START)
        return self.replace(p=mean / self._trials)

    def log_prob_at(self, x: Array) -> Array:
        rough = stats.binom.logpmf(x[0], self._trials, self.p)
        rough += self._lost_trials(x) * jnp.log1p(-_interior(self.p))
        return self._refined(x[0], rough, _interior(self.p) == self.p)


class TracedBinomial(Binomial):
    """A binomial law whose number of trials is a leaf, as in a distribution passed to `jit`."""

    n: Parameter = nonnegative()  # type: ignore[assignment]

    fixed_terms = None

    def validate(self) -> dict[str, object]:
        return WindowedLaw.validate(self)

    @property
    def _trials(self) -> Array:
        return jax.lax.stop_gradient(self.n)

    def _lost_trials(self, like: Array) -> float:
        return 0.0

    def _window_start(self, mean: Array, terms: int) -> Array:
        start = WindowedLaw._window_start(self, mean, terms)
        return jnp.minimum(start, jnp.maximum(self._trials + 1 - terms, 0))


def binomial(n: Array | int, p: ArrayLike) -> Binomial:
    """The law for a number of trials that is concrete, or a traced integer."""
    return (TracedBinomial if is_traced(n) and jnp.result_type(n).kind in "iu" else Binomial)(n, p)


class GeometricLaw(WindowedLaw):
    """The probability p (1 − p)^j at the j-th integer after `_least`."""

    p: Parameter = parameter(Probability(allows_zero=False))

    _least = 1
    _usual_nodes = 1024

    def mean_and_std(self) -> tuple[Array, Array]:
        return 1 / self.p + (self._least - 1), jnp.sqrt(1 - self.p) / self.p

    def _odds(self) -> tuple[Array, int]:
        return 1 - _interior(self.p), 1

    def _log_weights(self, k: Array) -> Array:
        log_odds = jnp.log1p(-jnp.where(self.p < 0.5, self.p, _interior(self.p)))
        return jnp.log(self.p) + (k - self._least) * log_odds

    def _ends(self) -> tuple[Array, Array]:
        return jnp.full_like(self.p, self._least), jnp.ceil(_depth(self.p) / self.p)

    def _window_start(self, mean: Array, terms: int) -> Array:
        return jnp.full_like(mean, self._least)

    def _step_for(self, smoothness: Array | float) -> Array:
        # A block's Gauss rule reaches rounding with three nodes to the summand's std.
        return self._step_above(jnp.minimum(smoothness, 3 / self.p) / 6)

    def _step_above(self, least: Array) -> Array:
        steps = jnp.asarray(2.0 ** np.arange(SUMMATION_LEVELS), least.dtype)
        return jnp.min(jnp.where(steps >= least, steps, steps[-1]))

    def _nodes(self, grid: Grid, i: Array) -> tuple[Array, Array]:
        """The jump at the start rules out a stride, so each block has a Gauss rule."""
        size, level = _block_size(i), jnp.round(jnp.log2(grid.step)).astype(jnp.int32)
        nodes, shares = (jnp.asarray(rows)[level] for rows in summation_rules(size, i.dtype))
        return grid.first + i * size * grid.step + nodes, shares

    def _spacing(self) -> Array:
        return jnp.ones_like(self.p)

    def _resolves(self, grid: Grid) -> bool:
        return True  # rounding a node k moves the sum by about ε k p(k), which is under ε

    def _count_at_level(self, u: Array) -> Array:
        return jnp.maximum(jnp.ceil(jnp.log1p(-u) / jnp.log1p(-self.p)), 1) + (self._least - 1)

    def relocated(self, shift: Array, scale: Array) -> Self:
        trials = self._moved_mean(shift, scale) + (1 - self._least)
        return self.replace(p=1 / jnp.maximum(trials, 1 + _LEAST_START))

    def log_prob_at(self, x: Array) -> Array:
        return jnp.where(x[0] % 1 > 0, -jnp.inf, stats.geom.logpmf(x[0], self.p, self._least - 1))


class Geometric(GeometricLaw):
    """The trials k = 1, 2, ... up to the first success, with probability p (1 − p)^(k − 1).

    Args:
        p: The probability of a success, a scalar above 0 and at most 1.
        terms: A static number of integers for an embedding to sum. By default the sum adapts to p,
            also to a traced one.

    Raises:
        ValueError: If p is out of range, or an embedding finds `terms` too few.

    Examples:
        >>> print(f"{Geometric(0.5).log_prob(3):.4f}")
        -2.0794
    """


class Failures(GeometricLaw):
    """The failures k = 0, 1, ... before the first success: the geometric law of NumPyro."""

    _least = 0

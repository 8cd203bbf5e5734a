"""Laws on the integers, whose embeddings are sums over a window of their support.

The window follows the parameters and has a static number of `terms`. The mass outside it is bounded
at run time and must be below the dtype's ε, so that a kernel bounded by 1 errs by under 4ε.
"""

import math
from typing import Any, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats

from kedict_jax.core.arrays import as_count
from kedict_jax.core.compiled import require
from kedict_jax.core.constraints import Probability
from kedict_jax.core.fields import parameter, positive, static
from kedict_jax.core.staging import detached, is_traced, namespace, to_host
from kedict_jax.core.types import Converted, Count, Parameter
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical

_MOST_TERMS = 2**20  # caps the memory of a window that is sized automatically


class Discrete(Measure):
    """A law on the integers with scalar parameters.

    A subclass overrides `log_prob_at` and `finite_support`, over which every embedding sums.
    """

    has_full_support = False
    cube_size = 1

    def validate(self) -> dict[str, Any] | None:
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


class WindowedLaw(Discrete):
    """A log-concave law with p(k + 1) / p(k) = odds · ratio(k), from k = `_first` on.

    A subclass overrides `_ratio` and `_odds_mode_and_width`.
    """

    terms: Converted[int, SupportsIndex | None] = static(default=None, kw_only=True)

    _first = 0
    _usual_terms = 512

    def _odds_mode_and_width(self) -> tuple[Array, Array, Array]:
        """The odds, the mode before it is rounded down, and the terms that a window needs."""
        raise NotImplementedError

    def _ratio(self, k: Array) -> Array:
        raise NotImplementedError

    def validate(self) -> dict[str, Any]:
        super().validate()
        if self.terms is not None:
            return {"terms": as_count(self.terms, "terms", least=2)}
        # Under `grad` the value is still known; under `jit` or `vmap` it is not.
        width = to_host(detached(self))._odds_mode_and_width()[2]
        needed = 1.0 if is_traced(width) else float(np.nan_to_num(width, nan=1, posinf=1))
        return {"terms": min(max(self._usual_terms, 2 ** int(needed).bit_length()), _MOST_TERMS)}

    def finite_support(self) -> Empirical:
        odds, mode, _ = self._odds_mode_and_width()
        fixed_odds, mode = jax.lax.stop_gradient((odds, jnp.floor(mode)))
        start = jnp.maximum(mode - self.terms // 2, self._first)
        k = start + jnp.arange(self.terms, dtype=odds.dtype)
        rise, fall = fixed_odds * self._ratio(k), 1 / (fixed_odds * self._ratio(k - 1))
        fall = jnp.where(k > self._first, fall, 0)
        # Outwards from the mode every factor is at most 1, so nothing overflows.
        above = jnp.cumprod(jnp.where(k > mode, jnp.roll(rise, 1), 1))
        below = jax.lax.cumprod(jnp.where(k < mode, jnp.roll(fall, -1), 1), reverse=True)
        log_odds = jnp.log(odds)
        # Equal to 1, but it carries the derivatives in the odds.
        tilt = jnp.exp((k - mode) * (log_odds - jax.lax.stop_gradient(log_odds)))
        weights = above * below * tilt
        weights = weights / jnp.sum(weights)
        # Beyond the window the terms fall at least as fast as a geometric series.
        omitted = weights[-1] * rise[-1] / (1 - rise[-1]) + weights[0] * fall[0] / (1 - fall[0])
        message = f"{type(self).__name__}: {self.terms} terms miss some of the mass; raise terms=."
        enough = (omitted >= 0) & (omitted <= jnp.finfo(k.dtype).eps)
        return Empirical(k, require(enough, weights, ValueError, message))


def _interior(p: Array) -> Array:
    """p held off 0 and 1 by less than rounding, with its own derivatives."""
    eps = float(jnp.finfo(p.dtype).eps)
    clipped = jax.lax.stop_gradient(jnp.clip(p, eps * eps, 1 - eps / 2))
    return clipped + (p - jax.lax.stop_gradient(p))


class Poisson(WindowedLaw):
    """The counts k = 0, 1, ... with probability exp(−rate) rate^k / k!.

    Args:
        rate: The mean, a positive scalar.
        terms: The static number of integers, around the mode, that an embedding sums. By default it
            is sized from a concrete rate; under `jit` it is 512, which reaches a rate of 800.

    Raises:
        ValueError: If `rate` is not a positive scalar, or an embedding finds `terms` too few.

    Examples:
        >>> print(f"{Poisson(3.0).log_prob(2):.4f}")
        -1.4959
    """

    rate: Parameter = positive()

    def _odds_mode_and_width(self) -> tuple[Array, Array, Array]:
        # Twelve standard deviations on each side of the mode.
        return self.rate, self.rate, 24 * namespace(self.rate).sqrt(abs(self.rate))

    def _ratio(self, k: Array) -> Array:
        return 1 / (k + 1)

    def log_prob_at(self, x: Array) -> Array:
        return jnp.where(x[0] % 1 > 0, -jnp.inf, stats.poisson.logpmf(x[0], self.rate))


class Binomial(WindowedLaw):
    """The successes k in n trials, with probability C(n, k) p^k (1 − p)^(n − k).

    Args:
        n: The static number of trials.
        p: The probability of a success, a scalar from 0 to 1.
        terms: The static number of integers, around the mode, that an embedding sums. The default
            is enough for every p.

    Raises:
        ValueError: If a parameter is out of range, or an embedding finds `terms` too few.

    Examples:
        >>> print(f"{Binomial(4, 0.5).log_prob(2):.4f}")
        -0.9808
    """

    n: Count = static()
    p: Parameter = parameter(Probability())

    def validate(self) -> dict[str, Any]:
        n = as_count(self.n, "Binomial: n")
        # Ten standard deviations on each side for p = 1/2, and more for any other p.
        usual = min(n + 1, max(self._usual_terms, 10 * math.isqrt(n)))
        Discrete.validate(self)
        return {"n": n, "terms": usual if self.terms is None else as_count(self.terms, "terms", 2)}

    def _odds_mode_and_width(self) -> tuple[Array, Array, Array]:
        p = _interior(self.p)
        return p / (1 - p), jnp.minimum((self.n + 1) * p, self.n), 0 * p

    def _ratio(self, k: Array) -> Array:
        return jnp.maximum(self.n - k, 0) / (k + 1)

    def log_prob_at(self, x: Array) -> Array:
        return jnp.where(x[0] % 1 > 0, -jnp.inf, stats.binom.logpmf(x[0], self.n, self.p))


class Geometric(WindowedLaw):
    """The trials k = 1, 2, ... up to the first success, with probability p (1 − p)^(k − 1).

    Args:
        p: The probability of a success, a scalar above 0 and at most 1.
        terms: The static number of integers that an embedding sums. By default it is sized from a
            concrete p; under `jit` it is 1,024, which reaches p = 0.035.

    Raises:
        ValueError: If p is out of range, or an embedding finds `terms` too few.

    Examples:
        >>> print(f"{Geometric(0.5).log_prob(3):.4f}")
        -2.0794
    """

    p: Parameter = parameter(Probability(allows_zero=False))

    _first = 1
    _usual_terms = 1024

    def _odds_mode_and_width(self) -> tuple[Array, Array, Array]:
        # The mass beyond 50 / p trials is under exp(−50).
        return 1 - _interior(self.p), jnp.ones_like(self.p), 50 / self.p

    def _ratio(self, k: Array) -> Array:
        return jnp.ones_like(k)

    def log_prob_at(self, x: Array) -> Array:
        return jnp.where(x[0] % 1 > 0, -jnp.inf, stats.geom.logpmf(x[0], self.p))

"""Laws on the integers, whose embeddings are sums over a window of their support.

The window follows the parameters and has a static number of `terms`. The mass outside it is bounded
at run time and must be below the dtype's ε, so that a kernel bounded by 1 errs by under 4ε.
"""

import math
from typing import Any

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
from kedict_jax.core.types import Parameter
from kedict_jax.measures.base import Measure
from kedict_jax.measures.empirical import Empirical

_MOST_TERMS = 2**20


class Discrete(Measure):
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
        """The atoms, which are consecutive integers."""
        raise NotImplementedError

    def from_cube(self, u: Array) -> tuple[Array, Array]:
        return self.finite_support().from_cube(u)

    def gauss_rule(self, n: int) -> tuple[Array, Array]:
        return self.finite_support().atoms()


class Bernoulli(Discrete):
    """1 with probability p, and otherwise 0."""

    p: Parameter = parameter(Probability())

    def finite_support(self) -> Empirical:
        return Empirical(jnp.arange(2, dtype=self.p.dtype), jnp.stack([1 - self.p, self.p]))

    def log_prob_at(self, x: Array) -> Array:
        return jnp.log(jnp.select([x[0] == 1, x[0] == 0], [self.p, 1 - self.p], 0 * x[0]))


class WindowedLaw(Discrete):
    """A log-concave law with p(k + 1) / p(k) = odds · ratio(k), from k = `_first` on."""

    terms: int = static(default=None, kw_only=True)

    _first = 0
    _usual_terms = 512

    def _odds_mode_and_spread(self) -> tuple[Array, Array, Array]:
        raise NotImplementedError

    def _ratio(self, k: Array) -> Array:
        raise NotImplementedError

    def validate(self) -> dict[str, Any]:
        super().validate()
        if self.terms is not None:
            return {"terms": as_count(self.terms, "terms", least=2)}
        # Under `grad` the value is still known; under `jit` or `vmap` it is not.
        spread = to_host(detached(self))._odds_mode_and_spread()[2]
        needed = 1.0 if is_traced(spread) else float(np.nan_to_num(spread, nan=1, posinf=1))
        return {"terms": min(max(self._usual_terms, 2 ** int(needed).bit_length()), _MOST_TERMS)}

    def finite_support(self) -> Empirical:
        odds, mode, _ = self._odds_mode_and_spread()
        held, mode = jax.lax.stop_gradient((odds, jnp.floor(mode)))
        start = jnp.maximum(mode - self.terms // 2, self._first)
        k = start + jnp.arange(self.terms, dtype=odds.dtype)
        rise, fall = held * self._ratio(k), 1 / (held * self._ratio(k - 1))
        fall = jnp.where(k > self._first, fall, 0)
        # Outwards from the mode every factor is at most 1, so nothing overflows.
        above = jnp.cumprod(jnp.where(k > mode, jnp.roll(rise, 1), 1))
        below = jax.lax.cumprod(jnp.where(k < mode, jnp.roll(fall, -1), 1), reverse=True)
        log_odds = jnp.log(odds)
        weights = above * below * jnp.exp((k - mode) * (log_odds - jax.lax.stop_gradient(log_odds)))
        weights = weights / jnp.sum(weights)
        # Beyond the window the terms fall at least as fast as a geometric series.
        omitted = weights[-1] * rise[-1] / (1 - rise[-1]) + weights[0] * fall[0] / (1 - fall[0])
        message = f"{type(self).__name__}: {self.terms} terms miss some of the mass; raise terms=."
        enough = (omitted >= 0) & (omitted <= jnp.finfo(k.dtype).eps)
        return Empirical(k, require(enough, weights, ValueError, message))


def _inside(p: Array) -> Array:
    """p held off 0 and 1 by less than rounding, with its own derivatives."""
    eps = float(jnp.finfo(p.dtype).eps)
    return jax.lax.stop_gradient(jnp.clip(p, eps * eps, 1 - eps / 2)) + (
        p - jax.lax.stop_gradient(p)
    )


class Poisson(WindowedLaw):
    """The counts 0, 1, ... with mean `rate`. The default 512 terms reach a rate of 800."""

    rate: Parameter = positive()

    def _odds_mode_and_spread(self) -> tuple[Array, Array, Array]:
        return self.rate, self.rate, 24 * namespace(self.rate).sqrt(abs(self.rate))

    def _ratio(self, k: Array) -> Array:
        return 1 / (k + 1)

    def log_prob_at(self, x: Array) -> Array:
        return jnp.where(x[0] % 1 > 0, -jnp.inf, stats.poisson.logpmf(x[0], self.rate))


class Binomial(WindowedLaw):
    """The successes in a static number `n` of trials, each of probability p."""

    n: int = static()
    p: Parameter = parameter(Probability())

    def validate(self) -> dict[str, Any]:
        n = as_count(self.n, "Binomial: n")
        usual = min(n + 1, max(self._usual_terms, 10 * math.isqrt(n)))  # enough for every p
        Discrete.validate(self)
        return {"n": n, "terms": usual if self.terms is None else as_count(self.terms, "terms", 2)}

    def _odds_mode_and_spread(self) -> tuple[Array, Array, Array]:
        p = _inside(self.p)
        return p / (1 - p), jnp.minimum((self.n + 1) * p, self.n), 0 * p

    def _ratio(self, k: Array) -> Array:
        return jnp.maximum(self.n - k, 0) / (k + 1)

    def log_prob_at(self, x: Array) -> Array:
        return jnp.where(x[0] % 1 > 0, -jnp.inf, stats.binom.logpmf(x[0], self.n, self.p))


class Geometric(WindowedLaw):
    """The trials 1, 2, ... up to the first success. The default 1,024 terms reach p = 0.035."""

    p: Parameter = parameter(Probability(allows_zero=False))

    _first = 1
    _usual_terms = 1024

    def _odds_mode_and_spread(self) -> tuple[Array, Array, Array]:
        return 1 - _inside(self.p), jnp.ones_like(self.p), 50 / self.p

    def _ratio(self, k: Array) -> Array:
        return jnp.ones_like(k)

    def log_prob_at(self, x: Array) -> Array:
        return jnp.where(x[0] % 1 > 0, -jnp.inf, stats.geom.logpmf(x[0], self.p))

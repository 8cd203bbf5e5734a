"""Even functions k(t) of unit lengthscale, with the tail integrals that embeddings need."""

import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.special.elementary import at_most
from kedict_jax.special.exponential import exp_neg
from kedict_jax.special.mills_ratio import half_line_moments
from kedict_jax.special.polynomials import hermite

# Past this many standard deviations a Gaussian underflows in float64.
GAUSSIAN_REACH = 40.0


class Profile:
    """Subclasses are frozen dataclasses, so that equal profiles share their compiled code."""

    periodic = False  # if so, with period 1 and mean 0

    @property
    def knots(self) -> dict[float, float]:
        """Where k is not analytic, in order, and the jump of its slope there."""
        return {}

    @property
    def area(self) -> float:
        """∫k over the real line."""
        return 0.0

    def tail(self, t: Array, times: int) -> Array:
        """k integrated `times` times from t ≥ 0 to infinity; −1 gives −k′, and so on."""
        raise NotImplementedError

    def radial(self, r: Array, order: int) -> Array:
        """The derivative of k(r) in r², without the terms that are infinite at r = 0."""
        raise NotImplementedError

    def smoothed_tails(self, t: Array, std: Array, orders: range) -> list[Array]:
        """For each order ≤ 1, that tail continued over the line and convolved with N(0, std²)."""
        raise NotImplementedError


@dataclass(frozen=True)
class ExpQuadProfile(Profile):
    """exp(−t²/2)."""

    area = math.sqrt(2 * math.pi)

    def tail(self, t: Array, times: int) -> Array:
        t = at_most(t, GAUSSIAN_REACH)
        value = exp_neg(0.5 * t * t)
        if times > 0:
            return value * half_line_moments(times - 1, t)[-1]
        return value * hermite(-times, t)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 2))
def tail(profile: Profile, t: Array, times: int) -> Array:
    """`profile.tail`, whose derivative is the next tail down."""
    return _traced_once(profile, t, times)


@tail.defjvp
def _tail_jvp(
    profile: Profile, times: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return tail(profile, *primals, times), -tail(profile, *primals, times - 1) * tangents[0]


@functools.partial(jax.jit, static_argnums=(0, 2))
def _traced_once(profile: Profile, t: Array, times: int) -> Array:
    return profile.tail(t, times)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 2))
def of_square(profile: Profile, q: Array, order: int) -> Array:
    """k(√q) or a derivative in q. Through q = ‖x − y‖², derivatives are right at x = y."""
    return profile.radial(jnp.sqrt(q), order)


@of_square.defjvp
def _of_square_jvp(
    profile: Profile, order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    slope = of_square(profile, *primals, order + 1)
    return of_square(profile, *primals, order), slope * tangents[0]

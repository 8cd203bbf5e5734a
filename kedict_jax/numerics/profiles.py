"""Even functions k(t) of unit lengthscale, with the tail integrals that embeddings need."""

import functools
import math
from dataclasses import dataclass
from typing import Protocol

import jax
from jax import Array
from numpy.polynomial import hermite_e

from kedict_jax.numerics.elementary import at_most
from kedict_jax.numerics.exponential import decay
from kedict_jax.numerics.half_line import half_line_moments
from kedict_jax.numerics.polynomials import horner

# Past this many standard deviations a Gaussian underflows in float64.
GAUSSIAN_REACH = 40.0


class Profile(Protocol):
    def __hash__(self) -> int: ...

    @property
    def knots(self) -> dict[float, float]:
        """Where k is not analytic, in order, and the jump of its slope there."""

    @property
    def area(self) -> float:
        """∫k over the real line."""

    def tail(self, t: Array, times: int) -> Array:
        """k integrated `times` times from t ≥ 0 to infinity; −1 gives −k′, and so on."""


@dataclass(frozen=True)
class Bell:
    """exp(−t²/2)."""

    area = math.sqrt(2 * math.pi)

    @property
    def knots(self) -> dict[float, float]:
        return {}

    def tail(self, t: Array, times: int) -> Array:
        t = at_most(t, GAUSSIAN_REACH)
        bell = decay(0.5 * t * t)
        if times > 0:
            return bell * half_line_moments(times - 1, t)[-1]
        return bell * horner(hermite_e.herme2poly([0] * -times + [1]), t)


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

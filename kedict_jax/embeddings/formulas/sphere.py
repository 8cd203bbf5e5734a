"""Kernels under the uniform distribution on a sphere, at points on it or off it."""

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.embeddings.refusals import no_closed_form
from kedict_jax.embeddings.registry import lookup_mean, register_batch_mean, register_double_mean
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.kernels.sphere import OnCircle, SphereSmooth, SphereSobolev
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.measures.sphere import UniformSphere
from kedict_jax.runtime.precision import working_type
from kedict_jax.special.bessel import DEBYE_RADIUS, is_small, scaled_sphere_mean, sphere_series
from kedict_jax.special.elementary import at_most, hypot, sum_over_coordinates
from kedict_jax.special.exponential import exp_neg

SMOOTH_LENGTHSCALE = 24**-0.5  # SphereSmooth is 48 times ExpQuad with this lengthscale


def _squared_norms(points: Array) -> Array:
    return at_most(sum_over_coordinates(jnp.square, points), 1e30)  # finite in float32


def _expquad_on_sphere(dim: int, squared_norm: Array, lengthscale: Array | float) -> Array:
    """exp(−(ρ² + 1) / 2ℓ²) times the mean of exp(κ cos θ), with κ = ρ / ℓ².

    ρ is the point's norm. For a large κ the second factor overflows, so its e^κ moves into the
    first, which becomes exp(−(ρ − 1)² / 2ℓ²).
    """
    nu, precision = (dim - 1) / 2, lengthscale**-2
    small = is_small(nu, squared_norm * precision * precision)
    inner = jnp.where(small, squared_norm, 0)
    near = exp_neg((inner + 1) * precision / 2) * sphere_series(nu, inner * precision * precision)
    norm = jnp.sqrt(jnp.where(small, 1, squared_norm))
    # The unused side gets a κ at which the expansion is valid.
    kappa = jnp.where(small, int(DEBYE_RADIUS), norm * precision)
    far = exp_neg((norm - 1) ** 2 * precision / 2) * scaled_sphere_mean(nu, kappa)
    return jnp.where(small, near, far)


def _lengthscale(k: ExpQuad, P: UniformSphere) -> Array:
    if k.matrix is not None or k.lengthscale.ndim:
        raise no_closed_form(k, P, reason="Give one scalar lengthscale.")
    return k.lengthscale


@register_batch_mean(ExpQuad, UniformSphere)
def expquad_mean(k: ExpQuad, P: UniformSphere, points: Array) -> Array:
    """K_P(x) = exp(−(‖x‖² + 1) / 2ℓ²) Γ(ν + 1) (2/κ)^ν I_ν(κ), for κ = ‖x‖/ℓ², 2ν + 1 = dim."""
    return _expquad_on_sphere(P.dim, _squared_norms(points), _lengthscale(k, P))


@register_double_mean(ExpQuad, UniformSphere, UniformSphere)
def expquad_pair(k: ExpQuad, P: UniformSphere, Q: UniformSphere) -> Array:
    """K_PP = K_P(x) at any x on the sphere."""
    lengthscale = _lengthscale(k, P)
    return _expquad_on_sphere(P.dim, jnp.ones_like(lengthscale), lengthscale)


@register_double_mean(ExpQuad, UniformSphere, Gaussian)
def expquad_gaussian(k: ExpQuad, P: UniformSphere, Q: Gaussian) -> Array:
    """K_PQ = (ℓ/v)^d K_P(m) for Q = N(m, s² I), with K_P at the lengthscale v = √(ℓ² + s²)."""
    if Q.std is None or Q.std.ndim:
        raise no_closed_form(k, P, Q, reason="Give the Gaussian one scalar std.")
    widened = hypot(_lengthscale(k, P), Q.std)
    height = (k.lengthscale / widened) ** P.event_size
    return height * _expquad_on_sphere(P.dim, _squared_norms(Q.mean), widened)


@register_batch_mean(SphereSmooth, UniformSphere)
def smooth_mean(k: SphereSmooth, P: UniformSphere, points: Array) -> Array:
    """K_P(x) = 48 exp(−12 (‖x‖² + 1)) sinh(24‖x‖) / (24‖x‖), which is 1 − e^(−48) on S²."""
    return 48 * _expquad_on_sphere(2, _squared_norms(points), SMOOTH_LENGTHSCALE)


@register_batch_mean(SphereSobolev, UniformSphere)
def sobolev_mean(k: SphereSobolev, P: UniformSphere, points: Array) -> Array:
    """K_P(x) = 2 − E‖x − Y‖, where E‖x − Y‖ is 1 + ‖x‖²/3 inside S², else ‖x‖ + 1/(3‖x‖)."""
    square = sum_over_coordinates(jnp.square, points)
    norm = jnp.sqrt(jnp.where(square < 1, 1, square))
    return 2 - jnp.where(square < 1, 1 + square / 3, norm + 1 / (3 * norm))


@register_batch_mean(OnCircle, UniformSphere)
def circle_mean(k: OnCircle, P: UniformSphere, points: Array) -> Array:
    """K_P(x) = 1, the constant term of the kernel's Fourier series."""
    return 1 + 0 * jax.vmap(k.turns)(points)[:, 0]  # NaN where a point has no angle


@register_double_mean(OnCircle, UniformSphere, UniformSphere)
@register_double_mean(SphereSmooth, UniformSphere, UniformSphere)
@register_double_mean(SphereSobolev, UniformSphere, UniformSphere)
def constant_pair(k: Kernel, P: UniformSphere, Q: UniformSphere) -> Array:
    """K_PP = K_P(x) at any x on the sphere, where K_P is constant."""
    pole = jnp.eye(1, P.event_size, dtype=working_type())
    return lookup_mean(k, P, pole)[0]

"""The mean norm of a random vector, from √q = ∫(1 − exp(−tq)) t^(−3/2) dt / 2√π."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.linalg.dense import log_diagonal_sum, matmul, whitener
from kedict_jax.runtime.derivatives import partial_jvp
from kedict_jax.sums.batches import map_points, weighted_sum


@functools.cache
def _root_rule(
    dtype: np.dtype, limit: float, low: float = -3, high: float = 9
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes t, even in log t from `low` to `high`, and weights. Those past ±limit move in to it."""
    v = np.arange(low - 4.5, high + 4.6, 0.25)
    up, down = np.exp(v - high), np.exp(low - v)
    log_t = v + up - down  # a double-exponential map, for the slow tails on both sides
    s = np.clip(log_t, -limit, limit)
    weights = (1 + up + down) * np.exp(-log_t / 2) / (8 * math.sqrt(math.pi))
    weights = weights * np.exp(np.minimum(log_t - s, 0))  # 1 − exp(−tq) is linear in a tiny t
    return np.exp(s).astype(dtype), weights.astype(dtype)


@jax.custom_jvp
def _one_less_exp(t: Array) -> Array:
    """1 − exp(−t). JAX takes the slope of `expm1` from its value, where a small one is lost."""
    return -jnp.expm1(-t)


_one_less_exp.defjvps(lambda step, _, t: jnp.exp(-t) * step)


def mean_norm(squares: Array, variances: Array, counts: int) -> Array:
    """E ‖X‖ for a normal X with independent coordinates.

    Entry i describes `counts` coordinates: the squared norm of their mean, and their variance.
    """
    total = jax.lax.stop_gradient(jnp.sum(squares + counts * variances))
    nodes, weights = _root_rule(total.dtype, 200 if total.dtype == jnp.float64 else 36)
    t = nodes[:, None]
    inflation = 2 * t * (variances / total)[None]
    exponent = t * (squares / total)[None] / (1 + inflation) + counts / 2 * jnp.log1p(inflation)
    return jnp.sqrt(total) * jnp.sum(weights * _one_less_exp(jnp.sum(exponent, 1)))


def _principal_axes(cov: Array) -> tuple[Array, Array]:
    variances, axes = jnp.linalg.eigh(jax.lax.stop_gradient(cov))
    return jnp.maximum(variances, 0), axes


@jax.custom_jvp
def correlated_mean_norms(means: Array, cov: Array) -> Array:
    """E ‖X‖ for X ~ N(m, cov), at each row m of `means`."""
    variances, axes = _principal_axes(cov)
    return map_points(lambda mean: mean_norm(mean**2, variances, 1), matmul(means, axes))


@functools.partial(correlated_mean_norms.defjvp, symbolic_zeros=True)
def _correlated_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return correlated_mean_norms(*primals), partial_jvp(_on_fixed_axes, primals, tangents)[1]


def _on_fixed_axes(means: Array, cov: Array) -> Array:
    """The same numbers, with derivatives that need none of the eigenvectors'.

    Those are infinite at a repeated eigenvalue. So the axes stay put, and on them I + 2tΣ is
    D (I + C) D for a diagonal D. C is zero, but carries all the derivatives in Σ. All rows share
    the nodes, and the rule gives only the difference from √(‖m‖² + tr Σ), which fades far away.
    """
    variances, axes = _principal_axes(cov)
    total = jnp.sum(variances)
    change = matmul(axes.T, matmul(cov - jax.lax.stop_gradient(cov), axes)) / total
    means = matmul(means, axes) / jnp.sqrt(total)
    squares = 1 + jnp.sum(means**2, axis=1)

    def term(t: Array) -> Array:
        inflation = 2 * t * (variances / total)
        shrink = jnp.sqrt(t / (1 + inflation))
        whiten = whitener(jnp.eye(len(cov), dtype=t.dtype) + 2 * jnp.outer(shrink, shrink) * change)
        z = matmul(means * shrink[None], whiten.T)
        log_root = jnp.sum(jnp.log1p(inflation)) / 2 - log_diagonal_sum(whiten)
        return _one_less_exp(jnp.sum(z * z, axis=1) + log_root) - _one_less_exp(t * squares)

    nodes, weights = map(jnp.asarray, _root_rule(cov.dtype, 60 if cov.itemsize == 8 else 28, -23))
    return jnp.sqrt(total) * (jnp.sqrt(squares) + weighted_sum(term, nodes, weights, in_turn=True))


def norm_from_expquad(embed: Callable[[Array], Array], square: Array) -> Array:
    """E ‖X‖, given F(c) = E exp(−‖cX‖² / 2) and roughly E ‖X‖².

    1 − F cancels for a small c. By parts, −c F′(c) has the same integral, and does not.
    """
    size = jnp.sqrt(jax.lax.stop_gradient(square))
    # A thin box has a second scale, far below `size`.
    nodes, weights = _root_rule(size.dtype, 60 if size.dtype == jnp.float64 else 18, high=17)
    rates = np.sqrt(2 * nodes) / size
    return -size * weighted_sum(
        lambda rate: jax.jvp(embed, (rate,), (rate,))[1], rates, jnp.asarray(weights), in_turn=True
    )


def norm_excess(embed: Callable[[Array], Array], size: Array) -> Array:
    """E (‖X‖₁ − ‖X‖₂) for independent coordinates, given roughly E ‖X‖₁.

    `embed(ℓ)` holds E exp(−X_j² / 2ℓ²) for each j. For their complements D_j, the integrand is
    Σ D_j − (1 − Π (1 − D_j)), here as a sum of positive terms.
    """
    size = jax.lax.stop_gradient(jnp.where(size > 0, size, 1))
    limit = 50 if size.dtype == jnp.float64 else 24
    nodes, weights = _root_rule(size.dtype, limit, low=-6, high=17)

    def term(length: Array) -> Array:
        gaps = 1 - embed(length)
        before = jax.lax.associative_scan(lambda a, b: a + b - a * b, gaps)
        return jnp.sum(before[:-1] * gaps[1:])

    return size * weighted_sum(term, size / np.sqrt(2 * nodes), jnp.asarray(weights), in_turn=True)

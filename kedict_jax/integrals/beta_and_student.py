"""Fixed rules for a Gaussian bell under the beta and Student laws.

Their nodes stay put under differentiation, so a fit compiles many times sooner than it would
through the adaptive rule.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.special import logit_beta
from kedict_jax.special.elementary import expm1_less_linear
from kedict_jax.special.gauss_rules import legendre_rule

_LAW_GRADES = np.array([1.5, 3, 4.6, 6.5, 9.5, 16, 30, 70, 200, 760])  # in widths from the mode
_BELL_GRADES = np.array([-8.5, -5, -2.3, 0, 2.3, 5, 8.5])  # in lengthscales from the peak
_END_GRADES = np.array([1, 3, 6.5, 12, 22])  # in e-folds, from a lengthscale towards an end


def _depth(dtype: np.dtype) -> float:
    return -math.log(jnp.finfo(dtype).eps)


def student_variances(df: Array, ratio: Array) -> tuple[Array, Array]:
    """Variances and weights of the Gaussians whose mixture is Student's t of scale 1.

    This is the trapezoid rule in the log precision. It leaves out the Gaussians that are so wide
    that a bell of the lengthscale `ratio` has a negligible mean under them.
    """
    half, depth = df / 2, _depth(df.dtype)
    held, ratio = jax.lax.stop_gradient((half, ratio))
    alone, with_bell = (depth / h + jnp.sqrt(2 * depth / h) for h in (held, held + 0.5))
    low, high = -jnp.minimum(alone, with_bell + 2 * jnp.log1p(ratio)), jnp.log1p(alone)
    count = 352 if df.dtype == jnp.float64 else 112
    s = low + (high - low) * np.linspace(0, 1, count, dtype=df.dtype)
    peak = jnp.log(half / math.tau) / 2 - logit_beta.stirling_rest(half)
    return jnp.exp(-s), (high - low) / (count - 1) * jnp.exp(peak - half * expm1_less_linear(s))


def beta_breaks(a: Array, b: Array) -> Array:
    """Log odds between which the density needs one Gauss panel."""
    grades = np.concatenate([-_LAW_GRADES, [0], _LAW_GRADES]).astype(a.dtype)
    return jnp.log(a / b) + logit_beta.width(a, b) * grades


def beta_rule(a: Array, b: Array, peak: Array, length: Array, more: Array) -> tuple[Array, Array]:
    """Nodes and weights of Beta(a, b) for a bell at `peak`, with `more` breaks in the log odds."""
    dtype, depth = a.dtype, _depth(a.dtype)
    a0, b0, peak, length, more = jax.lax.stop_gradient((a, b, peak, length, more))
    marks = jnp.clip(peak + length * _BELL_GRADES.astype(dtype), 1e-30, 1 - jnp.finfo(dtype).eps)
    ends = jnp.log(jnp.minimum(length, 1)) - _END_GRADES.astype(dtype)
    breaks = jnp.concatenate([beta_breaks(a0, b0), jnp.log(marks / (1 - marks)), ends, -ends, more])
    mode, low, high = (
        jnp.log(a0 / b0),
        -logit_beta.reach(b0, a0, depth),
        logit_beta.reach(a0, b0, depth),
    )
    edges = jnp.sort(jnp.append(jnp.clip(breaks - mode, low, high), jnp.stack([low, high])))
    nodes, weights = legendre_rule(16 if dtype == jnp.float64 else 8, dtype)
    lengths = jnp.diff(edges)[:, None]
    z = jnp.ravel(edges[:-1, None] + lengths * nodes[None])
    height = logit_beta.log_height(z, a0, b0)
    # The log density is linear in the shapes, with the slopes log y and log(1 − y).
    common = height / (a0 + b0)
    tilt = (a - a0) * (common + b0 / (a0 + b0) * z) + (b - b0) * (common - a0 / (a0 + b0) * z)
    masses = jnp.ravel(lengths * weights[None]) * jnp.exp(height + tilt)
    return jax.nn.sigmoid(mode + z), masses / jnp.sum(masses)

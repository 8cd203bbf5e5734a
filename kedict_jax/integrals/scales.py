"""The gamma law of scales that makes Matérn and IMQ out of ExpQuad, and the Matérn function.

With s = log(g / a) for g ~ Gamma(a, 1), Matérn of order a is E exp(−q e^(−s) / 2), and IMQ of
exponent a is E exp(−a q e^s). One trapezoid rule in s gives both with a small relative error at
every squared radius q. The terms are positive, so every mean of the kernel has that error too.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from kedict_jax.special.exponential import exp_neg


class _Design(NamedTuple):
    nodes: int
    frequency: float  # 2π / step in log g, for a small shape
    root_step: float  # the step in √g, for a large g
    reach: float  # the last node is at √g = √shape + reach
    lowest: float  # the least s at which the powers of a lengthscale stay within range


_DESIGNS = {8: _Design(192, 23.0, 0.25, 12.0, -140.0), 4: _Design(104, 13.0, 0.35, 8.0, -38.0)}
_STRETCHED = 16  # the last nodes, whose steps grow by a factor e in every four
_MERGED = 80  # the nodes beyond those, which count as one


class _ShortDesign(NamedTuple):
    unit: float = 1.5  # the √g at which steps that are even in log g become even in √g
    reach: float = 4.5  # as above; the weight beyond is 1e-9
    stretched: int = 3  # the last nodes
    e_fold: float = 1.5  # in nodes: how fast their steps grow
    merged: int = 12


_SHORT = _ShortDesign()


def _nodes(shape: Array) -> tuple[Array, Array]:
    """Falling nodes s and their steps, held fixed under differentiation.

    √g is a multiple of softplus(v) for evenly spaced v. The steps are thus even in log g on the
    left, and even in √g on the right, where a distant point makes a narrow peak.
    """
    shape, design = jax.lax.stop_gradient(shape), _DESIGNS[shape.dtype.itemsize]
    step = math.pi / jnp.sqrt(design.frequency**2 + 5 / design.root_step**2 * shape)
    unit = design.root_step / step
    at_mean = jnp.sqrt(shape) / unit  # softplus(v) at s = 0, from which t counts
    slope = -jnp.expm1(-at_mean)
    j = np.arange(design.nodes + _MERGED)
    stretch = np.exp((j - (design.nodes - _STRETCHED)) / 4)
    places, spacing = np.array([j + 4 * stretch, 1 + stretch], shape.dtype)
    t = jnp.log1p(jnp.expm1(design.reach / unit) / slope) - step * places
    v = t + jnp.log(jnp.expm1(at_mean))
    capped = jnp.maximum(v, -40)  # from there on softplus(v) = exp(v)
    root = jax.nn.softplus(capped)
    far = jnp.log(root / at_mean) + (v - capped)
    near = jnp.log1p(jnp.log1p(slope * jnp.expm1(jnp.maximum(t, -1))) / at_mean)
    return 2 * jnp.where(t > -1, near, far), spacing * jax.nn.sigmoid(capped) / root


def _weights(shape: Array, s: Array, steps: Array, power: int = 0) -> Array:
    """The weights times e^(−power s), with the tail merged, or dropped if it diverges."""

    def terms(power: int) -> Array:
        near = shape * (jnp.expm1(s) - s) + power * s
        far = shape * jnp.expm1(s) - (shape - power) * s
        least = -0.8 * math.log(float(jnp.finfo(s.dtype).max))
        exponent = jnp.where(s > -1, near, far)
        return steps * exp_neg(jnp.where(exponent < least, least, exponent))

    tilted = terms(power)
    tail = jnp.sum(jnp.where(shape > power, tilted[-_MERGED - 1 :], 0), keepdims=True)
    return jnp.concatenate([tilted[: -_MERGED - 1], tail]) / jnp.sum(terms(0))


@jax.jit
def scale_rule(shape: Array) -> tuple[Array, Array]:
    """Nodes log(g / shape) and weights that sum to one, for g ~ Gamma(shape, 1)."""
    s, steps = _nodes(shape)
    lowest = _DESIGNS[shape.dtype.itemsize].lowest
    return jnp.maximum(s[:-_MERGED], lowest), _weights(shape, s, steps)


def short_scale_rule(shape: Array, count: int, lowest: Array | float) -> tuple[Array, Array]:
    """Like `scale_rule` with `count` nodes, for sums over several scales at once.

    The nodes lie as there, down to s = `lowest` or to where the weight ends. The last few stretch.
    """
    fixed, lowest = jax.lax.stop_gradient((shape, lowest))
    root, j = jnp.sqrt(fixed), np.arange(count + _SHORT.merged)
    roots = jnp.stack([root + _SHORT.reach, jnp.maximum(root * jnp.exp(lowest / 2), root - 5.5)])
    high, low = (roots / _SHORT.unit) + jnp.log(-jnp.expm1(-roots / _SHORT.unit))
    stretch = np.exp((j - (count - _SHORT.stretched)) / _SHORT.e_fold)
    places, spacing = np.array([j + stretch, 1 + stretch / _SHORT.e_fold], shape.dtype)
    v = high - (high - low) / (count - _SHORT.stretched) * places
    capped = jnp.maximum(v, -40)
    soft = jax.nn.softplus(capped)
    s = 2 * (jnp.log(_SHORT.unit * soft / root) + (v - capped))
    terms = spacing * jax.nn.sigmoid(capped) / soft * jnp.exp(-shape * (jnp.expm1(s) - s))
    weights = jnp.append(terms[: count - 1], jnp.sum(terms[count - 1 :])) / jnp.sum(terms)
    return jnp.maximum(s[:count], _DESIGNS[4].lowest), weights


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def matern(nu: Array, q: Array, in_q: int = 0, in_nu: int = 0) -> Array:
    """The Matérn kernel of the scalar order ν at the squared radii q, or a partial derivative.

    One that is infinite at q = 0 is given as 0 there, where powers of x − y multiply it.
    """
    return _matern(nu, q, in_q, in_nu)


@functools.partial(matern.defjvp, symbolic_zeros=True)
def _matern_jvp(
    in_q: int, in_nu: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    first, *rest = (
        matern(*primals, *orders) * step
        for orders, step in zip([(in_q, in_nu + 1), (in_q + 1, in_nu)], tangents, strict=True)
        if not isinstance(step, SymbolicZero)
    )
    return matern(*primals, in_q, in_nu), sum(rest, first)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _matern(nu: Array, q: Array, in_q: int, in_nu: int) -> Array:
    """The loop holds one array like q, however many terms there are."""
    s, steps = _nodes(nu)
    weights_at: Callable[[Array], Array] = functools.partial(_weights, s=s, steps=steps, power=in_q)
    for _ in range(in_nu):
        weights_at = jax.jacfwd(weights_at)
    rates = exp_neg(jnp.maximum(s[:-_MERGED], 0.9 * math.log(float(jnp.finfo(s.dtype).tiny)))) / 2

    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        return total + term[0] * exp_neg(term[1] * q), None

    terms = weights_at(nu) * (-0.5) ** in_q, rates
    total = jax.lax.scan(add, jnp.zeros_like(q), terms, reverse=True, unroll=4)[0]
    if in_q:
        return jnp.where((q == 0) & (nu <= in_q), 0, total)
    return jnp.where(q == 0, int(in_nu == 0), total)
